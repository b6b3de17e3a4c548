"""Each date's Σ over one list of assets, in spans of dates that the layer solves at once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from diffxi.data.estimators import MOST_FOR_DENSE
from diffxi.data.risk import Factors
from diffxi.policy.engine import Engine
from diffxi.problem import FactorCovariance
from diffxi.problem.tensors import times

LayerSigma = Tensor | FactorCovariance

# Past so many dates, or so many numbers in dense matrices, neighbouring dates share an estimate.
_MOST_DATES, _MOST_CELLS, _SHARED_ESTIMATES = 1000, 2_500_000, 16


@dataclass(frozen=True)
class SigmaSpan:
    """Consecutive dates, with their Σ."""

    rows: slice
    sigma: LayerSigma  # with a first dimension for each row, or with none if they share it
    by_row: bool

    def part(self, start: int, stop: int) -> "SigmaSpan":
        """The rows that lie from `start` to `stop`, counted again from `start`."""
        first, last = max(start, self.rows.start), min(stop, self.rows.stop)
        own, sigma = slice(first - self.rows.start, last - self.rows.start), self.sigma
        if self.by_row and isinstance(sigma, FactorCovariance):
            loadings, specific = sigma.loadings[own], sigma.specific_variance[own]
            sigma = FactorCovariance(loadings, sigma.factor_covariance, specific)
        elif self.by_row and isinstance(sigma, Tensor):
            sigma = sigma[own]
        return SigmaSpan(slice(first - start, last - start), sigma, self.by_row)


@dataclass(frozen=True)
class Risks:
    spans: Sequence[SigmaSpan]

    @classmethod
    def estimated(
        cls,
        estimate: Callable[[int, np.ndarray], np.ndarray | Factors],
        risky: np.ndarray,
        riskless: np.ndarray,
        as_factors: bool,
        engine: Engine,
    ) -> tuple["Risks", np.ndarray]:
        """The risks, and which of the `risky` assets (R, n) they cover.

        `estimate` gives Σ for a row and some columns. If dates are many, neighbours share the
        estimate of the first of them, which covers no asset that lists in between.
        """
        count, assets = risky.shape
        by_row = count <= _MOST_DATES and (as_factors or count * assets**2 <= _MOST_CELLS)
        edges = list(pairwise(_edges(risky, count if by_row else _SHARED_ESTIMATES)))
        covered, sigmas = risky.copy(), []
        for start, stop in edges:
            covered[start:stop] &= risky[start]
            columns = np.flatnonzero(risky[start])
            sigmas.append(_padded(estimate(start, columns), columns, riskless))
        if by_row:
            sigmas = [x for x, pair in zip(sigmas, edges, strict=True) for _ in range(*pair)]
            return cls([SigmaSpan(slice(0, count), _stacked(sigmas, engine), True)]), covered
        spans = [
            SigmaSpan(slice(*pair), _as_covariance(sigma, engine), False)
            for pair, sigma in zip(edges, sigmas, strict=True)
        ]
        return cls(spans), covered

    @classmethod
    def of_one_date(cls, sigma: np.ndarray | Factors, engine: Engine) -> "Risks":
        return cls([SigmaSpan(slice(0, 1), _as_covariance(sigma, engine), False)])

    def __getitem__(self, rows: slice) -> "Risks":
        inside = (b for b in self.spans if b.rows.start < rows.stop and rows.start < b.rows.stop)
        return Risks([span.part(rows.start, rows.stop) for span in inside])

    def variance(self, weights: Tensor) -> Tensor:
        """The variances (..., R) of weights (..., R, n)."""
        parts = []
        for span in self.spans:
            sigma, x = span.sigma, weights[..., span.rows, :]
            if isinstance(sigma, FactorCovariance):  # whose factors have unit variance
                common = times(sigma.loadings.mT, x).square().sum(-1)
                parts.append(common + (sigma.specific_variance * x * x).sum(-1))
            else:
                parts.append((times(sigma, x) * x).sum(-1))
        return torch.cat(parts, -1)

    @cached_property
    def diagonal(self) -> Tensor:
        """Each asset's variance, (R, n)."""
        parts = []
        for span in self.spans:
            sigma = span.sigma
            if isinstance(sigma, FactorCovariance):
                own = sigma.specific_variance.clone()
                for factor in sigma.loadings.unbind(-1):  # all their squares would be large
                    own.addcmul_(factor, factor)
            else:
                own = sigma.diagonal(0, -2, -1)
            parts.append(own.expand(span.rows.stop - span.rows.start, -1))
        return torch.cat(parts)

    def first(self) -> np.ndarray | Factors:
        """The first row's Σ, in float64."""

        def own(values: Tensor) -> np.ndarray:
            return (
                (values[0] if self.spans[0].by_row else values).cpu().double().contiguous().numpy()
            )

        sigma = self.spans[0].sigma
        if isinstance(sigma, FactorCovariance):
            return Factors(own(sigma.loadings), own(sigma.specific_variance))
        return own(sigma)


def dates_at_once(assets: int, as_factors: bool) -> int:
    """The most that are sure to get a Σ each, and whose Σ take little memory."""
    cells = assets * (min(assets, MOST_FOR_DENSE) if as_factors else assets)
    return min(max(_MOST_CELLS // cells, 1), _MOST_DATES)


def _edges(risky: np.ndarray, spans: int) -> list[int]:
    """Evenly spaced rows and, unless they are many, those on which an asset lists."""
    even = np.linspace(0, len(risky), spans + 1).round().astype(int)
    entries = 1 + np.flatnonzero((risky[1:] & ~risky[:-1]).any(1))
    if len(entries) > 2 * _SHARED_ESTIMATES:
        entries = entries[np.linspace(0, len(entries) - 1, 2 * _SHARED_ESTIMATES).astype(int)]
    return np.union1d(even, entries).tolist()


def _as_covariance(sigma: np.ndarray | Factors, engine: Engine) -> LayerSigma:
    if not isinstance(sigma, Factors):
        return engine.tensor(sigma)
    # Stored factor by factor, which the solvers read without a copy.
    loadings, specific = (
        engine.tensor(sigma.loadings.swapaxes(-1, -2)).mT,
        engine.tensor(sigma.specific_variance),
    )
    return FactorCovariance(loadings, engine.tensor(np.eye(loadings.shape[-1])), specific)


def _padded(
    sigma: np.ndarray | Factors, columns: np.ndarray, riskless: np.ndarray
) -> np.ndarray | Factors:
    """Σ over all the assets. One without an estimate is taken as typical, never as safe."""
    count = len(riskless)
    if isinstance(sigma, Factors):
        typical = sigma.diagonal().mean()
        loadings = np.zeros((count, max(sigma.loadings.shape[1], 1)))
        specific = np.where(riskless, 0, typical)
        loadings[columns, : sigma.loadings.shape[1]], specific[columns] = sigma
        return Factors(loadings, specific)
    if len(columns) == count:
        return sigma
    whole = np.diag(np.where(riskless, 0, sigma.diagonal().mean()))
    whole[np.ix_(columns, columns)] = sigma
    return whole


def _stacked(sigmas: list, engine: Engine) -> LayerSigma:
    if not isinstance(sigmas[0], Factors):
        return engine.tensor(sigmas)
    most = max(each.loadings.shape[1] for each in sigmas)
    roots = np.zeros((len(sigmas), most, len(sigmas[0].loadings)))
    for row, each in enumerate(sigmas):
        roots[row, : each.loadings.shape[1]] = each.loadings.T
    specific = engine.tensor([each.specific_variance for each in sigmas])
    # Not by `engine.tensor`, whose copy would double the largest array of a run.
    loadings = torch.from_numpy(roots).to(engine.dtype).to(engine.device).mT
    return FactorCovariance(loadings, engine.tensor(np.eye(most)), specific)
