"""`problem/costs.py` in cones, and a parabola that stands in for impact where its cones fail."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple, Self

import cvxpy as cp
from torch import Tensor

from diffxi.problem.statement import Problem


class Parabola(NamedTuple):
    """Impact near some trades, (B, n). Under the power 1.5, a tiny trade's cones are degenerate."""

    trades: Tensor
    slope: Tensor
    curvature: Tensor

    @classmethod
    def at(cls, problem: Problem, d: Tensor, last: Self | None) -> Self:
        """For the next of Newton's steps, given the parabola that led to these active weights."""
        trades, costs = problem.trades(d), problem.costs
        slope = costs.impact_slope(trades)
        reached = last.slope + last.curvature * (trades - last.trades) if last else slope
        return cls(trades, slope, costs.curvature(slope, reached - slope))

    def is_settled(self, trades: Tensor) -> Tensor:
        """Whether its curvature, on which the gradients rest, is that at these trades, (B,)."""
        return ((trades - self.trades).abs() <= 1e-6 * trades.abs() + 1e-9).all(-1)

    def select(self, rows: Tensor) -> Self:
        return type(self)(*(each[rows] for each in self))

    def parameters(self, unit: Tensor) -> dict[str, Tensor]:
        steepness = (self.curvature / unit / 2).sqrt()
        return {"trades": self.trades, "slope": self.slope / unit, "steepness": steepness}


def paid(keywords: Mapping[str, Any], x: cp.Expression, trades: cp.Expression) -> cp.Expression:
    """The costs that these keywords of the layer state, with the rates as constants."""
    traded = cp.abs(trades)
    amounts = {"cost": traded, "impact": traded ** keywords.get("impact_power", 1.5)}
    amounts["borrow"] = cp.neg(x)
    charged = [name for name in amounts if name in keywords and keywords[name].any()]
    return sum((keywords[name].numpy() @ amounts[name] for name in charged), cp.Constant(0))


def stated(
    given: Collection[str],
    impact_power: float | None,
    parameter: Callable[..., cp.Parameter],
    x: cp.Expression,
    trades: cp.Expression,
    traded: cp.Variable,
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """The costs, and the constraints on their own variables. No power asks for the parabola."""
    n, total, limits = x.size, cp.Constant(0), []
    if "cost" in given:
        total += parameter("cost", n) @ traded
    if "borrow" in given:
        short = cp.Variable(n)
        total += parameter("borrow", n) @ short
        limits.append(cp.neg(x) <= short)
    if "impact" in given and impact_power:
        total += parameter("impact", n) @ cp.power(traded, impact_power)
    elif "impact" in given:
        beyond = cp.Variable(n)
        total += parameter("slope", n) @ beyond
        total += cp.sum_squares(cp.multiply(parameter("steepness", n), beyond))
        limits.append(beyond == trades - parameter("trades", n))
    return total, limits
