"""Problems in units where the estimates span at most 1 and the largest variance is 1."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from diffxi.problem.tensors import dot
from diffxi.solvers.simplex import SimplexProblem
from diffxi.solvers.torch_backend.batching import Batch, slices, take
from diffxi.solvers.torch_backend.precision import PRECISIONS, Precision, precision_of

# The most vectors (n,) that a row has alive at once, with room to spare.
VECTORS_A_ROW = 64


@dataclass(frozen=True)
class ScaledRows(Batch):
    mu: Tensor  # (B, n), with maximum 0
    xi: Tensor  # (B, n), positive
    sigma: Tensor  # (1, n, n)
    volatility: Tensor  # (1, n)
    lower: Tensor  # (1, n)
    upper: Tensor  # (1, n)
    cap: Tensor  # (1|B, 1)
    min_variance: Tensor  # (1, n)
    least: Tensor  # (1, 1), the variance of `min_variance`
    mu_unit: Tensor  # (B, 1)
    sigma_unit: Tensor  # (1, 1)
    centre: Tensor  # (B, 1), what was taken off μ

    @property
    def precision(self) -> Precision:
        return PRECISIONS[self.mu.dtype]

    def covariances(self, x: Tensor) -> Tensor:
        """y = Σx."""
        return x @ self.sigma[0]

    def penalty(self, x: Tensor) -> Tensor:
        """α = √(xᵀΞx)."""
        return dot(self.xi * x, x).sqrt()

    def gross_volatility(self, x: Tensor) -> Tensor:
        """s = Σᵢ σᵢ|xᵢ|. The terms of (Σx)ᵢ sum in size to at most σᵢs, those of xᵀΣx to s²."""
        return dot(self.volatility, x.abs())

    def inside(self, x: Tensor) -> Tensor:
        return (x > self.lower) & (x < self.upper)

    def clipped(self, x: Tensor) -> Tensor:
        return x.clamp(self.lower, self.upper)


def parts(problem: SimplexProblem) -> list[slice]:
    """Runs of rows that fit the memory budget."""
    rows, assets = problem.mu.shape
    return slices(rows, VECTORS_A_ROW * assets * problem.mu.element_size())


def scaled(problem: SimplexProblem, part: slice) -> ScaledRows:
    """Shift μ, divide μ and √ξ by one number and Σ and v by another. No portfolio changes."""
    risk, mu, xi = problem.risk, problem.mu[part], take(problem.xi, part)
    precision = precision_of(mu.dtype, mu.device)
    centre = mu.amax(-1, keepdim=True)
    mu = mu - centre
    mu_unit = torch.maximum(-mu.amin(-1, keepdim=True), xi.amin(-1, keepdim=True).sqrt())
    least_penalty = torch.where(xi > 0, xi, math.inf).amin(-1, keepdim=True).sqrt()
    mu_unit = torch.where(mu_unit > 0, mu_unit, least_penalty.nan_to_num(posinf=precision.eps))
    sigma = risk.sigma
    variances = sigma.diagonal(dim1=1, dim2=2).clamp(min=0)
    sigma_unit = variances.amax(-1, keepdim=True)
    sigma_unit = torch.where(sigma_unit > 0, sigma_unit, 1.0)
    return ScaledRows(
        mu=mu / mu_unit,
        xi=(xi / mu_unit / mu_unit).clamp(min=precision.xi_floor),
        sigma=sigma / sigma_unit[:, None],
        volatility=(variances / sigma_unit).sqrt(),
        lower=risk.lower[None],
        upper=risk.upper[None],
        cap=take(problem.cap, part)[:, None] / sigma_unit,
        min_variance=risk.min_variance,
        least=risk.least_variance[:, None] / sigma_unit,
        mu_unit=mu_unit,
        sigma_unit=sigma_unit,
        centre=centre,
    )
