"""Turn values of a known kind into simple returns, and refuse impossible ones."""

from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.data.reader.kinds import mixed_kinds, or_name_kind
from diffxi.data.reader.request import ReadRequest
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import RATE_NAME

MISSING_CODES = (-99.99, -999.0, -999.99, -9999.0, -99999.0, -99.0)
_CRSP_MISSING = (-44.0, -55.0, -66.0, -77.0, -88.0)
_STALE_RUN = 10  # returns of zero in a row


def refuse_cells(table: ValueTable, faulty: np.ndarray, reason: str, request: ReadRequest) -> None:
    if faulty.any():
        others = request.or_leave_out(
            not (some := faulty.any(axis=0)).all(), table.assets[some.argmax()]
        )
        raise request.refusal(
            f"{table.first(faulty)}{reason}. Correct it or leave it blank{others}."
        )


def blank_missing_codes(table: ValueTable, request: ReadRequest) -> ValueTable:
    values = table.values
    refuse_cells(table, np.isinf(values), "", request)
    lowest = np.fmin.reduce(values, axis=None, initial=0)
    if -1 <= lowest < -0.999:
        # French's -99.99 in a table that was divided by 100; a true loss so large comes once.
        coded = np.abs(values + 0.9999) < 1e-7
        return replace(table, values=np.where(coded & (coded.sum(axis=0) > 1), np.nan, values))
    if lowest > -44:
        return table
    low = values <= -44
    suspects = values[low].round(4)  # single precision does not hold -99.99 exactly
    coded = np.isin(suspects, MISSING_CODES)
    # CRSP's codes could be true losses in percent, but then lesser losses would be there too.
    crsp = np.isin(suspects, _CRSP_MISSING)
    if request.kind != "percent" and not ((values < -1) & ~low).any():
        coded |= crsp
    elif crsp.any():
        request.warn(
            f"{table.first(np.isin(values, _CRSP_MISSING))}, which was taken as a loss in percent. "
            "If it is a code for a missing value, leave it blank."
        )
    values = values.copy(order="K")
    values[low] = np.where(coded, np.nan, values[low])
    return replace(table, values=values)


def without_empty_assets(table: ValueTable, request: ReadRequest) -> ValueTable:
    held = ~np.isnan(table.values).all(axis=0)
    if held.all() or not held.any():
        return table
    request.warn(f"left out {table.names(~held)}, for which every value is missing.")
    return table.columns(held)


def apply_percent_signs(table: ValueTable, request: ReadRequest) -> ValueTable:
    """The values in one unit, with their kind if the option or the signs settle it."""
    marked, values, kind = table.marked, table.values, request.kind or table.kind
    if marked is None or kind == "percent":
        return replace(table, kind=kind)
    if kind == "prices":
        reason = " and has a % sign, so it is no price"
        if np.array_equal(marked, ~np.isnan(values)):
            raise request.refusal(
                f"{table.first(marked)}{reason}. Leave out {request.option('kind')}."
            )
        refuse_cells(table, marked, reason, request)
    if kind is not None:
        return replace(table, values=np.where(marked, values / 100, values), kind=kind)
    bare = ~marked & (np.abs(values) > 0)
    signed = values[marked & (np.abs(values) > 0)]
    if len(signed) and request.of_returns and signed.min() > 30:
        raise request.refusal(
            f"{table.first(marked)} with a % sign, and no value is small or negative. "
            f"If they are gross returns, say so with {request.option('kind', 'gross')}."
        )
    levels = ~marked.any(axis=0) & (np.fmin.reduce(values) > 0) & (np.fmax.reduce(values) > 1)
    if request.of_returns and levels.any():
        raise mixed_kinds(table, levels, ("prices", "returns"), request)
    if bare.any():
        unsigned = replace(table, values=np.where(bare, values, np.nan), marked=None)
        remedy = or_name_kind(unsigned, ("fractions", "percent"), "values without one", request)
        raise request.refusal(
            f"{table.first(bare)} without the % sign that other values have. Add it.{remedy}"
        )
    return replace(table, kind="percent")


def to_returns(table: ValueTable, kind: str, request: ReadRequest) -> ValueTable:
    values = table.values
    if kind == "log":
        returns = np.expm1(values)
    elif kind == "gross":
        returns = values - 1
    else:
        returns = values / 100 if kind == "percent" else values
    impossible = (returns < -1) | np.isinf(returns)
    if request.kind and 20 * impossible.sum() > impossible.size:
        raise request.refusal(
            f"{table.first(impossible)}, which is impossible when read as {kind}. "
            f"Leave out {request.option('kind')}."
        )
    refuse_cells(table, impossible, f", which is impossible when read as {kind}", request)
    warn_of_huge_returns(table, returns, request)
    if (returns == -1).any():  # zeros that pad a name after its total loss are no returns
        last_moves = pd.DataFrame(np.where(returns == 0, np.nan, returns)).ffill().to_numpy()
        returns = np.where((returns == 0) & (last_moves == -1), np.nan, returns)
    return replace(table, values=returns, marked=None)


def warn_of_huge_returns(table: ValueTable, returns: np.ndarray, request: ReadRequest) -> None:
    """One figure typed in percent among fractions looks like this."""
    huge = returns > 1
    some = huge.any(axis=0)
    if some.any():
        usual = np.nanmedian(np.abs(returns[:, some]), axis=0)
        huge[:, some] &= returns[:, some] > np.minimum(30 * usual, 10)
    if huge.any():
        request.warn(f"{table.first(huge)}, a gain of over 100% in one period. Check it.")


def warn_of_stale_prices(table: ValueTable, request: ReadRequest) -> None:
    """A price that was filled forward looks like an asset without risk."""
    still = table.values == 0
    suspects = np.flatnonzero(still.sum(axis=0) >= _STALE_RUN)
    runs = np.zeros(len(table.assets), int)
    ends = runs.copy()
    for j in (j for j in suspects if not RATE_NAME.search(table.assets[j])):
        moves = np.flatnonzero(np.concatenate([[True], ~still[:, j], [True]]))
        longest = np.diff(moves).argmax()
        runs[j], ends[j] = moves[longest + 1] - moves[longest] - 1, moves[longest + 1] - 2
    if (stale := runs >= _STALE_RUN).any():
        j = runs.argmax()
        request.warn(
            f"the returns of {table.names(stale)} are zero for up to {runs[j]} rows on end, to "
            f"{table.when(ends[j])}, as when a price is filled forward. That passes for low risk. "
            "Leave such prices blank."
        )
