"""Newton's system, which every step of the general method solves. On the assets that may move:

    (diag(diagonal) + λΣ)·Δd + borderᵀ·Δy = top
    border·Δd − softness·Δy = bottom

The assets are eliminated first, which leaves a system with a row for each limit. A factor model
adds a row for each factor, and needs no matrix over the assets.
"""

import torch
from torch import Tensor

from diffxi.problem.covariance import Covariance, DenseOperator
from diffxi.problem.tensors import dot, times
from diffxi.solvers.torch_backend.precision import PRECISIONS


class NewtonSystem:
    """Shapes: λ and `flattest` (B, 1); `diagonal` and `movable` (B, n); `border` (B, r, n) and
    `softness` (B, r, r). No curvature counts as less than `flattest`.
    """

    def __init__(
        self,
        sigma: Covariance,
        total_aversion: Tensor,
        diagonal: Tensor,
        movable: Tensor,
        border: Tensor,
        softness: Tensor,
        flattest: Tensor,
    ) -> None:
        precision = PRECISIONS[border.dtype]
        self._limits, self._movable = border.shape[1], movable
        if isinstance(sigma, DenseOperator):
            scale = total_aversion.sqrt() * movable
            matrix = sigma.matrix * scale[:, :, None] * scale[:, None]
            own = matrix.diagonal(dim1=1, dim2=2)
            ridge = (flattest + precision.rounding * own - diagonal).clamp(min=0)
            own.add_(torch.where(movable, diagonal + ridge, 1.0))
            # A failed factorisation leaves NaN or nonsense, and the row then fails its check.
            self._root = torch.linalg.cholesky_ex(matrix).L
            self._border = self._divided(border)
        else:
            curvature = torch.addcmul(diagonal, total_aversion, sigma.specific).maximum(flattest)
            self._root = curvature.rsqrt() * movable
            self._border = torch.cat([border, sigma.root * total_aversion.sqrt()[:, None]], 1)
            self._border.mul_(self._root[:, None])
        schur = self._border @ self._border.mT
        own = schur.diagonal(dim1=1, dim2=2)
        size = own.clone()
        schur[:, : self._limits, : self._limits] += softness
        own[:, self._limits :] += 1
        # Limits that repeat each other, or have no asset to move, would make it singular.
        own[:, : self._limits - 1] += precision.dual_ridge * size[:, : self._limits - 1]
        own.add_((own == 0) * precision.dual_ridge)
        self._scale = own.abs().maximum(size).rsqrt()
        schur.mul_(self._scale[:, :, None]).mul_(self._scale[:, None])
        # Only Ξ's row can be negative. Taken last, it leaves the rest to Cholesky's method, which
        # Apple's GPUs have, and for which CUDA need not be waited.
        last = self._limits - 1
        self._column, corner = schur[:, last].clone(), own[:, last, None].clone()
        for part in (schur[:, last], schur[:, :, last], self._column[:, last]):
            part.zero_()
        own[:, last].fill_(1.0)
        self._lower = torch.linalg.cholesky_ex(schur).L
        self._response = self._without_xi(self._column)
        self._pivot = corner - dot(self._column, self._response)

    def solve(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        half = self._divided(top[:, None])[:, 0]
        right = times(self._border, half)
        right[:, : self._limits] -= bottom
        right, last = right * self._scale, self._limits - 1
        change = self._without_xi(right)
        of_xi = (right[:, last, None] - dot(self._column, change)) / self._pivot
        change = change - self._response * of_xi
        change[:, last] = of_xi[:, 0]
        change = change * self._scale
        half = half - times(self._border.mT, change)
        if self._root.ndim == 2:
            return half * self._root, change[:, : self._limits]
        step = torch.linalg.solve_triangular(self._root.mT, half[:, :, None], upper=True)
        return step[:, :, 0] * self._movable, change

    def _without_xi(self, right: Tensor) -> Tensor:
        half = torch.linalg.solve_triangular(self._lower, right[:, :, None], upper=False)
        return torch.linalg.solve_triangular(self._lower.mT, half, upper=True)[:, :, 0]

    def _divided(self, rows: Tensor) -> Tensor:
        """Rows (B, r, n), each divided by the square root of the assets' block."""
        if self._root.ndim == 2:
            return rows * self._root[:, None]
        columns = (rows * self._movable[:, None]).mT
        return torch.linalg.solve_triangular(self._root, columns, upper=False).mT
