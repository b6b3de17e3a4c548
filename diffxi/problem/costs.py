"""What trading and holding cost. The optimiser and the ledger both read it from here."""

from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor


class Paid(NamedTuple):
    """Each asset's costs as fractions of wealth, (..., n)."""

    spread: Tensor
    impact: Tensor
    borrow: Tensor


@dataclass(frozen=True)
class Costs:
    """Σᵢ costᵢ·|zᵢ| + impactᵢ·|zᵢ|^impact_power + borrowᵢ·max(−xᵢ, 0), with z = x − holdings."""

    cost: Tensor | float = 0.0
    impact: Tensor | float = 0.0
    borrow: Tensor | float = 0.0
    impact_power: float = 1.5

    def paid(self, weights: Tensor, holdings: Tensor) -> Paid:
        traded, short = (weights - holdings).abs(), (-weights).clamp(min=0)
        return Paid(
            self.cost * traded, self.impact * traded**self.impact_power, self.borrow * short
        )
