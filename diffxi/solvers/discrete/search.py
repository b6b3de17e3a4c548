"""The search for a good choice of pieces: a dive from the relaxed answer, and then swaps."""

import math
from collections.abc import Iterable, Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from diffxi.problem.statement import Problem
from diffxi.solvers import recovery
from diffxi.solvers.backends import Solver
from diffxi.solvers.discrete import feasibility
from diffxi.solvers.discrete.moves import Moves, Point, Row
from diffxi.solvers.discrete.pieces import Pieces

DIVE_STAGES, MOST_DIVE_STAGES, MOST_ROUNDS = 3, 40, 60
BATCH = 24  # choices that are solved at once
SHORTLIST = 24  # moves of each kind, from which pairs are made
# The search ends once so many choices, over the assets, have been tried in vain. A small problem
# so gets nearly every swap.
PATIENCE = 6000
MOST_FOR_EVERY_START = 40  # assets, up to which each start is improved, and not only the best
_value = attrgetter("value")
_NO_GAIN = 1e-10  # as a share of the estimates' spread


class Found(NamedTuple):
    """The best portfolio that was found."""

    lower: np.ndarray  # the bounds of its pieces
    upper: np.ndarray
    value: float
    meets_cap: bool


def best_choice(problem: Problem, solver: Solver, pieces: Pieces, relaxed: Point) -> Found | None:
    """A portfolio for a flat problem of one row, or None if none meets its linear limits.

    As in the convex problem, the turnover limit gives way first, and then the cap.
    """
    row = Row(problem, solver, pieces)

    def found(point: Point, meets_cap: bool = True) -> Found:
        return Found(*pieces.bounds(point.choice), float(row.value(point.weights)), meets_cap)

    cap, turnover = float(problem.max_variance), float(problem.max_turnover)
    is_small, held = problem.assets <= MOST_FOR_EVERY_START, _held(row)
    kept, nearest = _best(row, held, relaxed), None
    if held and not kept:  # the names that are held may need only a swap or two to meet the cap
        safer = Row(recovery.risk_alone(problem), solver, pieces)
        if nearest := _best(safer, held, None):
            nearest = improved(safer, nearest, -cap / 2)
            kept = _best(row, [nearest.choice], relaxed)
    stages = MOST_DIVE_STAGES if is_small or not (kept or nearest) else DIVE_STAGES
    if starts := [each for each in (kept, _dived(row, relaxed, stages)) if each]:
        starts.sort(key=_value, reverse=True)
        return found(max((improved(row, x) for x in starts[: 1 + is_small]), key=_value))
    safest = Row(recovery.risk_alone(problem.without("max_turnover")), solver, pieces)
    start = _start(safest, nearest and _best(safest, [nearest.choice], None))
    if (
        start := start or _best(safest, feasibility.choices(safest, relaxed.weights), None)
    ) is None:
        return None
    if (start := improved(safest, start, -cap / 2)).value < -cap / 2:
        return found(start, meets_cap=False)
    if turnover < math.inf:
        calmest = Row(recovery.trades_alone(problem), solver, pieces)
        if first := _best(calmest, [start.choice], None):
            start = improved(calmest, _start(calmest, first) or first, -turnover)
        if not first or start.value < -turnover:
            return found(start)
    own = _best(row, [start.choice], None)
    return found(improved(row, own) if own else start)


def _best(row: Row, choices: Iterable[np.ndarray], start: Point | None) -> Point | None:
    listed = np.array(list(choices))
    return _highest(row.solved(listed, start) if len(listed) else [])


def _highest(points: Iterable[Point | None]) -> Point | None:
    return max(filter(None, points), key=_value, default=None)


def _held(row: Row) -> list[np.ndarray]:
    """The choice that is nearest to the holdings, if there are any and it has few enough names."""
    nearest = row.pieces.distances(row.terms["holdings"]).argmin(0)
    is_allowed = row.terms["holdings"].any() and row.pieces.names(nearest) <= row.pieces.max_names
    return [nearest] if is_allowed else []


def _start(row: Row, other: Point | None) -> Point | None:
    """The best of a dive, of the names that are held now, and of any `other` point."""
    relaxed = _best(row, [np.full(row.problem.assets, row.pieces.undecided)], None)
    dived = relaxed and _dived(row, relaxed, DIVE_STAGES if other else MOST_DIVE_STAGES)
    return _highest([dived, _best(row, _held(row), relaxed), other])


def _dived(row: Row, point: Point, most_stages: int) -> Point | None:
    """Decide the assets that break a limit, a share at a time, and the surest first."""
    pieces, best = row.pieces, None
    for stage in range(most_stages):
        if (choice := pieces.holding(point.weights)) is not None:
            return _highest([best, point._replace(choice=choice)])
        gains = row.moves(point)[0].gains
        wanted, assets = _rounded(pieces, point.choice, gains), pieces.assets
        offenders = np.flatnonzero(pieces.distances(point.weights)[wanted, assets] > 0)
        if not len(offenders) or pieces.names(wanted) > pieces.max_names:
            break
        offenders = offenders[np.argsort(-gains[wanted, assets][offenders], kind="stable")]
        partial = [point.choice.copy() for _ in range(3)]
        for choice, share in zip(partial, (2, 8, len(offenders)), strict=True):
            decided = offenders[: -(-len(offenders) // share)]
            choice[decided] = wanted[decided]
        whole, following = row.solved(np.array([wanted, partial[0]]), point)
        if (best := _highest([best, whole])) and stage >= DIVE_STAGES:
            break
        # A bolder step failed. The last resort is to decide one asset the other way.
        others = np.tile(partial[2], (pieces.undecided, 1))
        others[:, offenders[0]] = np.arange(pieces.undecided)
        others = others[
            pieces.exists[:-1, offenders[0]] & (pieces.names(others) <= pieces.max_names)
        ]
        if (
            following := following or _best(row, partial[1:2], point) or _best(row, others, point)
        ) is None:
            break
        point = following
    return best


def _rounded(pieces: Pieces, decided: np.ndarray, gains: np.ndarray) -> np.ndarray:
    """A piece for every asset that is undecided. The names go to those that gain most by one."""
    is_open = (decided == pieces.undecided) | (np.arange(len(gains))[:, None] == decided)
    held, unheld = (
        np.where(is_open & side, gains, -np.inf) for side in (pieces.counts, ~pieces.counts)
    )
    worth = held.max(0) - unheld.max(0)
    ranks = np.argsort(np.argsort(-worth, kind="stable"), kind="stable")
    is_named = ((worth > 0) & (ranks < pieces.max_names)) | (worth == np.inf)
    return np.where(is_named, held.argmax(0), unheld.argmax(0))


def improved(row: Row, point: Point, enough: float = math.inf) -> Point:
    """Take the best of a batch of neighbours, until none gains or the value is `enough`."""
    pieces, spare = row.pieces, list[np.ndarray]()
    least_gain = _NO_GAIN * (np.ptp(row.terms["mu_hat"]) + abs(point.value))
    for _ in range(MOST_ROUNDS):
        if point.value >= enough:
            break
        tidied = pieces.holding(point.weights)  # a name whose weight came to 0 is free again
        point = point if tidied is None else point._replace(choice=tidied)
        better: list[Point] = []
        for batch in _batches(row, point, spare):
            tried = filter(None, row.solved(batch, point))
            if better := [each for each in tried if each.value > point.value + least_gain]:
                break
        if not better:
            break
        better.sort(key=_value, reverse=True)
        point, spare = better[0], list(_merged(pieces, point.choice, [x.choice for x in better]))
    return point


def _merged(pieces: Pieces, before: np.ndarray, better: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The first of some choices, with more and more of the others' changes to other assets."""
    merged = better[0]
    for choice in better[1:]:
        changed = choice != before
        joined = np.where(changed, choice, merged)
        if (merged == before)[changed].all() and pieces.names(joined) <= pieces.max_names:
            yield (merged := joined)


def _batches(row: Row, point: Point, spare: list[np.ndarray]) -> Iterator[np.ndarray]:
    """The neighbours that change one asset's piece or two, the most promising first."""
    pieces, (moves, coupling) = row.pieces, row.moves(point)
    places, assets, added = _shortlist(pieces, point.choice, moves)
    steps, gains = moves.steps[places, assets], moves.gains[places, assets]
    scores = gains + gains[:, None] - coupling.among(assets) * np.outer(steps, steps)
    names = added + added[:, None]
    is_pair = np.triu(assets != assets[:, None])
    for table, alone in ((scores, gains), (names, added), (is_pair, True)):
        np.fill_diagonal(table, alone)
    first, second = np.nonzero(is_pair & (names <= pieces.max_names - pieces.names(point.choice)))
    order = np.argsort(-scores[first, second], kind="stable")
    order = order[: max(PATIENCE // len(point.choice), 2 * BATCH)]
    for some in np.split(order, [BATCH, 2 * BATCH]):
        choices = np.tile(point.choice, (len(some), 1))
        for own in (first[some], second[some]):
            choices[np.arange(len(some)), assets[own]] = places[own]
        yield np.vstack([choices, *spare[:: -(-len(spare) // 6) or 1], *spare[-1:]])
        spare = []


def _shortlist(pieces: Pieces, choice: np.ndarray, moves: Moves) -> tuple[np.ndarray, ...]:
    """The best moves of each change in the count of names: pieces, assets and that change."""
    is_move = pieces.exists & (np.arange(len(pieces.exists))[:, None] != choice)
    places, assets = np.nonzero(is_move)
    added = pieces.counts[places, assets].astype(int) - pieces.counts[choice, pieces.assets][assets]
    order = np.argsort(-moves.gains[places, assets], kind="stable")
    kept = np.concatenate([order[added[order] == change][:SHORTLIST] for change in (-1, 0, 1)])
    return places[kept], assets[kept], added[kept]
