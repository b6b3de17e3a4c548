"""Trades in whole lots that the cash can pay for, and the limits that such rounding breaks."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from diffxi.errors import quoted
from diffxi.policy.problems import Problems
from diffxi.problem.costs import Costs
from diffxi.problem.terms import NEEDS_HOLDINGS, TOTALS

# A limit counts as broken once it is passed by this share of the wealth, and of the limit itself.
_NEGLIGIBLE, _NEGLIGIBLE_SHARE = 1e-5, 1e-3
CENT = 0.01  # amounts in a file are rounded to this


@dataclass(frozen=True)
class Market:
    """What can be traded, in money. Each array is (n,)."""

    lots: np.ndarray  # the value of one
    least: np.ndarray  # the trades that reach the bounds on each weight
    most: np.ndarray
    costs: Costs  # of trades that are fractions of the wealth
    wealth: float
    has_least_sizes: bool = False  # a purchase that falls short of its bound is then not made

    def paid(self, trades: np.ndarray) -> np.ndarray:
        """What each trade costs."""
        fractions = torch.tensor(trades / self.wealth)
        paid = self.costs.paid(fractions, torch.zeros_like(fractions))
        return self.wealth * (paid.spread + paid.impact).numpy()

    def spent(self, trades: np.ndarray) -> float:
        return float((trades + self.paid(trades)).sum())


def whole_lots(trades: np.ndarray, cash: float, market: Market) -> np.ndarray:
    """The lots (n,) to buy or sell that come near these trades, and spend at most `cash`.

    Each is the nearest number within its bounds. While that is too dear, the lot that is missed
    least is given up. Only if nothing is left to give up is the cash overdrawn.
    """
    wanted = _affordable(trades, cash, market) / market.lots
    slack = np.minimum(CENT / market.lots, 0.01) + 1e-9
    fewest, most = np.ceil(market.least / market.lots - slack), market.most / market.lots + slack
    short_of_it = np.trunc(wanted + np.sign(wanted) * slack)
    lots = np.where(fewest <= most, np.clip(wanted.round(), fewest, np.floor(most)), short_of_it)
    lots = _whole_or_none(np.where(trades == 0, 0, lots), fewest, market)
    while (lacking := market.spent(lots * market.lots) - cash) > 1e-6:
        choices = ((lots > fewest) & (trades != 0), lots > 0, lots > fewest)
        if (free := next((each for each in choices if each.any()), None)) is None:
            break
        error = market.lots**2 * (1 - 2 * (lots - wanted))  # how its square would grow
        lots[np.where(free, error / np.minimum(market.lots, lacking), np.inf).argmin()] -= 1
        lots = _whole_or_none(lots, fewest, market)
    return lots.astype(np.int64)


def _whole_or_none(lots: np.ndarray, fewest: np.ndarray, market: Market) -> np.ndarray:
    return np.where(market.has_least_sizes & (lots > 0) & (lots < fewest), 0, lots)


def _affordable(trades: np.ndarray, cash: float, market: Market) -> np.ndarray:
    """The trades less what pays for their costs: taken from purchases, or else added to sales."""
    if (lacking := market.spent(trades) - cash) <= 0:
        return trades
    above_bound, bought = (trades - market.least).clip(0), trades.clip(0)
    freed = 1 + market.paid(trades) / np.where(trades, trades, 1)
    for room in (np.minimum(bought, above_bound), np.minimum(abs(trades), above_bound), bought):
        if room @ freed >= lacking:
            return trades - room * lacking / (room @ freed)
    return trades - bought


def broken_limits(
    problem: Problems,
    pair: pd.DataFrame,
    held: pd.Series,
    bounds: tuple[pd.Series, pd.Series],
    value: float,
) -> Iterator[str]:
    """Each limit that the rounded weights pass by more than the optimal ones do, in words.

    `pair` has the optimal weights in its first row, and the rounded ones in its second.
    """
    region, mandate, tolerance = problem.region, problem.mandate, max(_NEGLIGIBLE, 2 * CENT / value)
    own = problem.engine.tensor(pair[problem.assets].to_numpy())
    (lower, upper), rounded = bounds, pair.iloc[1]
    if region.sizes:
        yield from problem.sizes.breaches(
            own[1].numpy(), held[problem.assets].to_numpy(), tolerance
        )
    beyond = np.maximum(lower - rounded, rounded - upper)
    if (outside := beyond > tolerance).any():
        yield (
            f"the bounds of {quoted(rounded.index[outside])} are passed by up to "
            f"{beyond.max():.4%} of wealth"
        )
    risk = problem.risks.variance(problem.active(own[:, None]))[:, 0].clamp(min=0).sqrt()
    # Each limit's name, its measure before and after rounding, and its two ends.
    measured: list[tuple[str, Any, float, float]] = []
    measured.append(("the risk per period", risk.numpy(), 0.0, float(problem.caps[0]) ** 0.5))
    if (limits := region.exposures) is not None:
        rows = limits.names or (), (limits.matrix @ own.T).numpy()
        ends = limits.lower[0].tolist(), limits.upper[0].tolist()
        measured += zip(*rows, *ends, strict=True)
    for keyword, (name, vector) in TOTALS.items():
        if keyword in region.terms and (held.any() or keyword not in NEEDS_HOLDINGS):
            measured.append(
                (name, vector(pair, held).abs().sum(axis=1), 0.0, region.terms[keyword])
            )
    if mandate.budget is not None:  # what a long book leaves unspent is cash, and breaks nothing
        least = -np.inf if mandate.budget else 0.0
        measured.append(("the net weight", pair.sum(axis=1), least, mandate.budget))
    for name, (before, after), least, most in measured:
        if after > max(most, before) + max(tolerance, _NEGLIGIBLE_SHARE * abs(most)):
            yield f"{name} is {after:.4%}, above its limit of {most:.4%}"
        elif after < min(least, before) - max(tolerance, _NEGLIGIBLE_SHARE * abs(least)):
            yield f"{name} is {after:.4%}, below its limit of {least:.4%}"
    if region.constraints is not None:
        import cvxpy as cp

        weights = cp.Variable(len(problem.assets), value=own[1].numpy())
        if (worst := max(np.max(c.violation()) for c in region.constraints(weights))) > tolerance:
            yield f"your constraints are missed by {worst:.2g}"
