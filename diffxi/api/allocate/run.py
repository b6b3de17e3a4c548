"""A whole allocation: read, solve, and say what gave way."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi import labels
from diffxi.api import config as configs
from diffxi.api.allocate import checks, feeds, period
from diffxi.api.allocate.book import read_book
from diffxi.api.allocate.reading import as_in_training
from diffxi.api.allocate.risk_scale import with_todays_scale
from diffxi.api.allocate.stored import Stored, for_a_fixed_xi
from diffxi.api.inputs import Inputs, read_inputs
from diffxi.api.keywords import AllocateKeywords, Data, Table
from diffxi.api.settings import AllocationSettings
from diffxi.api.signatures import showing
from diffxi.data.panel import Panel
from diffxi.data.warnings import kept_warnings, silenced, warn
from diffxi.errors import InfeasibleError, quoted
from diffxi.mandate.core import CAPS
from diffxi.paper.experiment import check_cap
from diffxi.policy.allocation import Allocation
from diffxi.policy.policy import Policy
from diffxi.policy.problems import Problems
from diffxi.policy.sizes import CAP_NOT_FOUND
from diffxi.size_limits import memory_explained
from diffxi.storage.exports import opened
from diffxi.storage.learned import LearnedXi


@showing(AllocateKeywords, AllocationSettings, defaults=False)
@memory_explained()
def allocate(
    learned: LearnedXi | str | os.PathLike[str],
    returns: Data | None = None,
    estimates: Table | None = None,
    *,
    holdings: Table | None = None,
    config: str | os.PathLike[str] | None = None,
    refresh_sigma: bool | None = None,
    max_variance: float | None = None,
    estimates_kind: str | None = None,
    **settings: Unpack[AllocateKeywords],
) -> Allocation:
    """The next period's weights and, given the holdings, the trades, as `diffxi allocate` does.

    ξ is worked out afresh from the model and the data given. Given newer returns, the portfolio
    is the one that a backtest would hold. Whatever is not given is as training stored it, and
    files are read with the options that training was given. Inputs that disagree on the period,
    do not cover the book or are not on training's scale are refused, until `confirm` says that
    the change is real.

    Args:
        learned: A `LearnedXi`, or the path of an export or a run folder.
        returns: A file or a table of them. The weights are for the period after its last row.
        estimates: Your forecasts. Without `returns`, the weights are for their last row. With
            neither, they are for the period after the last that training saw.
        holdings: Today's weights, amounts of money or shares: a file, a Series or a dict.
        config: Training's config, whose files are read again.
        refresh_sigma: False keeps the stored Σ, cap and risk scale beside newer returns. True
            estimates Σ even if training was given its own.
        max_variance: A cap in place of the mandate's, per period. The risk scale still divides it.
        estimates_kind: The forecasts' unit, where it is not that of training's.
        **settings: The command's other flags: `prices` and `lot_size` for trades in shares, fresh
            files such as `benchmark`, any setting of the mandate, and the options of reading.

    Returns:
        The weights, the trades, and what holds each weight where it is.
    """
    learned = opened(learned)
    estimates = pd.Series(estimates) if isinstance(estimates, dict) else estimates
    given: dict[str, Any] = {**settings, "returns": returns, "estimates": estimates}
    given |= {"estimates_kind": estimates_kind, "config": config}
    given |= {"holdings": holdings, "refresh_sigma": refresh_sigma, "max_variance": max_variance}
    checked = configs.gather(AllocationSettings, given)
    learned = learned.with_objects(checked.constraints, checked.model, checked.covariance)
    learned.require_constraints()
    with kept_warnings() as warnings:
        if config is not None:
            checks.check_config(learned, configs.read(Path(config).expanduser()))
        period.require_unchanged_files(learned, checked)
        result = _allocated(learned, checked)
    names = labels.as_given(result.weights.index, returns if estimates is None else estimates)
    warnings = list(dict.fromkeys(warnings))
    return replace(result, warnings=warnings, inputs=configs.input_paths(checked)).renamed(names)


def _allocated(learned: LearnedXi, settings: AllocationSettings) -> Allocation:
    checks.check_settings(learned, settings)
    settings = as_in_training(settings, learned.origin)
    inputs = read_inputs(settings, learned, period.moment_of(settings.as_of))
    problem, xi, source = _next_problem(learned, settings, inputs)
    book = read_book(settings, problem, list(learned.mandate.assets), inputs.timeline)
    if book and book.value and problem.mandate.participation_limit.in_force:
        # That limit is on the orders themselves, so it goes by what the fund is worth today.
        impact = inputs.mandate.market_impact.replace(fund_size=book.value)
        inputs = replace(inputs, mandate=inputs.mandate.replace(market_impact=impact))
        with silenced():  # since each warning has been given
            problem, xi, source = _next_problem(learned, settings, inputs)
    period.warn_off_schedule(inputs)
    result = Allocation.of(problem, xi, source, book, learned.assets)
    year = learned.origin.periods_per_year
    if result.cap_relaxed:
        if result.size_gap is not None and result.volatility**2 > problem.caps[0]:
            raise InfeasibleError(f"{CAP_NOT_FOUND} {_least_found(result, year)}")
        check_cap(float(problem.caps[0]), result.volatility**2, np.inf, year)
        warn("No portfolio meets the cap once it is scaled, so this one has the least risk.")
    if (budget := problem.mandate.budget) and (rest := budget - result.weights.sum()) > 1e-6:
        warn(
            f"The assets cannot fill the budget under their bounds, so {rest:.1%} is left in cash."
        )
    _note_passive_purchases(result, np.array(problem.assets)[~problem.listed[0]])
    value = result.value or settings.portfolio_value
    result = replace(result, value=value, periods_per_year=year, period=inputs.timeline.upcoming)
    return replace(result, verdict=learned.verdict)


def _least_found(result: Allocation, year: float | None) -> str:
    yearly = f", or {result.volatility * year**0.5:.2%} a year" if year else ""
    return f"The least risk found was a variance of {result.volatility**2:.6g}{yearly}."


def _follows_risk(learned: LearnedXi, settings: AllocationSettings, panel: Panel) -> bool:
    """Whether Σ, the default cap and the risk scale are worked out afresh, as in a backtest."""
    if settings.returns is None or settings.refresh_sigma is not None:
        return bool(settings.refresh_sigma)
    if learned.sigma is None or panel.risk_model is not None:
        return True
    first_unseen = learned.origin.seen.first_unseen(panel)
    is_stored = first_unseen == len(panel) and not period.periods_ahead(learned, panel)[-1] < 0
    return learned.origin.covariance != "given" and not is_stored


def _next_problem(
    learned: LearnedXi, settings: AllocationSettings, inputs: Inputs
) -> tuple[Problems, Tensor, str]:
    """The problem of one row, its ξ, and where its estimates came from."""
    origin, mandate, confirmed = learned.origin, inputs.mandate, settings.confirm
    panel = inputs.panel.past(len(inputs.panel), settings.history)
    ahead, follows_risk = (
        period.periods_ahead(learned, panel),
        _follows_risk(learned, settings, panel),
    )
    has_returns = settings.returns is not None
    checks.check_data(learned, settings, inputs, panel, follows_risk)
    period.require_one_period(learned, settings, inputs, ahead[-1])
    is_current = ahead[-1] == 0 or not (has_returns or settings.has_forecasts)
    if not (has_returns or panel.dated):  # forecasts with no date may be for the stored period
        confirmed = [*confirmed, "stale"]
    if has_returns and not is_current:
        feeds.require_returns_in_scale(panel, confirmed)
    used = [feature.name for feature in learned.encoding.features]
    feeds.require_whole_feeds(panel, has_returns and not is_current, used, confirmed)
    if not follows_risk and not settings.given(*CAPS):  # or a default cap would follow the data
        stated = learned.max_variance and learned.max_variance * learned.risk_scale
        mandate = mandate.replace(max_variance=stated)
    # The model's features count time in training's years.
    year = origin.periods_per_year or panel.periods_per_year
    panel, policy = replace(panel, periods_per_year=year), learned.policy
    if has_returns and learned.model is None:
        policy, panel = for_a_fixed_xi(learned, panel, confirmed)
    policy = replace(policy, mandate=mandate)
    whole = replace(inputs.panel, periods_per_year=year)
    policy = with_todays_scale(policy, learned, settings, whole if follows_risk else None)
    stored = Stored(learned, has_returns, ahead > 0, is_current, confirmed)
    stored.require_dated_terms(settings)
    policy, panel = stored.filled(policy, panel, follows_risk)
    if settings.given("returns", "estimates", "signals", "features"):
        as_given, observed = policy.problems(panel)
        feeds.require_model_inputs(learned, observed, as_given.dates[0], confirmed)
        problem, xi = policy.decided(as_given, observed)
        if problem.aversion is not None and isinstance(settings.cost_aversion, float):
            warn("--cost-aversion has no effect, since the model gives its own.")
    else:
        as_given, _ = Policy(policy.mandate, policy.estimators).problems(panel)
        problem = as_given.scaled(policy.scale)
        xi = problem.engine.tensor(
            learned.xi.reindex(problem.assets, fill_value=0).to_numpy()[None]
        )
    if settings.estimates is not None:
        feeds.require_forecasts_in_scale(learned, as_given, confirmed)
    if not has_returns and settings.given("sigma", "risk_model"):
        feeds.require_risk_in_scale(learned, problem, confirmed)
    years = (ahead > 0).sum() / (year or 12)
    is_chosen = settings.assets not in (None, origin.reading.get("assets"))
    feeds.require_universe(learned, problem, np.inf if is_chosen else years, confirmed)
    source = f"the stored estimate for {panel.next_period}"
    if settings.has_forecasts:
        source = f"the {'signals' if panel.signals else 'forecasts'} of {panel.next_period}"
    elif origin.estimates == "views":
        source = "the stated views"
    elif has_returns:
        source = f"the mean of the {origin.window} periods up to {panel.when(-1)}"
    return problem, xi, source


def _note_passive_purchases(result: Allocation, unlisted: np.ndarray) -> None:
    bought = (result.weights if result.trades is None else result.trades)[unlisted]
    if (bought := bought[bought > 1e-6]).any():
        warn(
            f"{quoted(bought.index)} have no recent return or no estimate, and {bought.sum():.2%} "
            "of wealth is put in them only to match the benchmark. If they have left, take them "
            "out of it."
        )
