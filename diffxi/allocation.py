"""The next period's weights, from a learned Ξ and fresh returns or forecasts."""

import logging
import os
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffxi import labels
from diffxi.data import estimators, read_estimates, read_returns
from diffxi.data.forecasts import aligned
from diffxi.data.history import History
from diffxi.errors import DataError, InputError, quoted
from diffxi.learned import LearnedXi
from diffxi.learned.files import opened
from diffxi.learning.inputs import for_assets
from diffxi.learning.settings import Reading, flag

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Allocation:
    """Figures are per period."""

    weights: pd.Series
    estimate: pd.Series
    source: str  # where the estimate came from
    expected_return: float
    volatility: float
    max_variance: float

    @property
    def cap_binds(self) -> bool:
        return self.volatility**2 >= self.max_variance * (1 - 1e-6)


def allocate(
    learned: LearnedXi | str | os.PathLike[str],
    returns: Any = None,
    estimates: Any = None,
    *,
    refresh_sigma: bool = False,
    max_variance: float | None = None,
    estimates_kind: str | None = None,
    **reading: Any,
) -> Allocation:
    """Weights for the period after the last row of `returns`, or for the last row of `estimates`.

    With neither, they are for the period after the last that training saw. Σ and the cap are
    those stored, unless `refresh_sigma` estimates Σ from `returns`. `reading` is passed on to
    `read_returns`; files are otherwise read with the options that training was given.
    """
    learned, fresh = opened(learned), None
    given = Reading.of(reading).model_dump()
    if returns is not None:
        table = read_returns(returns, **_as_in_training(learned, returns, given))
        learned.require_period(table.attrs["periods_per_year"])
        fresh = _known_assets(learned, table, "the returns")
    if estimates is not None:
        formats = {"estimates_kind": estimates_kind} | {
            k: given[k] for k in ("date_order", "decimal")
        }
        estimates = pd.Series(estimates) if isinstance(estimates, dict) else estimates
        options = _as_in_training(learned, estimates, formats)
        forecasts = read_estimates(estimates, kind=options.pop("estimates_kind"), **options)
        estimate, source = _next_forecast(learned, forecasts, fresh)
    elif fresh is not None:
        estimate, source = _trailing_mean(learned, fresh)
    elif learned.next_estimate is not None:
        last = learned.origin.last_date or "the last training row"
        estimate, source = learned.next_estimate, f"the stored estimate for the period after {last}"
    else:
        raise InputError(
            "This Ξ holds no estimate for the next period. Give returns or --estimates."
        )
    sigma = _fresh_sigma(learned, fresh) if refresh_sigma else learned.sigma
    cap = learned.max_variance if max_variance is None else max_variance
    if sigma is None or cap is None:
        raise InputError(
            "This Ξ came from a CSV without its JSON record, so it has no Σ and no cap. Use the "
            "JSON export, or give returns with --refresh-sigma and --max-variance."
        )
    weights = learned.weights(estimate, sigma, cap)
    volatility = float(np.sqrt(max(weights @ sigma @ weights, 0)))
    expected = float(weights @ estimate)
    names = labels.as_given(weights.index, returns if estimates is None else estimates)
    return Allocation(
        weights.set_axis(names), estimate.set_axis(names), source, expected, volatility, cap
    )


def _as_in_training(learned: LearnedXi, source: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The options, with training's for those not given: its file was probably like this one."""
    unset = (name for name, value in given.items() if value is None)
    earlier = {
        name: learned.origin.reading[name] for name in unset if name in learned.origin.reading
    }
    if isinstance(source, str | os.PathLike):
        if earlier:
            shown = " ".join(f"{flag(name)} {value}" for name, value in earlier.items())
            logger.info("Reading %s as training did, with %s.", source, shown)
        return given | earlier
    # Data in memory may have been converted since, so its unit is asked for and not assumed.
    was_read = "summary" in getattr(source, "attrs", {})
    for name in ("kind", "estimates_kind"):
        if earlier.get(name, "fractions") != "fractions" and not was_read:
            raise InputError(f"Training was given {name}={earlier[name]!r}. Give {name} here too.")
    return given


def _known_assets(learned: LearnedXi, table: pd.DataFrame, what: str) -> pd.DataFrame:
    if skipped := [asset for asset in learned.left_out if asset in table]:
        logger.warning("Training left out %s, so they get no weight.", quoted(skipped))
    was_a_selection = "assets" in learned.origin.reading
    return for_assets(table.drop(columns=skipped), learned.assets, what, was_a_selection)


def _next_forecast(
    learned: LearnedXi, forecasts: pd.DataFrame, returns: pd.DataFrame | None
) -> tuple[pd.Series, str]:
    learned.require_period(forecasts.attrs["periods_per_year"])
    history = History(_known_assets(learned, forecasts, "the forecasts"))
    latest, when = history.returns.iloc[-1], history.when(-1)
    shifted, seen = learned.origin.reading.get("shift_estimates", False), learned.origin.last_date
    if returns is not None and history.dated and History(returns).dated:
        upcoming = aligned(history.returns, returns, shifted)[1]
        when = f"the period after {History(returns).when(-1)}"
        if upcoming is None:
            raise DataError(f"There is no forecast for {when}, the last return. Add that row.")
        latest = upcoming
    elif history.dated and seen and (when < seen or (when == seen and not shifted)):
        logger.warning("The last forecasts (%s) are for a period that training had seen.", when)
    if latest.isna().any():
        raise DataError(
            f"The forecasts of {when} lack {quoted(latest.index[latest.isna()])}. "
            "Give one for every asset."
        )
    if learned.origin.estimates == "trailing mean":
        logger.warning("This Ξ was trained on trailing means, whose errors differ from forecasts'.")
    if learned.sigma is not None and np.median(latest**2 / np.diag(learned.sigma).mean()) > 9:
        logger.warning(
            "The forecasts are several times the assets' volatility, so they look to be in other "
            "units. They must be per period; --estimates-kind says whether they are percent."
        )
    return latest.rename(None), f"the forecasts of {when}"


def _trailing_mean(learned: LearnedXi, returns: pd.DataFrame) -> tuple[pd.Series, str]:
    window, last = learned.origin.window, History(returns).when(-1)
    if window is None:
        raise InputError(
            "This Ξ has no window for a trailing mean: it was trained on forecasts, or came from "
            "a CSV alone. Give the next period's forecasts with --estimates."
        )
    if len(returns) < window:
        raise DataError(f"The trailing mean needs {window} returns, not {len(returns)}. Give more.")
    gappy = returns.iloc[-window:].isna().any()
    if gappy.any():
        raise DataError(
            f"The last {window} returns have gaps for {quoted(returns.columns[gappy])}. Fill them, "
            "or give forecasts with --estimates."
        )
    mean = estimators.latest_mean(returns.to_numpy(), window, learned.origin.mean_half_life)
    return pd.Series(mean, returns.columns), f"the mean of the {window} periods up to {last}"


def _fresh_sigma(learned: LearnedXi, returns: pd.DataFrame | None) -> pd.DataFrame:
    if returns is None:
        raise InputError("--refresh-sigma estimates Σ from returns. Give a file of them.")
    origin, assets = learned.origin, labels.asset_names(returns)
    method = "auto" if origin.covariance in (None, "given") else str(origin.covariance)
    sigma = estimators.covariance(returns.to_numpy(), method, origin.covariance_half_life)
    return pd.DataFrame(sigma, assets, assets)
