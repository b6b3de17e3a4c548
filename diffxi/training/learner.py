"""Fitting a policy to a panel: a level from a grid, then descent through the layer."""

import math
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from diffxi.data.panel import Panel
from diffxi.models import features
from diffxi.models.features import Feature
from diffxi.models.xi import XiModel, cancelling_size
from diffxi.policy.policy import Policy
from diffxi.training.descent import Descent
from diffxi.training.grids import GridSearch, tune_kappa
from diffxi.training.loss import Loss, Prior
from diffxi.training.objectives import Objective
from diffxi.training.reliability import reliability_slopes
from diffxi.training.trials import Trials

# The levels that are tried, where the restraint is their sigmoid and where it is their exponential.
BOUNDED_LEVELS, OPEN_LEVELS = np.arange(-3.0, 5), np.arange(-4.0, 3)
AVERSIONS, STEEPNESSES = np.array([0.25, 1, 4, 16]), np.array([1.0, 2, 4])
# Before any evidence ξ follows volatility. The widths are standard deviations.
PRIOR_SLOPES = {features.RETURN_VARIANCE: 0.5}
LEVEL_WIDTH, OFFSET_WIDTH, AVERSION_WIDTH = 0.7, 2.0, 1.0
# Features of the returns are expected to matter less than those that may speak of the forecasts.
RETURN_SLOPE_WIDTH, SLOPE_WIDTH = 0.7, 2.0
LEAST_COEFFICIENT = 0.005  # scores are never turned upside down, nor set to nothing
_NAMED_FEATURES = {
    "return-variance": [features.RETURN_VARIANCE],
    "estimate-variance": [features.FORECAST_VARIANCE],
}


@dataclass(frozen=True)
class Recipe:
    objective: Objective
    candidate: str = "auto"
    steps: int = 20
    learning_rate: float = 0.3
    batch_size: int = 1024
    seed: int = 0
    learns_cost_aversion: bool = False


class Learner:
    """The trials of a panel, and the model that the recipe would fit to them."""

    def __init__(self, policy: Policy, panel: Panel, recipe: Recipe) -> None:
        self.recipe, self.measured_coefficient = recipe, math.nan
        self.trials = Trials.of(policy, panel, _feature_names(recipe.candidate, panel))
        if (coefficient := policy.estimators.information_coefficient) is not None:
            periods = len(panel) / policy.rebalances(panel, len(panel)).sum()
            self.measured_coefficient = (
                coefficient * self.trials.information_coefficient() / periods
            )
            used = max(self.measured_coefficient, LEAST_COEFFICIENT)
            self.trials = self.trials.scaled(used / coefficient)
            policy = replace(
                policy, estimators=replace(policy.estimators, information_coefficient=used)
            )
        problems = self.trials.problems
        self.objective = recipe.objective.under(float(problems.caps.mean()), panel.periods_per_year)
        self._policy = replace(policy, model=self._untrained_model())

    def descent(self) -> Descent:
        """The descent, from a start that the grids give. κI has only its grid, and no step."""
        recipe, model, tensor = self.recipe, self._policy.model, self._policy.engine.tensor
        start, guess = model.coefficients.detach().numpy().copy(), self._regression_slopes()
        widths = [
            LEVEL_WIDTH,
            *map(_slope_width, model.slopes),
            *[OFFSET_WIDTH] * len(model.assets),
        ]
        levels = BOUNDED_LEVELS if model.bounded else OPEN_LEVELS
        start[0], aversions = levels.mean(), None
        if guess.any():
            # To shut a poor forecast out takes a steeper ξ than to shrink it, and the gradient is
            # too rough to find how much steeper.
            xi = self._xi(start + np.outer(STEEPNESSES, guess))
            start += guess * math.exp(
                GridSearch.of(self.trials, self.objective, np.log(STEEPNESSES), xi).mean
            )
        if recipe.learns_cost_aversion:
            xi, each = self._xi(start[None]).expand(len(AVERSIONS), -1, -1), tensor(AVERSIONS)
            found = GridSearch.of(
                self.trials, self.objective, np.log(AVERSIONS), xi, each[:, None, None]
            )
            start, widths = np.r_[start, found.mean], [*widths, AVERSION_WIDTH]
            aversions = tensor(np.full((len(levels), 1, 1), math.exp(found.mean)))
        if recipe.candidate == "identity":
            start[0] = 0
            kappa = self.tuned_identity(self.policy(tensor(start))).best
            self._policy = replace(self._policy, model=XiModel.identity(kappa))
            return Descent(tensor(start), lambda parameters, _: parameters.sum(), 0, 0.0)
        grid = np.c_[levels, np.tile(start[1:], (len(levels), 1))]
        found = GridSearch.of(self.trials, self.objective, levels, self._xi(grid), aversions)
        start[0], linked = found.mean, self._policy.mandate.links_dates
        loss = Loss(
            self.trials.shrunk() if model.assets else self.trials,
            model,
            self.objective,
            Prior(tensor(start), tensor(widths)),
            noise=found.noise,
            holdings=self.trials.holdings(found.best_weights) if linked else None,
            batch_size=recipe.batch_size,
            seed=recipe.seed,
        )
        return Descent(tensor(start), loss, recipe.steps, recipe.learning_rate)

    def policy(self, parameters: Tensor) -> Policy:
        """The policy that the descent's parameters stand for."""
        policy, count = self._policy, len(self._policy.model.coefficients)
        if self.recipe.learns_cost_aversion:
            mandate = policy.mandate.with_cost_aversion(math.exp(parameters[count]))
            policy = replace(policy, mandate=mandate)
        return replace(policy, model=policy.model.with_coefficients(parameters[:count]))

    def trials_under(self, policy: Policy) -> Trials:
        """The trials, with the aversion to costs that the policy has learned."""
        return replace(self.trials, problems=replace(self.trials.problems, mandate=policy.mandate))

    def tuned_identity(self, policy: Policy) -> GridSearch:
        return tune_kappa(self.trials_under(policy), self.objective)

    def _untrained_model(self) -> XiModel:
        candidate, problems = self.recipe.candidate, self.trials.problems
        uncertain = problems.signals.uncertain.cpu().numpy()
        fitted = (
            Feature.fitted(name, np.where(uncertain, values, np.nan))
            for name, values in problems.signals.features.items()
        )
        usable = [feature for feature in fitted if feature]
        assets = list(compress(problems.assets, uncertain.sum(0))) if candidate == "free" else []
        size = float(cancelling_size(problems.signals).sqrt().mean()) or 1.0
        slopes = [PRIOR_SLOPES.get(feature.name, 0.0) for feature in usable]
        return XiModel(
            usable,
            assets,
            None if candidate == "auto" else size,
            problems.mandate.can_abstain,
            np.r_[0, slopes, np.zeros(len(assets))],
        )

    def _regression_slopes(self) -> np.ndarray:
        """Coefficients that are zero but for the features that may speak of the forecasts."""
        model, signals = self._policy.model, self.trials.problems.signals
        guess = np.zeros(len(model.coefficients))
        places = [k for k, name in enumerate(model.slopes) if name not in features.OF_RETURNS]
        if places:
            counted = signals.uncertain.cpu().numpy()
            estimates, outcomes = (each[counted] for each in self.trials.cross_sections())
            design = model.design(signals).cpu().double().numpy()[counted][:, places]
            guess[np.add(places, 1)] = reliability_slopes(estimates, outcomes, design, SLOPE_WIDTH)
        return guess

    @torch.no_grad()
    def _xi(self, parameters: np.ndarray) -> Tensor:
        model, problems = self._policy.model, self.trials.problems
        coefficients = problems.engine.tensor(parameters[:, None, : len(model.coefficients)])
        return model(problems.signals, coefficients)


def _slope_width(name: str) -> float:
    return RETURN_SLOPE_WIDTH if name in features.OF_RETURNS else SLOPE_WIDTH


def _feature_names(candidate: str, panel: Panel) -> list[str]:
    if candidate != "auto":
        return _NAMED_FEATURES.get(candidate, [])
    # The variance of a trailing mean only repeats that of the returns.
    repeats = features.FORECAST_VARIANCE if panel.forecasts is None else None
    return [*(name for name in features.BUILT_IN if name != repeats), *panel.features]
