"""The next period's weights, from a learned Ξ and fresh returns or forecasts."""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffxi import labels
from diffxi.data import estimators, read_estimates, read_returns
from diffxi.data.history import History
from diffxi.errors import DataError, InputError, quoted
from diffxi.learned import LearnedXi
from diffxi.learning.inputs import for_assets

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
    learned: LearnedXi,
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
    `read_returns`.
    """
    fresh = None
    if returns is not None:
        fresh = _known_assets(learned, read_returns(returns, **reading), "the returns")
        learned.require_period(fresh.attrs["periods_per_year"])
    if estimates is not None:
        formats = {name: reading.get(name) for name in ("date_order", "decimal")}
        forecasts = read_estimates(estimates, kind=estimates_kind, **formats)
        estimate, source = _latest_forecast(learned, forecasts)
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
            "This Ξ came from a CSV alone, which holds no Σ and no cap. Use the JSON export, or "
            "give returns with --refresh-sigma and --max-variance."
        )
    weights = learned.weights(estimate, sigma, cap)
    volatility = float(np.sqrt(max(weights @ sigma @ weights, 0)))
    return Allocation(weights, estimate, source, float(weights @ estimate), volatility, cap)


def _known_assets(learned: LearnedXi, table: pd.DataFrame, what: str) -> pd.DataFrame:
    if skipped := [asset for asset in learned.left_out if asset in table]:
        logger.warning("Training left out %s, so they get no weight.", quoted(skipped))
    return for_assets(table.drop(columns=skipped), learned.assets, what)


def _latest_forecast(learned: LearnedXi, forecasts: pd.DataFrame) -> tuple[pd.Series, str]:
    history = History(_known_assets(learned, forecasts, "the forecasts"))
    latest, when = history.returns.iloc[-1], history.when(-1)
    if latest.isna().any():
        raise DataError(
            f"The last forecasts ({when}) lack {quoted(latest.index[latest.isna()])}. "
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
