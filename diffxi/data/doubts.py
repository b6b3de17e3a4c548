"""Inputs whose size, beside that of the returns, shows them to be in the wrong unit."""

import numpy as np
import pandas as pd

from diffxi.data.panel import Panel
from diffxi.data.risk import Factors

_BOLDEST_SHARPE = 1.2  # a year: more than an honest forecast expects of a typical asset
_SMALLEST, _LARGEST = 0.002, 1.25  # of a forecast's root mean square, as a share of the return's
_FEWEST_DATES = 12


def cash_like(returns: pd.DataFrame) -> list[str]:
    """The assets that earn a steady return with almost no risk."""
    volatility = returns.std()
    calm = volatility < 0.1 * volatility.max()
    return list(returns.columns[calm & (returns.mean() > 0.7 * volatility)])


def misfit_of_forecasts(panel: Panel) -> str | None:
    """How the forecasts' size is unlike that of forecasts of one period's return, if it is."""
    forecasts, returns = panel.frame(np.asarray(panel.forecasts)), panel.frame(panel.returns)
    paired, year = forecasts.notna() & returns.notna(), panel.periods_per_year or 12
    counts = paired.sum()
    if not (judged := (counts >= _FEWEST_DATES) & ~returns.columns.isin(cash_like(returns))).any():
        return None
    forecasts, returns = (table.where(paired).loc[:, judged] for table in (forecasts, returns))
    size = float(((forecasts**2).mean() / (returns**2).mean()).median()) ** 0.5
    expected = f"{year * float((forecasts**2).mean().median()) ** 0.5:.1%} a year"
    steps = forecasts.diff()
    changes = (steps.abs() > 0).sum()
    lasting = float(((steps.count() + 1) / (changes + 1))[changes > 0].median())
    is_repeated = lasting > 2.5 and (panel.renewed is None or panel.renewed.mean() > 0.5)
    if is_repeated and size * year**0.5 > _BOLDEST_SHARPE:
        return (
            f"The forecasts change only every {lasting:.0f} periods, and expect about {expected}, "
            f"so each looks to be for all of those periods. If so, give --horizon {lasting:.0f}."
        )
    means, volatility = forecasts.mean().abs(), returns.std()
    unearned = (means - 2 * returns.mean().abs()) / volatility * counts[judged] ** 0.5
    is_bold = (means / volatility).median() * year**0.5 > _BOLDEST_SHARPE and unearned.median() > 2
    is_large = is_bold or size > _LARGEST
    if is_large or 0 < size < _SMALLEST:
        if_yearly = "If they are yearly, give --estimates-per year. " if is_large else ""
        return (
            f"The forecasts are {size:.3g} times the size of the returns, and expect about "
            f"{expected}, so they look to be in another unit. {if_yearly}"
            "If they are percent or scores, say which with --estimates-kind."
        )
    return None


def misfit_of_risk_model(panel: Panel) -> str | None:
    """How far the user's own variances are from those of the returns, if that is far."""
    if (model := panel.risk_model) is None:
        return None
    rows = np.flatnonzero(model.version >= 0)
    realised, ratios = panel.frame(panel.returns).var().to_numpy(), []
    for row in rows[:: max(len(rows) // 12, 1)]:
        columns = np.flatnonzero(model.covers(row[None])[0] & (realised > 0))
        ratios += (model.at(row, columns).diagonal() / realised[columns]).tolist()
    ratio = float(np.median(ratios)) if ratios else 1.0
    if 1 / 5 < ratio < 5:
        return None
    year = panel.periods_per_year or 12
    causes = {"yearly": year, "in percent": 1e4, "yearly and in percent": 1e4 * year}
    likely = [cause for cause, factor in causes.items() if 1 / 3 < ratio / factor < 3]
    what = "the risk model" if isinstance(model.source, Factors) else "sigma"
    guess = f", perhaps {likely[0]}" if likely else ""
    return (
        f"The variances in {what} are {ratio:.3g} times those of the returns, so they look to be "
        f"in other units{guess}. Give Σ per period, in fractions."
    )
