"""Fitting a policy to a panel: settle the model's inputs, find a start, and descend from it."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from torch import Tensor

from diffxi.data.panel import Panel
from diffxi.models import features
from diffxi.models.causality import require_causal
from diffxi.models.encoding import Encoding, Observations
from diffxi.models.features import Feature
from diffxi.models.xi import XiModel
from diffxi.policy.policy import Policy
from diffxi.policy.risk_scale import RiskRecord
from diffxi.training import regression
from diffxi.training.descent import Descent
from diffxi.training.loss import Loss
from diffxi.training.parameters import Trainable
from diffxi.training.recipe import Recipe
from diffxi.training.starts import Starts
from diffxi.training.trials import Trials, trial_rows

LEAST_COEFFICIENT = 0.005  # scores are never turned upside down, nor set to nothing
_NAMED_FEATURES = {
    "return-variance": [features.RETURN_VARIANCE],
    "estimate-variance": [features.FORECAST_VARIANCE],
}


@dataclass(frozen=True)
class Fit:
    policy: Policy
    trials: Trials  # with the policy's own estimates and aversion to costs
    xi: Tensor  # (R, n), on those trials
    refines: bool  # whether the model gives its own estimates

    @cached_property
    def weights(self) -> Tensor:
        """(R, n), by the true walk."""
        return self.trials.walk(self.xi[None])[0]


class Learner:
    """The trials of a panel, and the descent that fits the recipe's model to them."""

    def __init__(self, policy: Policy, panel: Panel, recipe: Recipe) -> None:
        self.recipe, self.measured_coefficient, self._panel = recipe, math.nan, panel
        trials, observed = Trials.of(policy, panel, _feature_names(recipe, panel))
        if (coefficient := policy.estimators.information_coefficient) is not None:
            periods = len(panel) / policy.rebalances(panel, len(panel)).sum()
            self.measured_coefficient = coefficient * trials.information_coefficient() / periods
            used = max(self.measured_coefficient, LEAST_COEFFICIENT)
            observed = replace(observed, estimates=used / coefficient * observed.estimates)
            estimators = replace(policy.estimators, information_coefficient=used)
            policy = replace(policy, estimators=estimators)
        encoding, tensor = _encoding(recipe, panel, observed, trials), policy.engine.tensor
        self._policy, self.observed = replace(policy, encoding=encoding), encoding.blended(observed)
        problems = trials.problems.having(tensor(self.observed.estimates)).scaled(policy.scale)
        self.trials, self.inputs = trials.on(problems), encoding.inputs(self.observed, tensor)
        self.objective = recipe.objective.under(float(problems.caps.mean()), panel.periods_per_year)
        starts = Starts(self.trials, self.inputs, self.objective, recipe)
        start = (
            starts.of_built_in(encoding) if recipe.model is None else starts.of_own(recipe.model)
        )
        self.trainable = Trainable(start.model, policy.engine, start.aversion)
        loss = Loss(
            self.trials.shrunk() if recipe.candidate == "free" else self.trials,
            self.inputs,
            self.trainable,
            self.objective,
            noise=start.noise,
            holdings=start.holdings,
            batch_size=recipe.batch_size,
            seed=recipe.seed,
            luck=start.luck,
        )
        # κI has only its grid.
        steps = recipe.steps if recipe.candidate != "identity" and len(self.trainable.start) else 0
        self.loss, self.descent = (
            loss,
            Descent(self.trainable.start, loss, steps, recipe.learning_rate),
        )

    def fitted(self, parameters: Tensor) -> Fit:
        """The policy that the descent's parameters stand for."""
        policy = replace(self._policy, model=self.trainable.fitted(parameters))
        if type(policy.model) is not XiModel:
            # Again, since a weight that starts at zero can hide a look ahead.
            require_causal(policy.engine.module(policy.model), self.inputs)
        if (aversion := self.trainable.aversion(parameters)) is not None:
            policy = replace(policy, mandate=policy.mandate.with_cost_aversion(aversion))
        problems, xi = policy.decided(self.trials.problems.having(None, aversion), self.observed)
        refines = problems.estimates is not self.trials.problems.estimates
        fit = Fit(policy, self.trials.on(problems), xi, refines)
        return replace(fit, policy=self._with_record(fit)) if self.recipe.scales_risk else fit

    def _with_record(self, fit: Fit) -> Policy:
        panel, problems = self._panel, fit.trials.problems
        periods = fit.trials.periods.cpu().numpy().astype(int)
        in_force = np.repeat(np.arange(len(periods)), periods)
        starts = trial_rows(fit.policy, panel)
        rows = np.concatenate([np.arange(*ends) for ends in np.c_[starts, starts + periods]])
        returns = panel.returns[rows][:, panel.columns(problems.assets)]
        record = RiskRecord().after(
            problems, fit.weights, returns, in_force, panel.periods_per_year
        )
        return replace(fit.policy, risk_scale=record)


def _feature_names(recipe: Recipe, panel: Panel) -> list[str]:
    if recipe.candidate != "auto":
        return _NAMED_FEATURES.get(recipe.candidate, [])
    # The variance of a trailing mean only repeats that of the returns, and signals have none.
    is_idle = recipe.model is None and (panel.forecasts is None or panel.signals)
    idle = features.FORECAST_VARIANCE if is_idle else None
    return [*(name for name in features.BUILT_IN if name != idle), *panel.features]


def _encoding(recipe: Recipe, panel: Panel, observed: Observations, trials: Trials) -> Encoding:
    """A user's model gets every asset and every feature, so that its shapes are always the same."""
    is_own = recipe.model is not None
    found = {k: Feature.fitted(k, observed.of_uncertain(x)) for k, x in observed.features.items()}
    usable = [each or Feature(name, False) for name, each in found.items() if each or is_own]
    signals = tuple(
        Feature.fitted(name, observed.of_uncertain(values), logged=False) or Feature(name, False)
        for name, values in observed.signals.items()
    )
    blend = regression.blend(trials, observed.standardised(signals, observed.signals))
    return Encoding(tuple(usable), signals, blend, tuple(panel.assets) if is_own else ())
