"""A small, seeded, made-up desk: one table for each kind of file, and a config that names them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from diffxi import size_limits
from diffxi.errors import InputError

_SECTORS = (
    *("Technology", "Health", "Financials", "Industrials", "Energy", "Staples", "Utilities"),
    *("Materials", "Property", "Media", "Retail"),
)
_HEADING = """\
# A made-up desk, written by `diffxi example`. Its returns and forecasts are simulated.
# Keys are the flags' names, and paths start from this folder.
"""
_LAST_MONTH = "2024-12-31"
_LARGEST_CSV = 2_000_000  # cells; larger loadings are kept as Parquet
_PORTFOLIO_VALUE = 50_000_000


@dataclass(frozen=True)
class ExampleDesk:
    """The files of a made-up desk, not yet written.

    Attributes:
        tables: By relative file name. Each is written with its index, as CSV or as Parquet
            according to the name's ending.
        config: The values of a config, under the flags' names, with paths relative to it.
    """

    tables: dict[str, pd.DataFrame]
    config: dict[str, Any]

    @property
    def files(self) -> dict[str, Any]:
        """The tables and the text of config.toml, by relative file name."""
        return {**self.tables, "config.toml": _HEADING + tomli_w.dumps(self.config)}


@dataclass(frozen=True)
class _Truth:
    """The market as no investor sees it. T counts the month after the last return too."""

    listed: np.ndarray  # (T, n)
    loadings: np.ndarray  # (T, n, k)
    factor_volatility: np.ndarray  # (k,)
    specific_volatility: np.ndarray  # (n,)
    means: np.ndarray  # (T, n)
    returns: np.ndarray  # (T, n)


def example_desk(
    assets: int = 120, months: int = 300, factors: int = 0, seed: int = 0
) -> ExampleDesk:
    """A made-up monthly desk, in which some names list late and others leave.

    The forecasts are the true means plus errors whose size differs by asset and over time. Their
    standard errors tell that size, so there is something to learn. The forecasts, the benchmark
    and the risk model also cover the month after the last return.

    Args:
        assets: How many names there ever are, at least 10.
        months: How many returns there are, at least 36. The last is December 2024's.
        factors: If positive, the desk has a risk model by date with so many factors.
        seed: The same seed gives the same desk.
    """
    if assets < 10 or not 36 <= months <= 3000 or factors < 0:
        raise InputError(
            "An example desk needs at least 10 assets, 36 to 3,000 months, and 0 factors or more."
        )
    size_limits.require_within(assets, size_limits.MAX_ASSETS, "assets", "Ask for fewer.")
    cells = assets * months * max(factors, 1)
    size_limits.require_within(
        cells, size_limits.MAX_CELLS, "loadings", "Ask for fewer factors or months."
    )
    random = np.random.default_rng(seed)
    truth = _draw_market(random, assets, months + 1, factors or 4)
    sectors = np.resize(_SECTORS[: int(np.clip(assets // 8, 2, len(_SECTORS)))], assets)
    digits = len(str(assets))
    names = [f"{sector[:3].upper()}{j:0{digits}}" for j, sector in enumerate(sectors, 1)]
    last = pd.Timestamp(_LAST_MONTH) + pd.offsets.MonthEnd()
    dates = pd.date_range(end=last, periods=months + 1, freq="ME", name="date")

    def wide(values: np.ndarray) -> pd.DataFrame:
        return pd.DataFrame(np.where(truth.listed, values, np.nan), dates, names)

    def by_asset(**columns: Any) -> pd.DataFrame:
        return pd.DataFrame(columns, pd.Index(names, name="asset"))

    rows = pd.MultiIndex.from_product([dates, names], names=["date", "asset"])[truth.listed.ravel()]
    forecasts, errors = _draw_forecasts(random, truth.means)
    sizes = _market_values(random, truth)
    benchmark = _shares(wide(sizes))
    # The last weights that were bought, so one name that has since left is still held.
    held = benchmark.iloc[-3].dropna()
    held *= random.uniform(0.8, 1.2, len(held))
    amounts = (_PORTFOLIO_VALUE * held / held.sum()).round(2)
    best_half = wide(forecasts).rank(axis=1, pct=True) > 0.5
    bill = 0.002 * np.exp(0.5 * _persistent(random, (months + 1,), 0.98))
    tables = {
        "returns.csv": wide(truth.returns)[:-1].round(6),
        "forecasts.csv": pd.DataFrame(
            {"forecast": forecasts[truth.listed], "standard_error": errors[truth.listed]}, rows
        ).round(6),
        "benchmark.csv": benchmark.round(9),
        "sectors.csv": by_asset(sector=sectors),
        "holdings.csv": amounts.rename_axis("asset").to_frame("amount"),
        "prices.csv": by_asset(price=(40 * sizes[-1]).round(2).clip(0.01)),
        "rival.csv": _shares(wide(sizes) * np.where(best_half, 1.5, 0.5))[:-1].round(9),
        "costs.csv": by_asset(cost_bps=(10 * (np.median(sizes[0]) / sizes[0]) ** 0.5).round(1)),
        "risk_free.csv": pd.DataFrame({"RF": bill.round(6)}, dates)[:-1],
    }
    config: dict[str, Any] = {
        "returns": "returns.csv",
        "estimates": "forecasts.csv",
        "benchmark": "benchmark.csv",
        "max-tracking-error": 0.03,
        "max-active-weight": round(max(2 / assets, 0.04), 3),
        "sectors": "sectors.csv",
        "max-sector-active": 0.03,
        "max-turnover": 0.6,
        "cost-bps": "costs.csv",
        "cost-aversion": 1.0,
        "risk-free": "risk_free.csv",
        "rival": {"tilt": "rival.csv"},
    }
    if factors:
        specific = wide(truth.specific_volatility**2).round(8)
        tables |= _risk_model(truth, rows, specific)
        config["risk-model"] = "risk_model"
    return ExampleDesk(tables, config)


def _persistent(random: np.random.Generator, shape: tuple[int, ...], memory: float) -> np.ndarray:
    """Unit Gaussian series down the first axis, each correlated by `memory` with its last value."""
    series = random.standard_normal(shape)
    for t in range(1, len(series)):
        series[t] *= np.sqrt(1 - memory**2)
        series[t] += memory * series[t - 1]
    return series


def _draw_market(random: np.random.Generator, assets: int, periods: int, factors: int) -> _Truth:
    first, end = np.zeros(assets, int), np.full(assets, periods)
    entering, leaving, _ = np.split(random.permutation(assets), [assets // 10, assets // 5])
    first[entering] = random.integers(periods // 10, 2 * periods // 3, len(entering))
    end[leaving] = random.integers(periods // 3, periods - 2, len(leaving))
    end[leaving[0]] = periods - 2
    time = np.arange(periods)[:, None]
    loadings = _persistent(random, (periods, assets, factors), 0.995)
    loadings[..., 0] = 1 + 0.2 * loadings[..., 0]  # the market
    loadings.round(4, out=loadings)
    styles = 0.025 / np.sqrt(max(factors - 1, 1)) * np.linspace(1.3, 0.7, factors - 1)
    factor_volatility = np.array([0.04, *styles])
    specific_volatility = random.uniform(0.04, 0.08, assets)
    means = 0.007 + 0.01 * _persistent(random, (periods, assets), 0.8)
    moves = factor_volatility * random.standard_normal((periods, factors))
    returns = means + np.einsum("tnk,tk->tn", loadings, moves)
    returns += specific_volatility * random.standard_normal((periods, assets))
    listed = (first <= time) & (time < end)
    return _Truth(listed, loadings, factor_volatility, specific_volatility, means, returns)


def _draw_forecasts(random: np.random.Generator, means: np.ndarray) -> tuple[np.ndarray, ...]:
    """Forecasts, and standard errors that are themselves a little off."""
    # At any time about half of the names are poorly covered, and their forecasts mostly noise.
    neglect = 1 / (1 + np.exp(-4 * _persistent(random, means.shape, 0.95)))
    error_size = 0.003 * 25**neglect
    forecasts = means + error_size * _persistent(random, means.shape, 0.8)
    return forecasts, error_size * np.exp(0.15 * random.standard_normal(means.shape))


def _market_values(random: np.random.Generator, truth: _Truth) -> np.ndarray:
    """Each name's size as each month begins. Shares are issued and retired, so none takes over."""
    usual = 0.5 * random.standard_normal(truth.returns.shape[1])
    drift = np.zeros(truth.returns.shape)
    for t in range(1, len(drift)):
        drift[t] = 0.97 * drift[t - 1] + np.log1p(truth.returns[t - 1])
    return np.exp(usual + drift)


def _shares(sizes: pd.DataFrame) -> pd.DataFrame:
    return sizes.div(sizes.sum(axis=1), axis=0)


def _risk_model(
    truth: _Truth, rows: pd.Index, specific_variance: pd.DataFrame
) -> dict[str, pd.DataFrame]:
    factors = ["market", *(f"style_{j}" for j in range(1, len(truth.factor_volatility)))]
    loadings = pd.DataFrame(truth.loadings[truth.listed], rows, factors, copy=False)
    dates = specific_variance.index
    pairs = pd.MultiIndex.from_product([dates, factors], names=["date", "factor"])
    covariance = np.tile(np.diag(truth.factor_volatility**2), (len(dates), 1)).round(10)
    ending = "csv" if loadings.size <= _LARGEST_CSV else "parquet"
    return {
        f"risk_model/loadings.{ending}": loadings,
        "risk_model/factor_covariance.csv": pd.DataFrame(covariance, pairs, factors),
        "risk_model/specific_variance.csv": specific_variance,
    }
