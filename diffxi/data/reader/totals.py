"""Tell totals from assets: a total names no known asset, and equals the sum of others."""

from collections.abc import Collection, Sequence

import numpy as np

from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.vocabulary import SAYS_TOTAL, TOTAL_NAME

_ALSO_TICKERS = ("TOTAL", "SUM", "NAV")


def find_totals(
    values: np.ndarray,
    names: Sequence[str],
    request: ReadRequest,
    breaks: Collection[int] = (),
    priced: Collection[int] = (),
) -> np.ndarray:
    """Which of the columns of `values` are totals or subtotals, on its dates or in its fields.

    A subtotal may begin at any of the `breaks`. One that is `priced` is a total only by name.
    """
    sound = request.known | request.listed_in("keep")
    is_cash = np.array([request.is_cash(name) for name in names])
    # Any stranger is suspect among known assets or priced rows, where there are weights to add up.
    has_evidence = bool(priced) or not request.known.isdisjoint(names)
    strangers = "weight" in request.subject.roles and has_evidence
    worded = np.array([bool(SAYS_TOTAL.search(name)) or name.startswith("row ") for name in names])
    suspects = [
        j
        for j, name in enumerate(names)
        if name not in sound and (j not in priced or TOTAL_NAME.fullmatch(name))
        if worded[j] or (strangers and not is_cash[j])
    ]
    named = {j for j in suspects if TOTAL_NAME.fullmatch(names[j]) and not is_cash[j]}
    named -= {j for j in named if names[j] in _ALSO_TICKERS and (j in priced or not has_evidence)}
    edges = {0, len(names), *breaks, *(np.flatnonzero(np.diff(is_cash)) + 1)}
    edges |= {j + 1 for j in named}
    parts, totals = np.nan_to_num(values), np.zeros(len(names), bool)
    parts[:, list(named)] = 0
    sums, unmet = _running(parts), []
    for j in suspects:
        if j not in named and np.isclose(sums[:, -1:], [1, 100], rtol=0.002).any():
            continue  # the weights add up with it
        end = min(each for each in (*edges, *suspects) if each > j)
        spans = [(start, j) for start in edges if start < j] + [(j + 1, end)]
        # To equal a single row proves little, unless the name or the rows before say "total".
        is_said = worded[j] and (names[j] not in _ALSO_TICKERS or end == j + 1)
        fewest = 1 if is_said or (totals & ~worded).any() else 2
        others = [sums[:, b] - sums[:, a] for a, b in spans if b - a >= fewest]
        others += [sums[:, -1] - parts[:, j]] if len(names) > fewest else []
        or_keep = f" If it is an asset, use {request.offer('keep', names[j])}."
        if _equals_one_of(values[:, j], others, worded[j]):
            or_keep = "" if j in named else or_keep
            request.warn(f"left out {shown(names[j])}, which is the sum of others.{or_keep}")
        elif j not in named or not (request.known or " " in names[j] or _is_largest(values, j)):
            continue
        elif np.nan_to_num(values[:, j]).any() and "weight" in request.subject.roles:
            unmet.append(j)
        totals[j], parts[:, j] = True, 0
        edges.add(j + 1)
        sums = _running(parts)
    for j in unmet:  # of which a grand total is met once the subtotals are out
        if not _equals_one_of(values[:, j], [sums[:, -1]], True):
            _refuse_mismatch(names[j], values[:, j], sums[:, -1], request)
    return totals


def _refuse_mismatch(name: str, stated: np.ndarray, sums: np.ndarray, request: ReadRequest) -> None:
    field = int(np.nan_to_num(stated).nonzero()[0][0])
    mismatch = (
        f"{shown(name)} states a total of {stated[field]:,.10g}, and the rows add up to "
        f"{sums[field]:,.10g}"
    )
    if not request.choices.keys() & {"skip", "account"}:  # which leave rows out
        raise request.refusal(
            f"{mismatch}. Check that the file is whole, and lists nothing twice. To read the rows "
            f"as they are, use {request.offer('skip', name)}. If it is an asset, use "
            f"{request.offer('keep', name)}."
        )
    request.warn(f"{mismatch}.")


def _equals_one_of(stated: np.ndarray, sums: list[np.ndarray], is_worded: bool) -> bool:
    """Less agreement is asked of a row whose name speaks of a total."""
    given = np.nan_to_num(stated) != 0
    if not (given.any() and sums):
        return False
    ratios = np.array(sums)[:, given] / stated[given]
    # A total of shorts may be unsigned.
    gaps = np.abs((np.abs(ratios) if is_worded else ratios) - 1)
    tolerance, share = (0.01, 0.5) if is_worded else (0.001, 1)
    return bool((gaps < tolerance).mean(axis=1).max() >= share)


def _running(parts: np.ndarray) -> np.ndarray:
    return np.pad(parts.cumsum(axis=1), [(0, 0), (1, 0)])


def _is_largest(values: np.ndarray, position: int) -> bool:
    return not (values[:, [position]] < values).any()
