"""Lining up the user's forecasts with the returns that they are for."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from diffxi.data.history import cash_like
from diffxi.errors import DataError

# The least typical spacing of dates, in days, for each calendar period.
_PERIODS = {"Y": 360, "Q": 88, "M": 27, "W": 6}


def aligned(
    forecasts: pd.DataFrame, returns: pd.DataFrame, shift: bool
) -> tuple[pd.DataFrame, pd.Series | None]:
    """Forecasts on the returns' rows, and the one for the period after the last return, if any.

    With `shift`, a forecast dated t is for the return after the one dated t.
    """
    forecasts, keys = _keyed(forecasts, returns, shift)
    on_rows = forecasts.reindex(keys).set_axis(returns.index)
    later = forecasts[forecasts.index > keys[-1]]
    if shift:
        on_rows, later = on_rows.shift(1), on_rows.iloc[-1:]
    upcoming = later.iloc[0] if len(later) and later.iloc[0].notna().any() else None
    return on_rows, upcoming


def _keyed(
    forecasts: pd.DataFrame, returns: pd.DataFrame, shift: bool
) -> tuple[pd.DataFrame, pd.Index]:
    """Both tables' rows under keys that agree: 1 March and 31 March are the same month."""
    dated = [isinstance(table.index, pd.DatetimeIndex) for table in (forecasts, returns)]
    if dated[0] != dated[1]:
        has, lacks = ("forecasts", "returns") if dated[0] else ("returns", "forecasts")
        raise DataError(f"The {has} have dates and the {lacks} have none. Date both, or neither.")
    if not dated[0]:
        own_rows, their_rows = _positions(forecasts, "forecasts"), _positions(returns, "returns")
        if own_rows.stop - their_rows.stop not in (0, 1):
            raise DataError(
                f"There are {own_rows.stop} undated forecasts for {their_rows.stop} returns. "
                "Date both, or give one forecast a return, and at most one more for today."
            )
        return forecasts.set_axis(own_rows), their_rows
    own, theirs = pd.DatetimeIndex(forecasts.index), pd.DatetimeIndex(returns.index)
    period = _period(theirs)
    if len(own) > 2 and _period(own) != period:
        raise DataError(
            "The forecasts and the returns have different frequencies. Give one forecast for "
            "each return, or compound the returns with --frequency."
        )
    if period == "W" and not shift:
        # A week ends when its return does, or a Sunday's forecast would go to the Friday before.
        period = f"W-{str(theirs.day_name().value_counts().idxmax())[:3].upper()}"
    if period and own.to_period(period).is_unique and theirs.to_period(period).is_unique:
        return forecasts.set_axis(own.to_period(period)), theirs.to_period(period)
    return forecasts, theirs


def _positions(table: pd.DataFrame, what: str) -> pd.RangeIndex:
    """Undated rows' places as they were written, since reading drops the empty ones."""
    above = table.attrs.get("empty_rows_above", 0)
    if above is None:
        raise DataError(
            f"The {what} have no dates, and are prices, newest first or broken by empty rows, so "
            "they cannot be matched by position. Date both the returns and the forecasts."
        )
    return pd.RangeIndex(above, above + len(table))


def _period(dates: pd.DatetimeIndex) -> str | None:
    spacing = dates.to_series().diff().median() / pd.Timedelta(days=1)
    return next((period for period, least in _PERIODS.items() if spacing >= least), None)


def suspicions(forecasts: pd.DataFrame, returns: pd.DataFrame) -> Iterator[str]:
    """Warnings of aligned forecasts that hold their own returns, or are in other units."""
    paired = forecasts.notna() & returns.notna()
    # The rate on cash is rightly known in advance.
    enough = (paired.sum() >= 12) & ~returns.columns.isin(cash_like(returns))
    if not enough.any():
        return
    forecasts, returns = (table.where(paired).loc[:, enough] for table in (forecasts, returns))
    with np.errstate(invalid="ignore", divide="ignore"):
        correlations = forecasts.corrwith(returns)
    # No honest forecast of returns explains a quarter of their variance.
    if correlations.mean() > 0.5 or correlations.max() > 0.9:
        yield (
            f"The forecasts track their returns so closely (correlation {correlations.max():.2f} "
            f"for {correlations.idxmax()!r}) that they must contain them, and every result will "
            "flatter. A forecast dated t must be known before period t begins; if yours are "
            "dated when made, pass --shift-estimates."
        )
    size = float(((forecasts**2).mean() / (returns**2).mean()).median()) ** 0.5
    level = float((forecasts.mean().abs() / returns.std()).median())
    if size > 3 or level > 1 or size < 0.005:
        yield (
            f"The forecasts are {size:.3g} times the size of the returns, so they look to be in "
            "other units. They must be per period, not yearly; --estimates-kind says whether "
            "they are fractions or percent."
        )
