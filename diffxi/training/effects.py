"""What training learned, in a user's terms."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.errors import quoted
from diffxi.models.refiner import Refiner
from diffxi.models.xi import XiModel
from diffxi.policy.policy import Policy
from diffxi.training.learner import Fit, Learner

_MOVES = np.array([0.3, 1.0, 4.0])  # of a slope, each way, to find its interval
_Z = 1.96
_NOTABLE = 0.15  # a change in an estimate that is worth a sentence


def restraint_in_words(fit: Fit) -> str:
    """The learned portfolios beside Markowitz's, on the training dates."""
    if type(fit.policy.model) is XiModel and not bool(fit.xi.any()):
        return "The training dates show no gain from Ξ, so ξ is 0 and the result is Markowitz's."
    trials, problems = fit.trials, fit.trials.problems
    weights = torch.stack([fit.weights, fit.markowitz])
    # A bet is the distance from the benchmark, from equal weight, or from holding nothing.
    bets = problems.active(weights)
    if problems.region.benchmark is None:
        listed = problems.engine.tensor(problems.listed)
        bets = bets - (problems.mandate.budget or 0) * listed / listed.sum(1, keepdim=True)
    traded = (weights - trials.holdings(weights))[:, 1:]
    sizes = (each.abs().sum((1, 2)).tolist() for each in (bets, traded))
    size, turnover = (ours / theirs if theirs > 1e-9 else 1.0 for ours, theirs in sizes)
    return (
        f"On the training dates its bets are {size:.0%} as large as Markowitz's, and it trades "
        f"{turnover:.0%} as much."
    )


def facts(learner: Learner, policy: Policy) -> dict[str, float]:
    """A row of the table of refits."""
    found, model = {}, policy.model
    if isinstance(model, XiModel) and learner.recipe.candidate != "identity":
        found["restraint"] = model.restraint
        found |= {f"slope: {name}": slope for name, slope in model.named_slopes.items()}
    if isinstance(model, XiModel) and (refiner := model.refiner):
        names = [signal.name for signal in policy.encoding.signals]
        found |= dict(zip([f"blend: {k}" for k in names], refiner.slopes, strict=True))
        found |= {} if names else {"size": refiner.size}
        lives = zip(names or ["estimates"], refiner.half_lives, strict=True)
        found |= {f"half-life: {name}": life for name, life in lives}
        found |= {f"trust: {k.name}": factor for k, factor in refiner.trust_after().items()}
    if learner.recipe.learns_cost_aversion:
        found["cost_aversion"] = policy.mandate.cost_aversion
    if learner.stopping:
        found["stopped_at"] = float(learner.stopping.step)
    if policy.estimators.information_coefficient is not None:
        found["information_coefficient"] = learner.measured_coefficient
    return found


def beyond_xi(learner: Learner, policy: Policy) -> Iterator[str]:
    """A sentence on each part of the policy that was learned beside ξ."""
    if isinstance(policy.model, XiModel) and (refiner := policy.model.refiner):
        yield from _of_refiner(refiner, [signal.name for signal in policy.encoding.signals])
    if stopping := learner.stopping:
        yield (
            f"Training stopped after {stopping.step} of {learner.recipe.steps} steps, a number "
            f"chosen on {stopping.trials} dates that it kept back."
        )
    if learner.recipe.learns_cost_aversion:
        yield f"The optimiser charges {policy.mandate.cost_aversion:.2f} times the trading costs."
    if learner.recipe.scales_risk and policy.scale > 1:
        yield (
            f"Its risk has lately been {math.sqrt(policy.scale):.2f} times what Σ predicted, so "
            "it aims that far below the cap."
        )


def _of_refiner(refiner: Refiner, signals: list[str]) -> Iterator[str]:
    def smoothing(half_life: float) -> str:
        if half_life < 0.35:
            return "hardly smoothed"
        return f"smoothed with a half-life of {half_life:.2g} rebalances"

    if not signals:
        yield (
            f"The estimates are {smoothing(refiner.half_lives[0])}, and their differences are "
            f"taken at {refiner.size:.0%} of face value."
        )
    for name, slope, half_life in zip(signals, refiner.slopes, refiner.half_lives, strict=False):
        yield (
            f"The signal {quoted([name])} is {smoothing(half_life)}, and one standard deviation "
            f"of it is worth {1e4 * slope:+.3g} basis points a period."
        )
    for feature, factor in refiner.trust_after().items():
        if abs(factor - 1) > _NOTABLE:
            yield (
                f"On {quoted([feature.name])} {feature.step[0]}, an asset's estimate counts "
                f"{factor:.2f} times as much."
            )


@torch.no_grad()
def feature_effects(learner: Learner, fit: Fit) -> pd.DataFrame | None:
    """The `factor` on an asset's ξ of a `change` in each feature, with a 95% interval.

    A factor above 1 means less trust. The interval holds the slopes that the trials cannot tell
    from the fitted `slope`, with the other parameters as they are. None for a user's own model.
    """
    model, start, objective = fit.policy.model, learner.trainable.model, learner.objective
    if not (isinstance(model, XiModel) and isinstance(start, XiModel) and model.features):
        return None
    slopes, noise, engine = np.array(model.slopes.tolist()), learner.loss.noise, fit.policy.engine

    def earned(others: np.ndarray) -> Tensor:
        if not model.restraint:  # so that no slope changes a portfolio
            return fit.trials.earned(fit.weights.expand(len(others), -1, -1), objective.pays_costs)
        models = (engine.module(model.with_parameters(slopes=each)) for each in others)
        xi = torch.stack([each(learner.inputs).xi for each in models])
        weights = fit.trials.walk(xi * learner.inputs.uncertain)
        return fit.trials.earned(weights, objective.pays_costs)

    def evidence_against(move: float, offset: float, width: float, theirs: Tensor) -> float:
        """How unlikely it is that the true slope is `move` away, as a z-score.

        It is the loss of score over its standard error. The prior counts as one more noisy
        observation, so trials that are silent leave it its whole width.
        """
        pair = torch.stack([ours, theirs])
        scores, error = objective.score(pair) / noise, objective.noise(pair) / noise
        from_prior = move * (move + 2 * offset) / width**2
        return (float(scores[0] - scores[1]) + from_prior) / math.hypot(error, move / width)

    ours, rows, moves = earned(slopes[None])[0], {}, np.r_[-_MOVES, _MOVES]
    for place, feature in enumerate(model.features):
        others = slopes + np.outer(moves, np.arange(len(slopes)) == place)
        offset = slopes[place] - float(start.slopes[place])
        evidence = [
            evidence_against(move, offset, feature.prior_width, theirs)
            for move, theirs in zip(moves, earned(others), strict=True)
        ]
        below, above = map(_reach, np.split(np.array(evidence), 2))
        change, step = feature.step
        factors = np.exp(step * (slopes[place] + np.array([0, -below, above])))
        rows[feature.name] = change, *factors.tolist(), float(slopes[place])
    columns = ["change", "factor", "low", "high", "slope"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("feature")


def _reach(evidence: np.ndarray) -> float:
    """The move at which the evidence against it becomes significant."""
    return float(np.interp(_Z, np.maximum.accumulate(np.r_[0, evidence]), np.r_[0, _MOVES]))
