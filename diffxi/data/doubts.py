"""Warnings of inputs that can be used, and are probably not what was meant."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.data import averages
from diffxi.data.panel import Panel
from diffxi.data.risk import Factors

_BOLDEST_SHARPE = 1.2  # a year: more than an honest forecast expects of a typical asset


def doubts(panel: Panel, scores: bool = False) -> Iterator[str]:
    """`scores` says that the forecasts are ranks or z-scores, and so have no unit."""
    held = _by_forecast(panel)
    if held.forecasts is not None and not held.signals:
        yield from _forecasts(
            held.frame(held.forecasts), held.frame(held.returns), scores, held.periods_per_year
        )
    for name, values in held.features.items():
        yield from _leak("feature", name, values[:-1], held.returns)
    for name, values in held.signals.items():
        yield from _leak("signal", name, values[:-1], held.returns)
    if panel.benchmark is not None:
        yield from closing_weights("the benchmark", panel.benchmark[:-1], panel.returns)
    yield from _risk_model(panel)


def _by_forecast(panel: Panel) -> Panel:
    """With a row for each forecast, since a month's leak hardly shows in any one of its days."""
    if panel.forecasts is None or panel.renewed is None or not panel.renewed[:-1].any():
        return panel
    starts = np.flatnonzero(panel.renewed[:-1])
    lengths = np.diff(starts, append=len(panel))
    if (usual := np.median(lengths)) == 1:
        return panel
    held = panel.on_dates(panel.renewed[:-1])
    return replace(
        held,
        returns=np.add.reduceat(panel.returns, starts),
        forecasts=usual * np.asarray(held.forecasts),
        periods_per_year=panel.periods_per_year and panel.periods_per_year / usual,
    )


def closing_weights(whose: str, weights: np.ndarray, returns: np.ndarray) -> Iterator[str]:
    """Weights (T, n) that open a period have drifted with the last return, not with its own."""
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.log(weights[1:] / weights[:-1])
    growth, moves = _ranks(np.where(np.isfinite(growth), growth.round(9), np.nan)), _ranks(returns)
    own, last = growth * moves[1:], growth * moves[:-1]
    count = int((~np.isnan(own + last)).sum())
    if count and np.nanmean(own) - abs(np.nanmean(last)) > max(0.25, 6 / count**0.5):
        yield (
            f"The weights of {whose} seem to be those at each period's end, which have seen its "
            "returns. Date each row by the period that it opens."
        )


def cash_like(returns: pd.DataFrame) -> list[str]:
    """The assets that earn a steady return with almost no risk."""
    volatility = returns.std()
    calm = volatility < 0.1 * volatility.max()
    return list(returns.columns[calm & (returns.mean() > 0.7 * volatility)])


def _forecasts(
    forecasts: pd.DataFrame, returns: pd.DataFrame, scores: bool, year: float | None
) -> Iterator[str]:
    paired = forecasts.notna() & returns.notna()
    # The rate on cash is rightly known in advance.
    counts = paired.sum()
    enough = (counts >= 12) & ~returns.columns.isin(cash_like(returns))
    if not enough.any():
        return
    forecasts, returns = (table.where(paired).loc[:, enough] for table in (forecasts, returns))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = forecasts.corrwith(returns)
    # No honest forecast of returns explains a quarter of their variance. Among thousands of
    # names, a few with short histories come close to 1 by chance.
    lone = correlations[counts[enough] >= min(24, counts.max())]
    if correlations.mean() > 0.5 or lone.max() > 0.9:
        yield (
            f"The forecasts track their returns so closely (correlation {lone.max():.2f} "
            f"for {lone.idxmax()!r}) that they must contain them, and every result will "
            "flatter. A forecast dated t must be known before period t begins; if yours are "
            "dated when made, pass --shift-estimates."
        )
    size = float(((forecasts**2).mean() / (returns**2).mean()).median()) ** 0.5
    level = float((forecasts.mean().abs() / returns.std()).median())
    if not scores and (repeated := _repeated(forecasts, size, year)):
        yield repeated
    elif not scores and (size > 3 or level > 1 or size < 0.005):
        yield (
            f"The forecasts are {size:.3g} times the size of the returns, so they look to be in "
            "other units. They must be per period, not yearly; --estimates-kind says whether "
            "they are fractions, percent or scores."
        )


def _repeated(forecasts: pd.DataFrame, size: float, year: float | None) -> str | None:
    """Forecasts that stand for several periods, and are too large to be for each of them."""
    steps = forecasts.diff()
    changes = (steps.abs() > 0).sum()
    periods = float(((steps.count() + 1) / (changes + 1))[changes > 0].median())
    if not (year and periods > 2.5 and size * year**0.5 > _BOLDEST_SHARPE):
        return None
    return (
        f"The forecasts change only every {periods:.0f} periods, and expect about "
        f"{year * (forecasts**2).mean().median() ** 0.5:.0%} a year, so they look to be for all of "
        f"those periods together. Each is taken to be for one: give --horizon {periods:.0f}."
    )


def _leak(kind: str, name: str, values: np.ndarray, returns: np.ndarray) -> Iterator[str]:
    """An honest feature says about as much of the next period's return as of its own period's.

    Its change since the period before is tested too, since a leak may hide in a long average.
    """
    moves = averages.relative(returns)
    with np.errstate(invalid="ignore"):
        versions = [_ranks(each)[:-1] for each in (values, np.diff(values, axis=0, prepend=np.nan))]
    for outcome, what in ((moves, "return"), (abs(moves), "size of the return")):
        ranks = _ranks(outcome)
        for version in versions:
            same, later = version * ranks[:-1], version * ranks[1:]
            count = int((~np.isnan(same + later)).sum())
            if count and abs(now := np.nanmean(same)) - abs(np.nanmean(later)) > max(
                0.25, 6 / count**0.5
            ):
                yield (
                    f"The {kind} {name!r} seems to know the future: it follows the {what} of "
                    f"its own period (rank correlation {now:+.2f}) far more than that of the "
                    f"next. A {kind} dated t must be known before period t begins."
                )
                return


def _ranks(values: np.ndarray) -> np.ndarray:
    return averages.z_scores(pd.DataFrame(values).rank(axis=1).to_numpy())


def _risk_model(panel: Panel) -> Iterator[str]:
    if (model := panel.risk_model) is None:
        return
    rows = np.flatnonzero(model.version >= 0)
    realised, ratios = panel.frame(panel.returns).var().to_numpy(), []
    for row in rows[:: max(len(rows) // 12, 1)]:
        columns = np.flatnonzero(model.covers(row[None])[0] & (realised > 0))
        ratios += (model.at(row, columns).diagonal() / realised[columns]).tolist()
    ratio = float(np.median(ratios)) if ratios else 1.0
    if not 1 / 5 < ratio < 5:
        year = panel.periods_per_year or 12
        causes = {"yearly": year, "in percent": 1e4, "yearly and in percent": 1e4 * year}
        likely = [cause for cause, factor in causes.items() if 1 / 3 < ratio / factor < 3]
        what = "the risk model" if isinstance(model.source, Factors) else "sigma"
        guess = f", perhaps {likely[0]}" if likely else ""
        yield (
            f"The variances in {what} are {ratio:.3g} times those of the returns, so they look to "
            f"be in other units{guess}. Σ must be per period, in fractions."
        )
