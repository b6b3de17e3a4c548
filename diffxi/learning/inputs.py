"""Reading all that the settings name, and matching it by asset and date."""

import logging
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from diffxi import labels
from diffxi.data import forecasts, read_estimates, read_matrix, read_returns
from diffxi.data.history import History
from diffxi.data.market import synthetic_market
from diffxi.errors import DataError
from diffxi.learning.settings import Reading, Settings

logger = logging.getLogger(__name__)

BUILT_IN = "These returns are the built-in synthetic market: made up, seeded, monthly, sector-like."


def read_history(settings: Settings) -> History:
    options = settings.model_dump(include=set(Reading.model_fields), exclude_none=True)
    if settings.returns is None:
        logger.info("%s", BUILT_IN)
        returns = read_returns(synthetic_market(), **options) if options else synthetic_market()
        returns.attrs["summary"] = BUILT_IN
    else:
        returns = read_returns(settings.returns, **options)
    if settings.estimates is None:
        return History(returns)
    given = read_estimates(
        settings.estimates,
        kind=settings.estimates_kind,
        date_order=settings.date_order,
        decimal=settings.decimal,
    )
    given = for_assets(given, list(returns.columns), "the forecasts", settings.assets is not None)
    on_rows, upcoming = forecasts.aligned(given, returns, settings.shift_estimates)
    if not (covered := on_rows.notna().any(axis=1).sum()):
        raise DataError(
            "No forecast is dated as any return is. A forecast dated t is for the return dated t: "
            "check the two files' dates, and --start and --end."
        )
    logger.info("Forecasts cover %d of the %d dates with returns.", covered, len(returns))
    return History(returns, on_rows, upcoming)


def read_sigma(settings: Settings, returns: pd.DataFrame) -> pd.DataFrame | None:
    if settings.sigma is None:
        return None
    if isinstance(settings.sigma, np.ndarray) and settings.sigma.shape == 2 * returns.shape[1:]:
        return pd.DataFrame(settings.sigma, returns.columns, returns.columns, dtype=float)
    given = read_matrix(settings.sigma)
    sigma = for_assets(given, list(returns.columns), "sigma", settings.assets is not None)
    return sigma.loc[sigma.columns]


def suspicions(history: History, sigma: pd.DataFrame | None) -> Iterator[str]:
    """Warnings of inputs that can be used, and are probably not what was meant."""
    if history.forecasts is not None:
        yield from forecasts.suspicions(history.forecasts, history.returns)
    ratio = 1.0 if sigma is None else float((np.diag(sigma) / history.returns.var()).median())
    if not 1 / 5 < ratio < 5:
        yield (
            f"The variances in sigma are {ratio:.3g} times those of the returns, so they look to "
            "be in other units. Σ must be per period, in fractions."
        )


def for_assets(
    table: pd.DataFrame, assets: Sequence[str], what: str, may_have_more: bool = False
) -> pd.DataFrame:
    """A table's columns in the order of `assets`: by name, or by position if it has no names."""
    unnamed = list(table.columns) == [f"asset_{number + 1}" for number in range(len(assets))]
    if unnamed and set(table.columns) != set(assets):
        logger.warning("No asset is named in %s, so the columns are taken in order.", what)
        return table.set_axis(list(assets), axis=1)
    if may_have_more:
        table = table.loc[:, table.columns.isin(assets)]
    return labels.in_order(table, assets, what)
