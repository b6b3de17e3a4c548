"""What trading and holding cost. The backends and the ledger all read it from here.

The cost is separable. Each asset's is linear but for a *knot* at its holding and one at zero, plus
impact, which is curved and has no kink. A solver needs only the slopes and the curvature below.
`solvers/kernels/costs.py` is the same for the kernels, and `cvxpylayers_backend/costs.py` in cones.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from diffxi.constants import LEAST_ROOT

# The rates, each (..., n) and at least 0, with what each is. The cost is linear in every one.
RATES = {
    "cost": "a fraction of the value traded",
    "impact": "what a trade of the whole wealth would cost",
    "borrow": "a fraction of the short position",
}
ON_TRADES, ON_POSITIONS = ("cost", "impact"), ("borrow",)
IMPACT_POWERS = (1.5, 2)


class Paid(NamedTuple):
    """Each asset's costs as fractions of wealth, (..., n)."""

    spread: Tensor
    impact: Tensor
    borrow: Tensor


@dataclass(frozen=True)
class Costs:
    """Σᵢ costᵢ·|zᵢ| + impactᵢ·|zᵢ|^impact_power + borrowᵢ·max(−xᵢ, 0), with z = x − holdings.

    `side` is the sign of z and `position` that of x. On a knot they may be anything in [−1, 1].
    """

    cost: Tensor | float = 0.0
    impact: Tensor | float = 0.0
    borrow: Tensor | float = 0.0
    impact_power: float = 1.5

    @classmethod
    def among(cls, keywords: Mapping[str, Any]) -> "Costs":
        """The costs that some keywords of the layer state."""
        return cls(
            **{name: keywords[name] for name in (*RATES, "impact_power") if name in keywords}
        )

    def changed(self, change: Callable[[Tensor], Tensor], names: Iterable[str] = RATES) -> "Costs":
        """A copy with each of these rates changed, unless it is a plain number."""
        rates = {name: getattr(self, name) for name in names}
        new: dict[str, Any] = {k: change(x) for k, x in rates.items() if isinstance(x, Tensor)}
        return replace(self, **new)

    def paid(self, weights: Tensor, holdings: Tensor) -> Paid:
        traded = (weights - holdings).abs()
        nothing = traded.new_zeros(()).expand_as(traded)  # spares training the absent costs' work
        return Paid(
            self.cost * traded,
            nothing if _is_absent(self.impact) else self.impact * traded**self.impact_power,
            nothing if _is_absent(self.borrow) else self.borrow * (-weights).clamp(min=0),
        )

    def unit_slopes(self, trade: Tensor, side: Tensor, position: Tensor) -> dict[str, Tensor]:
        """The slope in x that one unit of each rate gives."""
        return {"cost": side, "impact": self._of_power(trade), "borrow": position.clamp(max=0)}

    def position_slope(self, position: Tensor) -> Tensor:
        """Of the costs that have their knot at zero. That at the holding is `cost`·side."""
        return self.borrow * position.clamp(max=0)

    def impact_slope(self, trade: Tensor) -> Tensor:
        return self.impact * self._of_power(trade)

    def curvature(self, slope: Tensor, force: Tensor | float = 0.0) -> Tensor:
        """Impact's, between the trades at which its slope is `slope` and `slope + force`.

        With the power 1.5 the tangent is vertical at the holding, and Newton's method would stick
        there or swing across it. This secant lands an asset where the force is used up.
        """
        rate = torch.full_like(slope, self.impact_power) * self.impact
        if self.impact_power == 2:
            return rate
        least = LEAST_ROOT * rate + torch.finfo(slope.dtype).tiny
        return rate * rate / (slope.abs() + (slope + force).abs()).maximum(least)

    def _of_power(self, trade: Tensor) -> Tensor:
        return self.impact_power * trade.sign() * trade.abs() ** (self.impact_power - 1)


def _is_absent(rate: Tensor | float) -> bool:
    return not isinstance(rate, Tensor) and rate == 0
