"""Rows brought to unit size. A cone solver's gradients are wrong on the problem as written.

Each row's objective is centred and divided by `unit`, and its weights are x = shrink∘y, where
`shrink` is below one for the assets whose √ξ exceeds the unit.
"""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from diffxi.problem.checks import square_root


@dataclass(frozen=True)
class ConeRows:
    """A batch in the caller's units. Every field has one entry for each row."""

    mu: Tensor  # (B, n), less its median
    root: Tensor  # √ξ (B, n), or R (B, n, n) with RᵀR = Ξ
    factor: Tensor  # (B, n, n): F with FᵀF = Σ/v, or with FᵀF = Σ where there is no cap
    feasible: Tensor  # (B, n), a portfolio that meets every constraint
    capped: bool

    @classmethod
    def of(
        cls, mu: Tensor, xi: Tensor, sigma: Tensor, cap: Tensor | None, feasible: Tensor
    ) -> Self:
        root = xi.sqrt() if xi.ndim == 2 else square_root((xi + xi.mT) / 2)
        factor = square_root(sigma)
        if cap is not None:
            factor = factor / torch.where(cap > 0, cap, 1).sqrt()[:, None, None]
        centred = mu - mu.median(-1, keepdim=True).values
        each = (part.expand(len(mu), *part.shape[1:]) for part in (root, factor, feasible))
        return cls(centred, next(each), next(each), next(each), cap is not None)

    def __getitem__(self, index: Tensor) -> Self:
        mu, root, factor = self.mu[index], self.root[index], self.factor[index]
        return type(self)(mu, root, factor, self.feasible[index], self.capped)

    @property
    def sqrt_xi(self) -> Tensor:
        return self.root if self.root.ndim == 2 else self.root.norm(dim=1)

    def penalty(self, x: Tensor) -> Tensor:
        """The size (B,) of the objective's curved terms at portfolios x."""
        robust = times(self.root, x).norm(dim=-1)
        return robust if self.capped else robust + times(self.factor, x).square().sum(-1)

    def least_penalty(self, lower: Tensor) -> Tensor:
        """A low guess (B,) at the optimum's penalty, which ignores the cap."""
        spread_thin = self.sqrt_xi.pow(-2).sum(-1).rsqrt()
        robust = spread_thin.maximum((self.sqrt_xi * lower.clamp(min=0)).norm(dim=-1))
        return (
            robust if self.capped else robust + times(self.factor, self.feasible).square().sum(-1)
        )


@dataclass(frozen=True)
class Scaled:
    """Rows as the program takes them, with x = shrink∘y and the objective in `unit`s."""

    unit: Tensor  # (B,)
    shrink: Tensor  # (B, n)
    gain: Tensor  # (B, n)
    root: Tensor  # (B, n) or (B, n, n)
    factor: Tensor  # (B, n, n)
    spread: Tensor  # (B,), a typical difference between two estimates, in units


def scaled(rows: ConeRows, penalty: Tensor) -> Scaled:
    """Scale the rows, given a guess (B,) at each optimum's penalty."""
    distances = rows.mu.abs()
    unit = distances.amax(-1).maximum(penalty)
    unit = torch.where(unit > 0, unit, rows.sqrt_xi.amax(-1))
    unit = torch.where(unit > 0, unit, 1)
    shrink = (unit[:, None] / rows.sqrt_xi).clamp(max=1)
    per_unit = shrink / unit[:, None]
    root = rows.root * (per_unit if rows.root.ndim == 2 else per_unit[:, None, :])
    columns = shrink if rows.capped else shrink / unit[:, None].sqrt()
    spread = distances.masked_fill(distances == 0, torch.nan).nanmedian(-1).values.nan_to_num()
    factor = rows.factor * columns[:, None, :]
    return Scaled(unit, shrink, rows.mu * per_unit, root, factor, spread / unit)


def times(matrices: Tensor, vectors: Tensor) -> Tensor:
    """Each row's product with a matrix (B, n, n), or with a diagonal one (B, n)."""
    return matrices * vectors if matrices.ndim == 2 else (matrices * vectors[:, None, :]).sum(-1)


def transposed_times(matrices: Tensor, vectors: Tensor) -> Tensor:
    return times(matrices if matrices.ndim == 2 else matrices.mT, vectors)
