"""Fitting the candidates that have more freedom than κI, from several starts, in one descent.

Every candidate is a case of   log ξᵢ = a + b·fᵢ + δᵢ,   with parameters (a, b, δ):

    return-variance     f is the log of each asset's variance, and δ = 0
    estimate-variance   f is the log of the variance of its estimates, and δ = 0
    free                b = 0, and δ is pulled toward zero, which is toward κI
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from diffxi import rules
from diffxi.learning import distributed
from diffxi.learning.descent import Descent, generator
from diffxi.learning.samples import Sample
from diffxi.learning.task import Task

POWERS = ("return-variance", "estimate-variance")
# The loss has plateaus. Each start is √ξ in spreads of the estimates, and a power of the variance.
STARTS = ((1.0, 1.0), (4.0, 0.0))
PULL = 0.1  # the cost of a mean δ² of 1, in standard errors of the score


class Fits:
    """The named candidates on one sample. Parameters have the shape (candidate, start, 2 + n)."""

    def __init__(self, task: Task, sample: Sample, names: Sequence[str]) -> None:
        self.task, self.sample = task, sample
        estimates, outcomes = sample.estimates.cpu().numpy(), sample.outcomes.cpu().numpy()
        features, starts = zip(*(self._shape(name, estimates) for name in names), strict=True)
        tensor = sample.risk.tensor
        self._features = tensor(np.array(features)[:, None])
        self._is_free = tensor(np.array([name == "free" for name in names])[:, None, None])
        self._outcomes = tensor(_without_luck(outcomes))
        # Scores are measured in the size of a bet between assets, whatever the returns' scale.
        self._unit = 1.0 if sample.objective.name == "sharpe" else rules.spread(outcomes)
        self._pull = PULL / math.sqrt(len(outcomes))
        start = tensor(np.array(starts))
        self.descent = Descent(start, self._loss, task.steps, task.settings.learning_rate)

    def best(self, parameters: Tensor) -> Tensor:
        """Each candidate's ξ (candidate, n), from its start with the least loss."""
        winners = self._losses(parameters, slice(None)).argmin(1)
        return self._xi(parameters)[torch.arange(len(winners), device=winners.device), winners]

    def _shape(self, name: str, estimates: np.ndarray) -> tuple[np.ndarray, list[np.ndarray]]:
        """A candidate's f, of unit size so that b moves at the pace of a, and its starts."""
        by_returns = name == "return-variance"
        logs = rules.centred_log(
            self.sample.risk.sigma.diagonal() if by_returns else estimates.var(0)
        )
        size, zero = max(logs.std(), 1e-6), np.zeros_like(logs)
        levels = [(2 * math.log(k * rules.spread(estimates)), power) for k, power in STARTS]
        if name == "free":
            return zero, [np.r_[level, 0, power * logs] for level, power in levels]
        return logs / size, [np.r_[level, power * size, zero] for level, power in levels]

    def _xi(self, parameters: Tensor) -> Tensor:
        a, b, delta = parameters[..., :1], parameters[..., 1:2], parameters[..., 2:]
        return (a + b * self._features + self._is_free * delta).exp()

    def _losses(self, parameters: Tensor, trials: slice | Tensor) -> Tensor:
        sample, objective = self.sample, self.sample.objective
        xi = self._xi(parameters).flatten(0, 1)
        weights = distributed.shared_weights(sample.risk.weights, sample.estimates[trials], xi)
        scores = objective.score(objective.returns(weights, self._outcomes[trials]))
        pull = self._pull * parameters[..., 2:].square().mean(-1)
        return pull - scores.view_as(pull) / self._unit

    def _loss(self, parameters: Tensor, step: int) -> Tensor:
        return self._losses(parameters, self._batch(step)).sum()

    def _batch(self, step: int) -> slice | Tensor:
        count, size, seed = len(self._outcomes), self.task.batch_size, self.task.settings.seed
        if count <= size:
            return slice(None)
        if self.sample.objective.needs_consecutive_trials:
            first = int(np.random.default_rng([seed, step]).integers(count - size + 1))
            return slice(first, first + size)
        device = self._outcomes.device
        return torch.randint(count, (size,), generator=generator(device, seed, step), device=device)


def even_start(estimates: Tensor) -> Tensor:
    """The ξ (n,) of the start that treats all assets alike."""
    kappa = STARTS[-1][0] * rules.spread(estimates.cpu().numpy())
    return torch.full_like(estimates[0], kappa**2)


def _without_luck(outcomes: np.ndarray) -> np.ndarray:
    """Outcomes whose assets' means differ only by what chance does not explain (James–Stein).

    Otherwise ξ learns which assets happened to do well, and not how far to trust their estimates.
    """
    relative = outcomes - outcomes.mean(1, keepdims=True)
    edges = relative.mean(0)
    chance, seen = relative.var(0).sum() / len(outcomes), edges @ edges
    return outcomes - (chance / seen if seen > chance else 1.0) * edges
