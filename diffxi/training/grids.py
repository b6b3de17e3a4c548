"""Trying ξ at several levels, or several aversions to costs, by the true walk."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.models import rules
from diffxi.training.objectives import Objective
from diffxi.training.trials import Trials

# The values of κ where a portfolio can abstain, as shares of the typical one at which it does.
BOUNDED_KAPPAS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9, 1.1, 1.4])
# Past so many dates × assets, a grid is tried at every third point, and then beside the best.
_MOST_CELLS_IN_FULL = 2**17
# Taking less risk flatters whatever happened to lose in training. So a point that leaves a tenth
# of the risk unused must lead by two standard errors, and one that leaves more by up to six.
_UNUSED_RISK_PER_ERROR, _MOST_HANDICAP = 0.05, 6.0


@dataclass(frozen=True)
class GridSearch:
    points: np.ndarray  # (K,): those of the grid that were tried
    scores: np.ndarray  # (K,)
    noise: float  # the typical standard error of a difference between them
    trials: Trials
    weights: list[Tensor]  # (R, n) at each point

    @classmethod
    def of(
        cls,
        trials: Trials,
        objective: Objective,
        grid: np.ndarray,
        xi: Tensor,
        aversions: Tensor | None = None,
    ) -> "GridSearch":
        """Search a grid, each of whose points has a `xi` (K, R, n) and perhaps an aversion."""
        weights: dict[int, Tensor] = {}
        earned: dict[int, Tensor] = {}

        def try_points(places: range) -> None:
            if new := [k for k in places if k in range(len(grid)) and k not in weights]:
                charged = None if aversions is None else aversions[new].expand(-1, len(trials), 1)
                walked = trials.on(trials.problems.with_terms(aversion=charged)).walk(xi[new])
                weights.update(zip(new, walked, strict=True))
                # One at a time, so that the ledger's tables stay in the processor's cache.
                earned.update({k: trials.earned(weights[k], objective.pays_costs) for k in new})

        if trials.outcomes.numel() <= _MOST_CELLS_IN_FULL:
            try_points(range(len(grid)))
        else:
            try_points(range(1, len(grid), 3))
            best = max(sorted(earned), key=lambda k: float(objective.score(earned[k])))
            try_points(range(best - 1, best + 2))
        tried = sorted(earned)
        returns = torch.stack([earned[k] for k in tried])
        scores = objective.score(returns).cpu().double().numpy()
        walks = [weights[k] for k in tried]
        return cls(grid[tried], scores, objective.noise(returns), trials, walks)

    @property
    def best_weights(self) -> Tensor:
        return self.weights[self.scores.argmax()]

    @property
    def best(self) -> float:
        return float(self.points[self.scores.argmax()])

    def mean(self, neutral: float, width: float = math.inf, centre: float = 0.0) -> float:
        """The points' mean, weighted by the evidence for each. It jumps less than the best does.

        A point is handicapped for taking less risk than the `neutral` one. `width` and `centre`
        are those of a normal prior.
        """
        risks = np.array([_risk_taken(self.trials, each) for each in self.weights])
        usual = np.interp(neutral, self.points, risks)
        unused = 1 - risks / usual if usual else 0 * risks
        handicaps = (unused / _UNUSED_RISK_PER_ERROR).clip(0, _MOST_HANDICAP)
        handicaps += ((self.points - centre) / width) ** 2 / 2
        return weighted_by_evidence(self.points, self.scores / self.noise - handicaps)

    def curve(self, name: str) -> pd.Series:
        return pd.Series(self.scores, pd.Index(self.points, name=name), name="score")


def weighted_by_evidence(points: np.ndarray, scores: np.ndarray) -> float:
    """The mean of some points, given their scores in standard errors."""
    weights = np.exp(scores - scores.max())
    return float(weights @ points / weights.sum())


def _risk_taken(trials: Trials, weights: Tensor) -> float:
    """The volatility that Σ predicted, or 1 where no cap is to be used up."""
    problems, mandate = trials.problems, trials.problems.mandate
    # Under market impact, a smaller book gains for a reason, and not by luck.
    if mandate.market_impact.in_force or not (
        mandate.can_abstain and problems.caps.isfinite().all()
    ):
        return 1.0
    return math.sqrt(problems.risks.variance(problems.active(weights)).mean().clamp(min=0))


def tune_kappa(trials: Trials, objective: Objective, shape: Tensor | None = None) -> GridSearch:
    """Scores of ξ = κ²·shape, from Markowitz to hardly any bet. The default shape is κI's."""
    problems = trials.problems
    shape = problems.uncertain.to(problems.estimates) if shape is None else shape
    size = float(problems.cancelling_size(shape.where(problems.uncertain, 1)).sqrt().mean()) or 1.0
    if problems.mandate.can_abstain:
        kappas = BOUNDED_KAPPAS * size
    else:
        assets = float(problems.uncertain.sum()) / len(trials)
        kappas = rules.kappa_grid(size / assets**0.5, assets)
    xi = problems.engine.tensor(kappas**2)[:, None, None] * shape
    return GridSearch.of(trials, objective, kappas, xi)
