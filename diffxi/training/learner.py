"""Fitting a policy to a panel: a level from a grid, then descent through the layer."""

import math
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.data.panel import Panel
from diffxi.models import features, rules
from diffxi.models.features import Feature
from diffxi.models.xi import XiModel, cancelling_size
from diffxi.policy.policy import Policy
from diffxi.training.descent import Descent
from diffxi.training.loss import Loss, Prior
from diffxi.training.objectives import Objective
from diffxi.training.trials import Trials

# The levels that are tried, where the restraint is their sigmoid and where it is their exponential.
BOUNDED_LEVELS, OPEN_LEVELS = np.arange(-3.0, 5), np.arange(-4.0, 3)
AVERSIONS = np.array([0.25, 1, 4, 16])
# The values of κ where a portfolio can abstain, as shares of the typical one at which it does.
BOUNDED_KAPPAS = np.array([0, 0.05, 0.1, 0.2, 0.3, 0.45, 0.6, 0.75, 0.9, 1.1, 1.4])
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
        self._size = float(cancelling_size(problems.signals).sqrt().mean()) or 1.0
        self._policy = replace(policy, model=self._untrained_model())

    def fit(self) -> Policy:
        return self.policy(self.descent().finish())

    def descent(self) -> Descent:
        """The descent, from a start that the grids give. κI has only its grid, and no step."""
        recipe, model, tensor = self.recipe, self._policy.model, self._policy.engine.tensor
        start = model.coefficients.detach().numpy().copy()
        widths = [LEVEL_WIDTH]
        widths += [
            RETURN_SLOPE_WIDTH if name in features.OF_RETURNS else SLOPE_WIDTH
            for name in model.slopes
        ]
        widths += [OFFSET_WIDTH] * len(model.assets)
        levels = BOUNDED_LEVELS if model.bounded else OPEN_LEVELS
        start[0], aversion = levels.mean(), None
        if recipe.learns_cost_aversion:
            xi = self._xi(start[None]).expand(len(AVERSIONS), -1, -1)
            logarithm, _ = self._weighed(np.log(AVERSIONS), xi, tensor(AVERSIONS)[:, None, None])
            start, aversion = np.r_[start, logarithm], tensor(math.exp(logarithm))
            widths.append(AVERSION_WIDTH)
        if recipe.candidate == "identity":
            return Descent(tensor(start), lambda parameters, _: parameters.sum(), 0, 0.0)
        grid = np.c_[levels, np.tile(start[1:], (len(levels), 1))]
        start[0], noise = self._weighed(levels, self._xi(grid), aversion)
        holdings = None
        if self._policy.mandate.links_dates:
            holdings = self.trials.holdings(self.trials.walk(self._xi(start[None]), aversion)[0])
        loss = Loss(
            self.trials.shrunk() if model.assets else self.trials,
            model,
            self.objective,
            Prior(tensor(start), tensor(widths)),
            noise=noise,
            holdings=holdings,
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
        if self.recipe.candidate == "identity":
            return replace(policy, model=XiModel.identity(best(self.kappa_curve(policy))))
        return replace(policy, model=policy.model.with_coefficients(parameters[:count]))

    def trials_under(self, policy: Policy) -> Trials:
        """The trials, with the aversion to costs that the policy has learned."""
        return replace(self.trials, problems=replace(self.trials.problems, mandate=policy.mandate))

    def kappa_curve(self, policy: Policy, shape: Tensor | None = None) -> pd.Series:
        """The score of ξ = κ²·shape for each κ of a grid, under the policy's mandate."""
        trials = self.trials_under(policy)
        signals = trials.problems.signals
        if policy.mandate.can_abstain:
            ones = torch.ones_like(signals.estimates)
            uneven = ones if shape is None else shape.where(signals.uncertain, 1)
            kappas = BOUNDED_KAPPAS * float(cancelling_size(signals, uneven).sqrt().mean())
        else:
            assets = float(signals.uncertain.sum()) / len(trials)
            kappas = rules.kappa_grid(self._size / math.sqrt(assets), assets)
        xi = policy.engine.tensor(kappas**2)[:, None, None] * (
            signals.uncertain if shape is None else shape
        )
        scores = self.objective.score(trials.earned(trials.walk(xi), self.objective.pays_costs))
        return pd.Series(scores.tolist(), pd.Index(kappas, name="kappa"), name="score")

    def _untrained_model(self) -> XiModel:
        candidate, problems = self.recipe.candidate, self.trials.problems
        uncertain = problems.signals.uncertain.cpu().numpy()
        fitted = (
            Feature.fitted(name, np.where(uncertain, values, np.nan))
            for name, values in problems.signals.features.items()
        )
        usable = [feature for feature in fitted if feature]
        assets = list(compress(problems.assets, uncertain.sum(0))) if candidate == "free" else []
        slopes = [PRIOR_SLOPES.get(feature.name, 0.0) for feature in usable]
        return XiModel(
            usable,
            assets,
            None if candidate == "auto" else self._size,
            problems.mandate.can_abstain,
            np.r_[0, slopes, np.zeros(len(assets))],
        )

    @torch.no_grad()
    def _xi(self, parameters: np.ndarray) -> Tensor:
        model, problems = self._policy.model, self.trials.problems
        coefficients = problems.engine.tensor(parameters[:, None, : len(model.coefficients)])
        return model(problems.signals, coefficients)

    def _weighed(
        self, grid: np.ndarray, xi: Tensor, aversion: Tensor | None
    ) -> tuple[float, float]:
        """The grid's mean, weighted by the evidence for each point, and the noise in that evidence.

        Unlike the best point, this moves little when the trials change a little.
        """
        earned = self.trials.earned(self.trials.walk(xi, aversion), self.objective.pays_costs)
        noise = self.objective.noise(earned)
        weights = (self.objective.score(earned) / noise).softmax(0)
        return float(weights.cpu().double().numpy() @ grid), noise


def best(curve: pd.Series) -> float:
    return float(curve.index[int(curve.fillna(-np.inf).argmax())])


def _feature_names(candidate: str, panel: Panel) -> list[str]:
    if candidate != "auto":
        return _NAMED_FEATURES.get(candidate, [])
    # The variance of a trailing mean only repeats that of the returns.
    repeats = features.FORECAST_VARIANCE if panel.forecasts is None else None
    return [*(name for name in features.BUILT_IN if name != repeats), *panel.features]
