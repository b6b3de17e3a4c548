"""A covariance as an operator, so that a factor model is never made dense."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import pandas as pd
import torch
from torch import Tensor

from diffxi import labels
from diffxi.problem import tensors


@dataclass(frozen=True, eq=False)
class FactorCovariance:
    """Σ = B·F·Bᵀ + diag(D). It goes wherever `sigma` does, and its parts may need gradients.

    Pandas parts are matched by label: the rows of `loadings` are assets, and its columns factors.
    Unlabelled parts and the methods' results follow the order of `loadings`.

    Attributes:
        loadings: B, (..., n, k).
        factor_covariance: F, (..., k, k), per period.
        specific_variance: D, (..., n), per period. It may be zero.
    """

    loadings: Any
    factor_covariance: Any
    specific_variance: Any

    def times(self, weights: Any) -> Tensor:
        """Σx, (..., n), for weights (..., n)."""
        loadings, factors, specific = self._parts()
        x = self._in_order(weights).to(loadings)
        exposure = tensors.times(factors, tensors.times(loadings.mT, x))
        return tensors.times(loadings, exposure) + specific * x

    def variance(self, weights: Any) -> Tensor:
        """xᵀΣx, (...), for weights (..., n)."""
        covariances = self.times(weights)
        return (covariances * self._in_order(weights).to(covariances)).sum(-1)

    def diagonal(self) -> Tensor:
        """Each asset's variance, (..., n)."""
        loadings, factors, specific = self._parts()
        return (loadings @ factors * loadings).sum(-1) + specific

    def dense(self) -> Tensor:
        """The matrix itself, (..., n, n). The solvers never form it."""
        loadings, factors, specific = self._parts()
        return loadings @ factors @ loadings.mT + torch.diag_embed(specific)

    def aligned(self) -> dict[str, Any]:
        """The three parts by name, with labelled ones in the order of `loadings`."""
        loadings, factors, specific = self.loadings, self.factor_covariance, self.specific_variance
        if isinstance(loadings, pd.DataFrame):
            names, assets = list(map(str, loadings.columns)), list(map(str, loadings.index))
            factors = labels.in_order(factors, names, "factor_covariance", square=True)
            specific = labels.in_order(specific, assets, "specific_variance")
        return {"loadings": loadings, "factor_covariance": factors, "specific_variance": specific}

    def _in_order(self, weights: Any) -> Tensor:
        if isinstance(self.loadings, pd.DataFrame):
            weights = labels.in_order(weights, list(map(str, self.loadings.index)), "weights")
        return tensors.as_tensor(weights, "weights")

    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        parts = [tensors.as_tensor(part, name) for name, part in self.aligned().items()]
        device, dtype = tensors.common_device(parts), tensors.common_dtype(parts)
        loadings, factors, specific = (tensors.moved(part, device, dtype) for part in parts)
        return (
            loadings,
            factors,
            tensors.per_asset(specific, loadings.shape[-2], "specific_variance"),
        )


@dataclass(frozen=True)
class DenseOperator:
    """A checked Σ, symmetric and positive semidefinite."""

    matrix: Tensor  # (..., n, n)

    def times(self, x: Tensor) -> Tensor:
        return tensors.times(self.matrix, x)

    @cached_property
    def variances(self) -> Tensor:
        return self.matrix.diagonal(dim1=-2, dim2=-1).clamp(min=0)

    def is_definite(self) -> bool:
        """Whether every asset has a clear risk of its own, which the others cannot hedge."""
        lower, failed = torch.linalg.cholesky_ex(self.matrix)
        return not failed.any() and _is_clear(lower.diagonal(0, -2, -1).square(), self.variances)

    def select(self, batch: tuple[int, ...], rows: Tensor) -> Self:
        return type(self)(tensors.select(self.matrix, 2, batch, rows))

    def converted(self, convert: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(convert(self.matrix))


@dataclass(frozen=True)
class FactorOperator:
    """A checked Σ = rootᵀ·root + diag(specific), with the factor covariance folded into root."""

    root: Tensor  # (..., k, n)
    specific: Tensor  # (..., n)
    variances: Tensor  # (..., n)

    def times(self, x: Tensor) -> Tensor:
        common = tensors.times(self.root.mT, tensors.times(self.root, x))
        return torch.addcmul(common, self.specific, x)

    def is_definite(self) -> bool:
        return _is_clear(self.specific, self.variances)

    def select(self, batch: tuple[int, ...], rows: Tensor) -> Self:
        ranked = (self.root, 2), (self.specific, 1), (self.variances, 1)
        return type(self)(*(tensors.select(part, rank, batch, rows) for part, rank in ranked))

    def converted(self, convert: Callable[[Tensor], Tensor]) -> Self:
        return type(self)(*map(convert, (self.root, self.specific, self.variances)))


def _is_clear(own: Tensor, variances: Tensor) -> bool:
    return bool((own > 1e-3 * variances.amax(-1, keepdim=True)).all())


Covariance = DenseOperator | FactorOperator
