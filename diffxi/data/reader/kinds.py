"""Tell fractions, percent, gross returns and prices apart, or say that nothing can."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffxi.data.reader.periods import Spacing
from diffxi.data.reader.request import ReadRequest
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import RATE_NAME, SAYS_RETURN

# The widest typical return that is still believed as a fraction, by periods a year:
# a little beyond the most volatile stocks and coins.
_PERIODS = (1, 4, 12, 52, 252)
_WIDEST_FRACTION = (0.8, 0.5, 0.3, 0.17, 0.085)
_SAMPLE = 500  # values of a column
_FEW_ROWS = 12  # too few for a column's shape to mean much


@dataclass
class _Profile:
    """What each column looks like."""

    count: np.ndarray
    middle: np.ndarray
    size: np.ndarray  # a robust root mean square
    lowest: np.ndarray
    highest: np.ndarray
    negative: np.ndarray  # share of the values
    roughness: np.ndarray  # von Neumann's ratio: about 2 for returns, near 0 for prices


def _profile(values: np.ndarray) -> _Profile:
    some, count = _sample(values)
    taken = np.minimum(count, _SAMPLE)

    def ranked(ordered: np.ndarray, places: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, places[:, None], axis=1)

    ordered = np.sort(some)
    sizes = np.sort(np.where(some == 0, np.nan, np.abs(some)))
    size = ranked(sizes, (0.68 * (sizes > 0).sum(axis=1)).astype(int))
    # Clipped, so that one mistyped price does not make a level look like noise.
    tame = some.clip(ranked(ordered, taken // 20), ranked(ordered, taken - 1 - taken // 20))
    steps = np.nansum(np.diff(tame) ** 2, axis=1)
    return _Profile(
        count=count,
        middle=ranked(ordered, taken // 2)[:, 0],
        size=np.nan_to_num(size[:, 0]),
        lowest=np.fmin.reduce(values),
        highest=np.fmax.reduce(values),
        negative=(some < 0).sum(axis=1) / taken,
        roughness=np.where(steps > 0, steps / (taken * np.nanvar(tame, axis=1)), 0),
    )


def _sample(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A row for each column with some of its values in order, then NaN; and how many it has."""
    held = ~np.isnan(values.T)
    count = held.sum(axis=1, keepdims=True)
    taken = np.minimum(count, _SAMPLE)
    places = np.arange(taken.max())
    within = np.minimum(places, taken - 1) * (count - 1) // np.maximum(taken - 1, 1)
    some = values.T[held][count.cumsum(axis=0) - count + within]
    return np.where(places < taken, some, np.nan), count[:, 0]


def infer_kind(table: ValueTable, spacing: Spacing, request: ReadRequest) -> str:
    if table.hint == "prices":
        return "prices"
    profile = _profile(table.values)
    # A stray negative among prices is an error to report, not a sign of returns.
    stray = (profile.negative <= 0.1) & (profile.roughness < 1) & (profile.count >= _FEW_ROWS)
    stray |= (profile.negative * profile.count < 1.5) & (profile.middle > 20)
    signed = (profile.lowest < 0) & ~stray
    if signed.any():
        _refuse_levels_among_returns(table, profile, signed, request)
        _refuse_cumulative_returns(table, profile, signed, request)
        _refuse_change_of_unit(table, profile, request)
    elif (kind := _kind_of_positive(table, profile, request)) is not None:
        return kind
    risky = signed if signed.any() else ~signed
    unit = _unit(table, profile, risky, _rows_a_year(spacing, request), request)
    if table.hint == "log":
        raise _doubt(table, "its headings speak of log returns", ("log", unit), request)
    return unit


def _rows_a_year(spacing: Spacing, request: ReadRequest) -> float:
    """As well as it is known. Undated rows are judged as months."""
    stated = None if request.frequency else request.periods_per_year
    return stated or spacing.per_year or (365 / spacing.days if spacing.days else 12)


def _widest_fraction(periods: float) -> float:
    return float(np.interp(np.log(periods), np.log(_PERIODS), _WIDEST_FRACTION))


def logs_as_fractions(table: ValueTable, spacing: Spacing, request: ReadRequest) -> ValueTable:
    """Log returns are often kept multiplied by 100, and no impossible value gives that away."""
    typical = float(np.median(_profile(table.values).size))
    if typical <= _widest_fraction(_rows_a_year(spacing, request)):
        return table
    request.warn(f"log returns of about {typical:.2g} a period were read as percent.")
    return replace(table, values=table.values / 100)


def or_name_kind(table: ValueTable, kinds: tuple[str, ...], what: str, request: ReadRequest) -> str:
    """A sentence that offers those of `kinds` as which the values make sense, if there are any."""
    lowest = np.nanmin(table.values)
    largest = np.nanmedian(
        np.abs(table.values[:, ~np.isnan(table.values).all(axis=0)]), axis=0
    ).max()
    possible = {
        "fractions": lowest >= -1 and largest < 0.9,
        "percent": lowest >= -100 and largest < 30,
        "gross": lowest >= 0 and largest < 2,
        "prices": lowest > 0 and table.marked is None,
    }
    offered = [kind for kind in kinds if possible.get(kind, True) and kind in request.subject.kinds]
    if not offered or not request.subject.kind_flag:
        return ""
    return f" Or say what {what} are with {request.option('kind', *offered)}."


def mixed_kinds(
    table: ValueTable, odd: np.ndarray, kinds: tuple[str, str], request: ReadRequest
) -> Exception:
    shared = ("prices",) if kinds[0] == "gross returns" else ("fractions", "percent")
    return request.refusal(
        f"{table.names(odd)} seem{'s' if odd.sum() == 1 else ''} to hold {kinds[0]}, but "
        f"{table.names(~odd)} {kinds[1]}. Convert them to one kind, or keep those of one kind with "
        f"{request.option('assets')}.{or_name_kind(table, shared, 'they all', request)}"
    )


def _doubt(
    table: ValueTable, reason: str, kinds: tuple[str, ...], request: ReadRequest
) -> Exception:
    example = table.first(np.abs(table.values) == np.nanmax(np.abs(table.values)))
    remedy = or_name_kind(table, kinds, "they", request).replace("Or say", "Say")
    return request.refusal(f"{reason} ({example}).{remedy or ' Convert them to fractions.'}")


def _refuse_levels_among_returns(
    table: ValueTable, profile: _Profile, signed: np.ndarray, request: ReadRequest
) -> None:
    # A bill's return is never negative either, but it is small beside a risky asset's.
    usual = profile.size[signed].max()
    settled = (profile.count >= _FEW_ROWS) & (profile.roughness < 1)
    margin = np.where(settled, 1.5, np.where(profile.count >= _FEW_ROWS, 5, 15))
    levels = ~signed & (profile.middle > margin * usual) & (profile.middle > 0.05)
    if levels.any():
        raise mixed_kinds(table, levels, ("prices", "returns"), request)


def _refuse_cumulative_returns(
    table: ValueTable, profile: _Profile, signed: np.ndarray, request: ReadRequest
) -> None:
    wandering = signed & (profile.count >= 30) & (profile.roughness < 0.4)
    if 2 * wandering.sum() > signed.sum():
        raise request.refusal(
            f"each value of {table.names(wandering)} stays near the last, as cumulative returns "
            "do. Give each period's own return, or prices."
            + or_name_kind(table, ("fractions", "percent"), "such returns", request)
        )


def _refuse_change_of_unit(table: ValueTable, profile: _Profile, request: ReadRequest) -> None:
    """Refuse rows in percent that were pasted above or below rows in fractions."""
    sizes = np.abs(table.values[:, np.flatnonzero(profile.negative > 0.25)[:20]])
    held = sizes > 0
    logs = np.log(sizes, where=held, out=np.zeros(sizes.shape))
    logs -= held * logs.sum(axis=0) / held.sum(axis=0)
    # At each row: how many values there are so far, and by how much they exceed the rest.
    before = held.sum(axis=1).cumsum()
    after = held.sum() - before
    excess = np.abs(logs.sum(axis=1).cumsum())
    leap = excess * held.sum() / np.maximum(before * after, 1)
    leaps = (np.minimum(before, after) >= _FEW_ROWS) & (leap > np.log(40))
    if leaps.any():
        raise request.refusal(
            f"the values change about a hundredfold in size after "
            f"{table.when(int((excess * leaps).argmax()))}, as from fractions to percent. Convert "
            f"them to one kind.{or_name_kind(table, ('fractions', 'percent'), 'they all', request)}"
        )


def _kind_of_positive(table: ValueTable, profile: _Profile, request: ReadRequest) -> str | None:
    """Prices or gross returns; None for returns that happen never to be negative."""
    rows = len(table.values)
    near_one = (
        (np.abs(profile.middle - 1) < 0.25) & (profile.lowest < 1.1) & (profile.highest > 0.9)
    )
    moving = profile.highest > profile.lowest
    roughness = float(np.median(profile.roughness[moving])) if moving.any() else 0.0
    if near_one.all():
        rebased = (table.values[0] == 1).all() and table.hint != "returns"
        rough = (
            roughness > 1 if rows >= 30 else rows >= _FEW_ROWS and roughness > 1.3 and not rebased
        )
        if table.hint == "returns" or rough:
            return "gross"
        if rebased or (rows >= _FEW_ROWS and roughness < 0.7):
            jumpy = moving & (profile.roughness > 1.5) & (profile.count >= 30)
            if not (jumpy & (profile.highest - profile.lowest > 0.02)).any():
                return "prices"
        raise _doubt(table, "the values all lie near 1", ("gross", "prices"), request)
    if table.hint in ("returns", "percent", "log") and profile.middle.max() < 20:
        return None
    if profile.highest.max() < 0.25:
        rates = all(RATE_NAME.search(name) or SAYS_RETURN.search(name) for name in table.assets)
        if rates or rows < _FEW_ROWS or roughness > 1 or not moving.any():
            return None
        raise _doubt(
            table, "the values are small and never negative", ("fractions", "prices"), request
        )
    jumps = np.abs(np.diff(np.log(table.values[:500].clip(1e-300)), axis=0))
    if (jumps > 0.4).sum() > np.isfinite(jumps).sum() / 3:
        reason = "the values are never negative, but jump too much for prices"
        raise _doubt(table, reason, ("fractions", "percent", "prices"), request)
    gross = near_one & (profile.roughness > 1.4) & (profile.count >= 30)
    gross &= profile.highest - profile.lowest > 0.04  # a stablecoin barely leaves 1
    if gross.any():
        raise mixed_kinds(table, gross, ("gross returns", "prices"), request)
    if rows >= 30 and roughness > 1.4:
        reason = "the values are never negative, but jump as returns do"
        raise _doubt(table, reason, ("prices", "percent"), request)
    return "prices"


def _unit(
    table: ValueTable, profile: _Profile, risky: np.ndarray, periods: float, request: ReadRequest
) -> str:
    """Fractions or percent."""
    widest = _widest_fraction(periods)
    size = profile.size
    # No fraction is below -1, and none is typically several times the widest.
    percent = risky & (size > widest) & ((profile.lowest < -1) | (size > max(1, 2.5 * widest)))
    if percent.any():
        calm = risky & (size * np.sqrt(periods) < 0.4) & (size < np.median(size[percent]) / 20)
        calm &= (profile.negative > 0.25) & (profile.count >= _FEW_ROWS)
        if calm.any() and (periods < 200 or 2 * calm.sum() >= risky.sum()):
            raise mixed_kinds(table, calm, ("fractions", "percent"), request)
        if calm.any():
            request.warn(f"{table.names(calm)} barely moves: check that it is in percent too.")
        return "percent"
    typical = float(np.median(size[risky]))
    if table.hint == "percent" and typical > widest / 2:
        return "percent"
    # Fractions are seldom rounded to two decimals, and percent usually is.
    some = table.values[:200]
    rounded = len(some) >= _FEW_ROWS and np.nanmax(np.abs(some - some.round(2)), initial=0) < 1e-9
    if typical > (widest / 2.5 if rounded else widest):
        reason = "the values may be small percent figures or very large fractions"
        raise _doubt(table, reason, ("percent", "fractions"), request)
    wild = risky & (size > 2 * widest)
    if typical > widest / 2 or wild.any() or table.hint == "percent":
        request.warn(
            f"read as fractions, so {table.names(size == size.max())} typically moves "
            f"{size.max():.1%} a period. "
            f"If they are percent, use {request.option('kind', 'percent')}."
        )
    return "fractions"


def infer_forecasts_kind(table: ValueTable, request: ReadRequest) -> str:
    """Fractions, unless no forecast could be so large."""
    sizes = np.abs(table.values[~np.isnan(table.values)])
    typical = float(np.median(sizes))
    if typical > 50:
        raise _doubt(
            table, "the values look like prices or ranks, not forecasts", ("scores",), request
        )
    plainly = typical > 0.4 or np.mean(sizes > 1) > 0.1
    percent = plainly or (table.hint == "percent" and typical > 0.05)
    by_date = pd.DataFrame(table.values)
    if (by_date.mean(axis=1).abs() < 0.02).all() and by_date.std(axis=1).between(0.97, 1.23).all():
        reason = "each date's values have a mean of 0 and a spread of 1, as z-scores do"
        raise _doubt(table, reason, ("scores", "percent"), request)
    if percent:
        request.warn(
            f"forecasts of about {typical:.2g} were read as percent. "
            f"If they are not, use {request.option('kind', 'fractions', 'scores')}."
        )
    return "percent" if percent else "fractions"
