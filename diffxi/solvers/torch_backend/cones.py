"""The two second-order cones: √(dᵀΣd) ≤ √v and √(dᵀΞd) ≤ t, side by side along the second axis.

A point of a cone is a head and a vector u over the assets, whose length is √(uᵀMu) with M = Σ or
Ξ. Carrying Mu beside u gives every inner product, so no square root of Σ is needed.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from diffxi.problem.tensors import dot
from diffxi.solvers.torch_backend.batching import Batch

CAP, PENALTY = 0, 1


@dataclass(frozen=True)
class ConePoint(Batch):
    head: Tensor  # (B, 2, 1)
    pair: Tensor  # (B, 2, 2n): u, then Mu

    @property
    def vector(self) -> Tensor:
        return self.pair.chunk(2, -1)[0]

    @property
    def image(self) -> Tensor:
        return self.pair.chunk(2, -1)[1]

    def inner(self, other: Self) -> Tensor:
        """uᵀMu′, without the heads."""
        return dot(self.vector, other.image)

    def determinant(self) -> Tensor:
        return self.head.square() - self.inner(self)

    def moved(self, direction: Self, length: Tensor) -> Self:
        length = length[:, None]
        return type(self)(
            torch.addcmul(self.head, length, direction.head),
            torch.addcmul(self.pair, length, direction.pair),
        )

    def closeness(self, direction: Self) -> Tensor:
        """One over the longest step (B, 1) that stays within both cones; 0 if all do."""
        own = self.determinant()
        slope = (self.head * direction.head - self.inner(direction)) / own
        spread = (slope.square() - direction.determinant() / own).clamp(min=0).sqrt()
        return (spread - slope).amax(1).clamp(min=0)


class Scaling:
    """Nesterov and Todd's scaling W, which takes the dual z to where W⁻¹ takes the primal s."""

    def __init__(self, primal: ConePoint, dual: ConePoint) -> None:
        self.primal, self.dual = primal, dual
        self._primal_determinant = primal.determinant()
        s, z = self._primal_determinant.sqrt(), dual.determinant().sqrt()
        self.product = primal.head * dual.head + primal.inner(dual)
        twice_gamma = (2 + 2 * self.product / (s * z)).sqrt()
        of_primal, of_dual = 1 / (s * twice_gamma), 1 / (z * twice_gamma)
        self.point = ConePoint(
            of_primal * primal.head + of_dual * dual.head,
            torch.addcmul(of_primal * primal.pair, -of_dual, dual.pair),
        )
        self.eta_squared, self._scaled_determinant = s / z, s * z

    def _rotated(self, point: ConePoint, sign: float) -> ConePoint:
        """W/η applied to a point, or with a sign of −1 its inverse."""
        w, along = self.point, self.point.inner(point)
        amount = sign * point.head + along / (1 + w.head)
        return ConePoint(
            w.head * point.head + sign * along, torch.addcmul(point.pair, amount, w.pair)
        )

    def aim(
        self, target: Tensor, damping: Tensor, primal_step: ConePoint, dual_step: ConePoint
    ) -> ConePoint:
        """The h of Δz = h − W⁻²Δs, with Mehrotra's correction for the predicted steps."""
        # Every η cancels, except in the determinant of the scaled point Wz.
        a, b = self._rotated(primal_step, -1), self._rotated(dual_step, 1)
        head = a.head * b.head + a.inner(b)
        product = ConePoint(head, torch.addcmul(a.head * b.pair, b.head, a.pair))
        middle = self._rotated(self.dual, 1)
        determinant = self._scaled_determinant / self.eta_squared
        head = (middle.head * product.head - middle.inner(product)) / determinant
        quotient = ConePoint(head, torch.addcmul(product.pair, -head, middle.pair) / middle.head)
        correction = self._rotated(quotient, -1)
        share = damping / self.eta_squared
        centring = target / self._primal_determinant
        pair = torch.addcmul(self.dual.pair, centring, self.primal.pair)
        return ConePoint(
            centring * self.primal.head - self.dual.head - share * correction.head,
            torch.addcmul(-pair, -share, correction.pair),
        )
