"""A whole allocation: read, solve, and say what gave way."""

import logging
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi import labels
from diffxi.api.allocate import from_export, from_returns
from diffxi.api.allocate.book import read_book
from diffxi.api.allocate.reading import as_in_training
from diffxi.api.allocate.settings import AllocationSettings
from diffxi.errors import InputError, quoted
from diffxi.limits import memory_explained
from diffxi.paper.experiment import check_cap
from diffxi.policy.allocation import Allocation
from diffxi.policy.mandate import Mandate
from diffxi.storage.exports import opened
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)


@memory_explained()
def allocate(
    learned: LearnedXi | str | os.PathLike[str],
    returns: Any = None,
    estimates: Any = None,
    *,
    holdings: Any = None,
    refresh_sigma: bool = False,
    max_variance: float | None = None,
    estimates_kind: str | None = None,
    **settings: Any,
) -> Allocation:
    """The next period's weights and, given the holdings, the trades, as `diffxi allocate` does.

    ξ is worked out afresh from the model and the data given. Whatever is not given is as training
    stored it, except that a new name has Σ estimated afresh from `returns`. Files are read with
    the options that training was given.

    Args:
        learned: A `LearnedXi`, or the path of an export or a run folder.
        returns: A file or a table of them. The weights are for the period after its last row.
        estimates: Your forecasts. Without `returns`, the weights are for their last row. With
            neither, they are for the period after the last that training saw.
        holdings: Today's weights or amounts of money, by asset: a file, a Series or a dict.
        refresh_sigma: Estimate Σ from `returns`.
        max_variance: A cap in place of the stored one, per period.
        estimates_kind: The forecasts' unit, where it is not that of training's.
        **settings: The command's other flags. `features`, `benchmark`, `risk_model`, `sectors`
            and `cost_bps` bring fresh data. `bounds`, `min_weight`, `max_weight`, `max_turnover`
            and the like override the mandate. The rest are the options of `read_returns`.

    Returns:
        The weights, the trades, and what holds each weight where it is.
    """
    learned = opened(learned)
    learned.require_constraints()
    estimates = pd.Series(estimates) if isinstance(estimates, dict) else estimates
    settings |= {"returns": returns, "estimates": estimates, "estimates_kind": estimates_kind}
    settings |= {"holdings": holdings, "refresh_sigma": refresh_sigma, "max_variance": max_variance}
    checked = AllocationSettings.of(settings)
    _check(learned, checked)
    checked = as_in_training(checked, learned.origin)
    outlook = (from_export if returns is None else from_returns).outlook(learned, checked)
    problem, mandate = outlook.problem, outlook.problem.mandate
    book = read_book(checked, mandate, problem.assets, list(learned.mandate.assets))
    result = Allocation.of(problem, outlook.xi, outlook.source, book, learned.assets)
    if result.cap_relaxed:
        check_cap(
            result.max_variance, result.volatility**2, np.inf, learned.origin.periods_per_year
        )
    learned.check_units(result.estimate[problem.assets][problem.listed[0]])
    _note_what_gave_way(result, mandate)
    _note_passive_purchases(result, np.array(problem.assets)[~problem.listed[0]])
    result = replace(result, value=result.value or checked.portfolio_value)
    given = returns if estimates is None else estimates
    return result.renamed(labels.as_given(result.weights.index, given))


def _check(learned: LearnedXi, settings: AllocationSettings) -> None:
    has_cap = learned.max_variance is not None or settings.max_variance is not None
    has_sigma = learned.sigma is not None or settings.refresh_sigma
    if not (has_cap and (has_sigma or settings.risk_model is not None)):
        raise InputError(
            "This Ξ came from a CSV without its JSON record, so it has no Σ and no cap. Use the "
            "JSON export, or give returns with --refresh-sigma and --max-variance."
        )
    if settings.estimates is not None and learned.origin.estimates == "trailing mean":
        logger.warning("This Ξ was trained on trailing means, whose errors differ from forecasts'.")
    if settings.features is not None and not (learned.model and learned.model.features):
        logger.warning("--features has no effect, since this Ξ is no function of features.")
    if settings.estimates is None and settings.estimates_kind:
        logger.warning("--estimates-kind has no effect without --estimates.")


def _note_passive_purchases(result: Allocation, unlisted: np.ndarray) -> None:
    bought = (result.weights if result.trades is None else result.trades)[unlisted]
    if (bought := bought[bought > 1e-6]).any():
        logger.warning(
            "%s have no recent return or no estimate, and %.2f%% of wealth is put in them only to "
            "match the benchmark. If they have left, take them out of it.",
            quoted(bought.index),
            100 * bought.sum(),
        )


def _note_what_gave_way(result: Allocation, mandate: Mandate) -> None:
    limit = mandate.max_turnover
    if limit is not None and result.turnover is not None and result.turnover > limit + 1e-7:
        opening = result.holdings is not None and not result.holdings.any()
        logger.warning(
            "The turnover is %.2f%%, above the limit of %g%%, %s.",
            100 * result.turnover,
            100 * limit,
            "which a first purchase is exempt from"
            if opening
            else "since nothing less meets the other limits",
        )
    if mandate.max_active_weight is not None and result.benchmark is not None:
        beyond = (result.weights - result.benchmark).abs() > mandate.max_active_weight + 1e-7
        if beyond.any():
            logger.warning(
                "The bounds of %s keep them further than %g from the benchmark.",
                quoted(beyond.index[beyond]),
                mandate.max_active_weight,
            )
    if (rest := (mandate.budget or 0) - result.weights.sum()) > 1e-6 and mandate.budget:
        logger.warning(
            "The assets cannot fill the budget under their bounds, so %.1f%% is left in cash.",
            100 * rest,
        )
