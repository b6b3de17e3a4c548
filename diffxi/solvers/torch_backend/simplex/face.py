"""Linear systems on each row's free assets, at a cost that follows their number."""

import torch
from torch import Tensor

from diffxi.solvers.torch_backend.batching import slices, take
from diffxi.solvers.torch_backend.simplex.optimality import curvature, flattest
from diffxi.solvers.torch_backend.simplex.rows import ScaledRows

# A matrix, its factor, a working copy and the 64-bit indices that gather it.
BYTES_AN_ENTRY = 32


def first_ridge(rows: ScaledRows) -> Tensor:
    return torch.full_like(rows.mu_unit, 16 * rows.precision.eps)


def next_ridge(ridge: Tensor, factored: Tensor) -> Tensor:
    return torch.where(factored, ridge, 8 * ridge)


def solve_on_face(
    rows: ScaledRows,
    free: Tensor,
    width: int,
    sides: list[Tensor],
    *,
    b: Tensor,
    alpha: Tensor,
    z: Tensor,
    ridge: Tensor,
) -> tuple[tuple[Tensor, ...], Tensor]:
    """Ps for each s in `sides`: the d, zero off the free assets, with Hd + t1 = s and 1ᵀd = 0.

    H = bΣ + (Ξ − zzᵀ)/α. No row has more than `width` free assets. Also returns
    which rows were factored; the others get d = 0.
    """
    diagonal = curvature(rows, b, alpha)
    pivot = flattest(diagonal, free)
    others, is_real = _packed(free, pivot, max(width - 1, 1))
    real = is_real.to(diagonal.dtype)

    def relative(values: Tensor) -> Tensor:
        return (values.gather(1, others) - values.gather(1, pivot)) * real

    # The budget gives d_pivot = −Σ d_others, which leaves the matrix Hᵢⱼ − Hᵢₚ − Hₚⱼ + Hₚₚ:
    # bΣ on the others, plus a diagonal, plus the product of two thin matrices.
    at_pivot = diagonal.gather(1, pivot)
    cross = (
        at_pivot / 2 - b * _entries(rows.sigma, others[:, :, None], pivot[:, None])[..., 0]
    ) * real
    tilt = relative(z)
    left, right = [cross, real, tilt], [real, cross, -tilt / alpha]
    added = rows.xi.gather(1, others) / alpha + ridge * (diagonal.gather(1, others) + at_pivot)
    pieces = (
        rows.sigma,
        others,
        b.sqrt() * real,
        torch.where(is_real, added, 1.0),
        torch.stack(left, 2),
        torch.stack(right, 1),
        torch.stack([relative(side) for side in sides], 2),
    )
    results = [
        _solve_packed(*(take(piece, part) for piece in pieces))
        for part in slices(len(free), BYTES_AN_ENTRY * others.shape[1] ** 2)
    ]
    packed = torch.cat(results).permute(2, 0, 1)
    factored = packed.sum((0, 2))[:, None].isfinite()
    packed = torch.where(factored, packed, 0.0)
    steps = tuple(
        torch.zeros_like(diagonal).scatter_add_(1, others, d).scatter_(1, pivot, -d.sum(-1, True))
        for d in packed
    )
    return steps, factored


def _packed(free: Tensor, pivot: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """The free assets but the pivot, as indices (B, size), and which are not padding."""
    assets = torch.arange(free.shape[1], device=free.device).expand_as(free)
    others = free & (assets != pivot)
    rank = others.cumsum(-1)
    # Slot 0 collects the assets that are left out.
    indices = rank.new_zeros(len(free), size + 1).scatter_(1, rank * others, assets)
    return indices[:, 1:], assets[:, :size] < rank[:, -1:]


def _entries(sigma: Tensor, down: Tensor, across: Tensor) -> Tensor:
    """Σ[down, across] of each row, for indices (B, k, 1) and (B, 1, m)."""
    flat = down * sigma.shape[-1] + across
    return sigma.flatten(1).expand(len(flat), -1).gather(1, flat.flatten(1)).view_as(flat)


def _solve_packed(
    sigma: Tensor,
    others: Tensor,
    scale: Tensor,
    added: Tensor,
    left: Tensor,
    right: Tensor,
    sides: Tensor,
) -> Tensor:
    """Solve (scale∘Σ∘scale + diag(added) + left·right) d = sides. NaN where Cholesky fails."""
    matrix = _entries(sigma, others[:, :, None], others[:, None])
    matrix.mul_(scale[:, :, None]).mul_(scale[:, None]).baddbmm_(left, right)
    matrix.diagonal(dim1=1, dim2=2).add_(added)
    factor, info = torch.linalg.cholesky_ex(matrix)
    half = torch.linalg.solve_triangular(factor, sides, upper=False)
    solution = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return torch.where(info[:, None, None] == 0, solution, torch.nan)
