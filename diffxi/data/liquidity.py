"""The two things from which market impact follows: each asset's volume and its daily volatility."""

from typing import Any

import numpy as np
import pandas as pd

from diffxi.data.panel import Panel
from diffxi.data.warnings import warn
from diffxi.errors import DataError, quoted

TRADING_DAYS = 252
_FEWEST_RETURNS, _SHORTEST_WINDOW = 3, 24
# In days of a typical name's whole volume that it takes to buy an equal share of the fund.
_FEWEST_DAYS, _MOST_DAYS = 5e-5, 20
_SMALLEST_FUND = 1e5  # below which a size may be in millions
_MOST_SHARES = 2e7  # that a typical name trades in a day


def daily_volatilities(panel: Panel) -> pd.DataFrame:
    """σ (T + 1, n): the user's own Σ's where it has one, or else that of the year before.

    A year counts as at least 24 periods. A name too young, or whose price has not moved, takes
    the median of the others.
    """
    year = panel.periods_per_year
    assert year is not None
    returns = pd.DataFrame(panel.returns).reindex(range(len(panel) + 1)).shift()
    window = max(round(year), _SHORTEST_WINDOW)
    volatility = returns.rolling(window, _FEWEST_RETURNS).std().to_numpy(copy=True)
    if model := panel.risk_model:
        own = np.sqrt(model.variances(np.arange(len(volatility))))
        volatility = np.where(np.isnan(own), volatility, own)
    table = pd.DataFrame(volatility).where(volatility > 1e-9)
    # No walk trades on the first rows, which have too few returns before them.
    typical = table.median(axis=1).ffill().bfill().to_numpy()[:, None]
    volatility = np.where(table.isna(), typical, table)
    days = 1 if 200 < year < 400 else TRADING_DAYS / year
    return pd.DataFrame(volatility / days**0.5, None, panel.assets)


def with_gaps_noted(volumes: Any) -> Any:
    """The volumes, with a warning of any asset that has a blank between two of its values."""
    if isinstance(volumes, pd.DataFrame):
        gaps = (volumes.isna() & volumes.ffill().notna() & volumes.bfill().notna()).any()
        if gaps.any():
            warn(f"{quoted(volumes.columns[gaps])} lack some volumes, and keep their last.")
    return volumes


def without_free_trades(volumes: pd.DataFrame) -> pd.DataFrame:
    """Dates × assets, where a zero has the least volume of any asset, its own last included."""
    positive = volumes.where(volumes > 0)
    if positive.isna().all(axis=None):
        raise DataError("Every volume is zero. Give the mean value traded a day, in money.")
    thinnest = positive.ffill().min(axis=1).bfill().to_numpy()[:, None]
    if (halted := volumes == 0).any(axis=None):
        warn(
            f"{quoted(volumes.columns[halted.any()])} have a volume of zero, {halted.sum().sum()} "
            "times in all. They are then taken to be as thinly traded as the thinnest name."
        )
    return pd.DataFrame(np.where(halted, thinnest, volumes), volumes.index, volumes.columns)


def misfit(panel: Panel, by_row: np.ndarray, fund_size: float) -> str | None:
    """How the size or the volumes, (1, n) or (T + 1, n), look to be in the wrong unit, if so."""
    volumes = pd.DataFrame(by_row, None, panel.assets).dropna(axis=1, how="all")
    if volumes.empty:
        return None
    typical = float(np.nanmedian(volumes))
    days = fund_size / volumes.shape[1] / typical
    sizes = f"A fund of {fund_size:,.0f} against a typical volume of {typical:,.0f} a day"
    if days > _MOST_DAYS:
        return (
            f"{sizes} would take {days:,.0f} days to buy one position. Volumes must be in money, "
            "not in shares or in millions, and in the fund size's unit."
        )
    if days < _FEWEST_DAYS and fund_size < _SMALLEST_FUND:
        return (
            f"{sizes} has almost no market impact. --fund-size must be in the volumes' unit of "
            "money, not in thousands or millions: write 500 million as 500m."
        )
    if typical < _MOST_SHARES and _ignore_prices(panel, volumes):
        return (
            "The volumes do not rise and fall with the prices, so they look to count shares. They "
            "must be in money: multiply each by its price."
        )
    return None


def _ignore_prices(panel: Panel, volumes: pd.DataFrame) -> bool:
    """Volumes in money move about one for one with prices. Those in shares drift without them."""
    if len(volumes) < 2 * _SHORTEST_WINDOW:
        return False

    def unusual(table: pd.DataFrame) -> pd.DataFrame:
        table = table - table.mean()
        return table.sub(table.mean(axis=1), axis=0)

    returns = pd.DataFrame(panel.returns, columns=panel.assets).reindex_like(volumes)
    prices = unusual(pd.DataFrame(np.log1p(returns.clip(lower=-0.99))).cumsum().shift())
    traded = unusual(pd.DataFrame(np.log(volumes)).where(prices.notna()))
    moment = (traded**2).sum().sum()
    is_lasting = (traded * traded.shift()).sum().sum() > 0.3 * moment > 1e-9
    return bool(is_lasting and (prices * traded).sum().sum() < 0.25 * (prices**2).sum().sum())
