"""What training learned, in a user's terms: how far it restrains, and what each feature does."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.policy.policy import Policy
from diffxi.training.loss import Loss
from diffxi.training.trials import Trials

_MOVES = np.array([0.3, 1.0, 4.0])  # of a slope, each way, to find its interval
_Z = 1.96


@dataclass(frozen=True)
class Restraint:
    """The learned portfolios as shares of Markowitz's, on the training dates."""

    bets: float  # the distance from the benchmark, from equal weight, or from holding nothing
    turnover: float

    @classmethod
    def of(cls, policy: Policy, trials: Trials) -> "Restraint":
        problems = trials.problems
        xi = policy.xi(problems)
        weights = trials.walk(torch.stack([xi, 0 * xi]))
        bets = problems.active(weights)
        if problems.region.benchmark is None:
            listed = problems.engine.tensor(problems.listed)
            bets = bets - (policy.mandate.budget or 0) * listed / listed.sum(1, keepdim=True)
        traded = (weights - trials.holdings(weights))[:, 1:]
        sizes = (each.abs().sum((1, 2)).tolist() for each in (bets, traded))
        return cls(*(ours / theirs if theirs > 1e-9 else 1.0 for ours, theirs in sizes))

    def __str__(self) -> str:
        return (
            f"On the training dates its bets are {self.bets:.0%} as large as Markowitz's, and it "
            f"trades {self.turnover:.0%} as much."
        )


@torch.no_grad()
def feature_effects(policy: Policy, loss: Loss) -> pd.DataFrame:
    """By feature: the `factor` on an asset's ξ of a `change`, with a 95% interval.

    A factor above 1 means less trust. The interval holds the slopes that the trials cannot tell
    from the fitted `slope`, with the other coefficients as they are.
    """
    model, problems = policy.model, loss.trials.problems
    trials = replace(loss.trials, problems=replace(problems, mandate=policy.mandate))
    design = model.design(problems.signals)
    fitted = model.coefficients.to(design)

    def earned(coefficients: Tensor) -> Tensor:
        weights = trials.walk(model(problems.signals, coefficients[:, None], design))
        return trials.earned(weights, loss.objective.pays_costs)

    ours, rows = earned(fitted[None])[0], {}
    for place, feature in enumerate(model.features, 1):
        slope, moves = float(fitted[place]), np.r_[-_MOVES, _MOVES]
        others = fitted.repeat(len(moves), 1)
        others[:, place] += problems.engine.tensor(moves)
        evidence = [
            _evidence_against(loss, place, slope, move, ours, theirs)
            for move, theirs in zip(moves, earned(others), strict=True)
        ]
        below, above = map(_reach, np.split(np.array(evidence), 2))
        step = math.log(2) / feature.spread if feature.logged else 1.0
        factors = np.exp(step * (slope + np.array([0, -below, above])))
        change = "doubling" if feature.logged else f"rising by {feature.spread:.3g}"
        rows[feature.name] = change, *factors.tolist(), slope
    columns = ["change", "factor", "low", "high", "slope"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("feature")


def _evidence_against(
    loss: Loss, place: int, slope: float, move: float, ours: Tensor, theirs: Tensor
) -> float:
    """How unlikely it is that the true slope is `move` away, as a z-score.

    It is the loss of score over its standard error. The prior counts as one more noisy
    observation, so trials that are silent leave it its whole width.
    """
    mean, width = float(loss.prior.mean[place]), float(loss.prior.width[place])
    pair = torch.stack([ours, theirs])
    scores, error = loss.objective.score(pair) / loss.noise, loss.objective.noise(pair) / loss.noise
    from_prior = move * (move + 2 * (slope - mean)) / width**2
    return (float(scores[0] - scores[1]) + from_prior) / math.hypot(error, move / width)


def _reach(evidence: np.ndarray) -> float:
    """The move at which the evidence against it becomes significant."""
    return float(np.interp(_Z, np.maximum.accumulate(np.r_[0, evidence]), np.r_[0, _MOVES]))
