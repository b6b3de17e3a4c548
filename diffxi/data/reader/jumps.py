"""Returns from prices, and the jumps among them that are splits or that a halt hides."""

from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.data.reader.convert import refuse_cells
from diffxi.data.reader.request import ReadRequest
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import ADJUSTED_PRICES, PRICES, field_word

_SPLITS = np.array([2, 3, 4, 5, 6, 7, 8, 10])
_SPLIT_MOVES = np.log([1 / 1.5, *(1 / _SPLITS), *_SPLITS])  # of the price
_TENFOLD = np.log(10)
_JUMP, _UNHEARD_OF = 10, 30  # times an asset's median move
_LONGEST_HALT = pd.Timedelta(days=370)  # after which an asset counts as listed afresh


def check_prices(table: ValueTable, request: ReadRequest) -> None:
    """Refuse a price that is impossible, or that moves as it would at a split."""
    impossible = table.values <= 0
    if request.kind and 5 * impossible.sum() > impossible.size:
        raise request.refusal(
            f"{table.first(impossible)}, but a price must be positive. "
            f"Leave out {request.option('kind')}."
        )
    refuse_cells(table, impossible, ", but a price must be positive", request)
    moves, later = _since_last_price(table)[0], table.rows(slice(1, None))
    suspect, jumps = np.zeros((2, *moves.shape), bool)
    if (some := (abs(moves) > 0.3).any(axis=0)).any():
        suspect[:, some], jumps[:, some] = _jumps(moves[:, some], field_word(table.field))
    if suspect.any() and "jumps" not in request.choices:
        gap = " after a gap with no price" * bool(np.isnan(table.values[:-1][suspect][0]))
        raise request.refusal(
            f"{later.first(suspect, _moved(moves[suspect][0]))}{gap}, as at a split or a change of "
            f"unit ({suspect.sum()} such in all). Give adjusted prices or returns. If the moves "
            f"are real, as after a halt, say so with {request.offer('jumps', 'real')}."
        )
    if jumps.any():
        move = later.first(jumps, _moved(moves[jumps][0]))
        request.warn(f"{move}, which was taken as a real return ({jumps.sum()} such in all).")


def _jumps(moves: np.ndarray, field: str) -> tuple[np.ndarray, np.ndarray]:
    """Which logged moves are likelier a split or another unit than real, and which might be."""
    usual = np.nanmedian(abs(moves), axis=0)
    is_sudden = abs(moves) > _JUMP * usual
    leaps = is_sudden & (abs(moves) > _TENFOLD)
    if field in ADJUSTED_PRICES:
        return leaps, leaps
    jumps = is_sudden & ((moves < -0.33) | (moves > 0.6))
    # What is left of the move, once the nearest split is taken out, is an ordinary period's.
    fits = abs(moves[..., None] - _SPLIT_MOVES).min(axis=-1) < np.clip(4 * usual, 0.01, 0.15)
    # Prices that do not say that they are closes are mostly adjusted, and shares do halve.
    is_unheard_of = (abs(moves) > _UNHEARD_OF * usual) | (moves < -1.25) | (moves > 0.6)
    return leaps | (jumps & fits & (is_unheard_of | (field in PRICES))), jumps


def returns_of_prices(table: ValueTable, request: ReadRequest) -> ValueTable:
    """Simple returns. After a gap in an asset's prices, the first is from its last price."""
    prices, later = table.values, table.rows(slice(1, None))
    returns = prices[1:] / prices[:-1] - 1
    if (holes := np.isnan(prices) & table.lifetimes()).any():
        returns = _bridged(table, holes, request)
    refuse_cells(later, np.isinf(returns), ", which is impossible when read as prices", request)
    return replace(later, values=returns, marked=None)


def _since_last_price(table: ValueTable) -> tuple[np.ndarray, np.ndarray]:
    """Each logged move from the asset's last price, over any gap, and the row of that price."""
    rows = np.arange(len(table.values))[:, None]
    last = np.maximum.accumulate(np.where(np.isnan(table.values), 0, rows))[:-1]
    moves = np.log(table.values[1:] / np.take_along_axis(table.values, last, 0))
    if table.dates is not None:
        dates = table.dates.to_numpy()
        is_afresh = (dates[1:, None] - dates[last] > _LONGEST_HALT) & (last < rows[:-1])
        moves[is_afresh] = np.nan
    return moves, last


def _bridged(table: ValueTable, holes: np.ndarray, request: ReadRequest) -> np.ndarray:
    """A strategy sells a name that has no return, so a large move over a gap would escape it."""
    (moves, last), rows = _since_last_price(table), np.arange(len(holes))[:, None]
    usual = np.nan_to_num(pd.DataFrame(abs(moves)).median().to_numpy())
    ordinary = np.maximum(6 * usual * np.sqrt(rows[1:] - last), 0.1)
    hidden, later = holes[:-1] & (abs(moves) > ordinary), table.rows(slice(1, None))
    if hidden.any() and "jumps" not in request.choices:
        raise request.refusal(
            f"{later.first(hidden, _moved(moves[hidden][0]))}, after a gap with no price, as in a "
            f"halt ({hidden.sum()} such in all). Nobody could sell during one. To carry the last "
            f"price over it, so that holders take the move, use {request.offer('jumps', 'real')}."
        )
    for row, column in np.argwhere(hidden):
        moves[last[row, column] : row, column] = 0
    request.warn(
        f"{table.first(holes, 'has no price')} ({holes.sum()} such in all), so its next return is "
        f"from its last price. A coarser {request.option('frequency')} bridges holidays."
    )
    return np.expm1(moves)


def _moved(logged: float) -> str:
    return f"moves by {np.expm1(logged):+.0%}"
