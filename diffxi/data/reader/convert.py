"""Turn values of a known kind into simple returns, and refuse impossible ones."""

from dataclasses import replace

import numpy as np

from diffxi.data.reader.model import Panel
from diffxi.data.reader.request import Request
from diffxi.errors import quoted

_ALWAYS_MISSING = (-99.99, -999.0, -999.99, -9999.0, -99999.0, -99.0)
_CRSP_MISSING = (-44.0, -55.0, -66.0, -77.0, -88.0)


def blank_missing_codes(panel: Panel, request: Request) -> Panel:
    values = panel.values
    if (infinite := np.isinf(values)).any():
        raise request.refusal(
            f"{panel.first(infinite)}. Correct it or leave it blank{request.or_leave_out()}."
        )
    if -1 <= np.nanmin(values, initial=0) < -0.999:
        # French's -99.99 in a table that was divided by 100; a true loss so large comes once.
        coded = np.abs(values + 0.9999) < 1e-7
        return replace(panel, values=np.where(coded & (coded.sum(axis=0) > 1), np.nan, values))
    if not (low := values <= -44).any():
        return panel
    suspects = values[low].round(4)  # single precision does not hold -99.99 exactly
    coded = np.isin(suspects, _ALWAYS_MISSING)
    # CRSP's codes could be true losses in percent, but then lesser losses would be there too.
    crsp = np.isin(suspects, _CRSP_MISSING)
    if request.kind != "percent" and not ((values < -1) & ~low).any():
        coded |= crsp
    elif crsp.any():
        request.warn(
            f"{panel.first(np.isin(values, _CRSP_MISSING))}, which was taken as a loss in percent. "
            "If it is a code for a missing value, leave it blank."
        )
    values = values.copy(order="K")
    values[low] = np.where(coded, np.nan, values[low])
    return replace(panel, values=values)


def without_empty_assets(panel: Panel, request: Request) -> Panel:
    held = ~np.isnan(panel.values).all(axis=0)
    if held.all() or not held.any():
        return panel
    names = np.array(panel.assets, object)
    request.warn(f"left out {quoted(names[~held])}, for which every value is missing.")
    marked = None if panel.marked is None else panel.marked[:, held]
    return replace(panel, values=panel.values[:, held], assets=names[held].tolist(), marked=marked)


def apply_percent_signs(panel: Panel, request: Request) -> tuple[Panel, str | None]:
    """The values in one unit, and their kind if the option or the signs settle it."""
    marked, values, kind = panel.marked, panel.values, request.kind
    if marked is None or kind == "percent":
        return panel, kind
    if kind == "prices":
        raise request.refusal(
            f"{panel.first(marked)} and has a % sign, so it is no price. "
            f"Leave out {request.option('kind')}."
        )
    if kind is not None:
        return replace(panel, values=np.where(marked, values / 100, values)), kind
    bare = ~marked & (np.abs(values) > 0)
    signed = values[marked & (np.abs(values) > 0)]
    if len(signed) and not request.estimates and signed.min() > 30:
        raise request.refusal(
            f"{panel.first(marked)} with a % sign, and no value is small or negative. "
            f"Say what they are with {request.option('kind', 'gross', 'percent')}."
        )
    if bare.any():
        raise request.refusal(
            f"{panel.first(bare)} without the % sign that other values have. Add it, or say what "
            f"values without one are with {request.option('kind', 'fractions', 'percent')}."
        )
    return panel, "percent"


def check_prices(panel: Panel, request: Request) -> None:
    if (impossible := panel.values <= 0).any():
        raise request.refusal(
            f"{panel.first(impossible)}, but a price must be positive. Correct it or leave it "
            f"blank{request.or_leave_out()}. If these are not prices, set {request.option('kind')}."
        )


def to_returns(panel: Panel, kind: str, request: Request) -> Panel:
    values = panel.values
    if kind == "prices":
        returns = values[1:] / values[:-1] - 1
        _warn_of_odd_prices(panel, returns, request)
        panel = panel.rows(slice(1, None))
    elif kind == "log":
        returns = np.expm1(values)
    elif kind == "gross":
        returns = values - 1
    else:
        returns = values / 100 if kind == "percent" else values
    if (impossible := (returns < -1) | np.isinf(returns)).any() and not request.estimates:
        raise request.refusal(
            f"{panel.first(impossible)}, which is impossible when read as {kind}. Correct it or "
            f"leave it blank{request.or_leave_out()}, or set {request.option('kind')}."
        )
    if kind != "prices":
        _warn_of_huge_returns(panel, returns, request)
    return replace(panel, values=returns, marked=None)


def _warn_of_huge_returns(panel: Panel, returns: np.ndarray, request: Request) -> None:
    """One figure typed in percent among fractions looks like this."""
    huge = returns > 1
    some = huge.any(axis=0)
    if some.any():
        usual = np.nanmedian(np.abs(returns[:, some]), axis=0)
        huge[:, some] &= returns[:, some] > np.minimum(30 * usual, 10)
    if huge.any():
        request.warn(f"{panel.first(huge)}, a gain of over 100% in one period. Check it.")


def _warn_of_odd_prices(panel: Panel, returns: np.ndarray, request: Request) -> None:
    if (leaps := (returns > 9) | (returns < -0.9)).any():
        request.warn(
            f"{panel.rows(slice(1, None)).first(leaps)}, a tenfold change in one period. "
            "Check for a split, a change of unit or a typing error."
        )
    held = ~np.isnan(panel.values)
    if held.all():
        return
    holes = ~held & np.logical_or.accumulate(held) & np.logical_or.accumulate(held[::-1])[::-1]
    if holes.any():
        request.warn(
            f"{panel.first(holes).replace(' is nan at ', ' has no price at ')} ({holes.sum()} "
            "such in all), so its returns on that date and the next are missing. "
            f"A coarser {request.option('frequency')} bridges holidays that differ."
        )
