"""Historical trials, and the stretches of them that training and validation see."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from torch import Tensor

from diffxi.data import estimators
from diffxi.learning.objectives import Objective
from diffxi.learning.risk import Risk
from diffxi.learning.task import Task


@dataclass(frozen=True)
class Sample:
    """Consecutive trials (T, n), and the risk model under which they are solved."""

    estimates: Tensor
    outcomes: Tensor
    risk: Risk
    objective: Objective

    def returns(self, xi: Tensor) -> Tensor:
        """The returns (K, T) that each ξ of (K, n) earns."""
        return self.objective.returns(self.risk.weights(self.estimates, xi), self.outcomes)


class Timeline:
    """A task's trials in order of time. The task must have no missing values."""

    def __init__(self, task: Task) -> None:
        self.task, history = task, task.history
        self.returns = history.returns.to_numpy()
        if history.forecasts is None:
            estimates = estimators.trailing_means(self.returns, task.window, task.mean_half_life)
        else:
            estimates = history.forecasts.to_numpy()
        self.rows = np.flatnonzero(~np.isnan(estimates).any(1))
        self.estimates, self.outcomes = estimates[self.rows], self.returns[self.rows]
        self._risks: dict[int, Risk] = {}

    def __len__(self) -> int:
        return len(self.rows)

    def before(self, stop: int) -> Sample:
        """The first `stop` trials, to train on."""
        return self._sample(slice(stop), self._risk_before(stop))

    def between(self, start: int, stop: int) -> Sample:
        """Trials to test on, under the Σ and the cap that were known before the first of them."""
        return self._sample(slice(start, stop), self._risk_before(start))

    @cached_property
    def whole(self) -> Sample:
        return self.before(len(self))

    @property
    def lifted_caps(self) -> int:
        """On how many of the stretches used so far the cap was infeasible."""
        return sum(risk.cap_was_lifted for risk in self._risks.values())

    def _sample(self, trials: slice, risk: Risk) -> Sample:
        estimates, outcomes = (
            risk.tensor(self.estimates[trials]),
            risk.tensor(self.outcomes[trials]),
        )
        return Sample(estimates, outcomes, risk, self.task.objective)

    def _risk_before(self, trial: int) -> Risk:
        if trial not in self._risks:
            known = self.returns if trial == len(self) else self.returns[: self.rows[trial]]
            assets = self.task.history.assets
            self._risks[trial] = self.task.risk(self.task.covariance(known, assets), assets)
        return self._risks[trial]
