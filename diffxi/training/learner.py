"""Fitting a policy to a panel: settle the model's inputs, find a start, and descend from it."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from diffxi.data.panel import Panel
from diffxi.models import features
from diffxi.models.causality import require_causal
from diffxi.models.encoding import Encoding, Observations
from diffxi.models.features import Feature
from diffxi.models.xi import XiModel
from diffxi.policy.policy import Policy
from diffxi.policy.risk_scale import RiskRecord, standardised_returns
from diffxi.progress import Progress, silent
from diffxi.training import regression
from diffxi.training.descent import Descent, OwnDescent
from diffxi.training.loss import Loss
from diffxi.training.parameters import Trainable
from diffxi.training.recipe import Recipe
from diffxi.training.starts import FEW_PARAMETERS, Starts
from diffxi.training.stopping import Stopping, early_stopping, validation_trials
from diffxi.training.trials import WARM_UP, Trials, trial_rows, warm_up_stakes

LEAST_COEFFICIENT = 0.005  # scores are never turned upside down, nor set to nothing
LEAST_GAIN = 0.5  # over Markowitz, in standard errors, without which ξ is zero
DIVERSIFYING_RESTRAINT = 0.15  # from which ξ spreads a fully invested book over more names
OWN_RATE = 0.05  # Adam's, for a user's model of few parameters
_NAMED_FEATURES = {
    "return-variance": [features.RETURN_VARIANCE],
    "estimate-variance": [features.FORECAST_VARIANCE],
}


@dataclass(frozen=True)
class Fit:
    policy: Policy
    trials: Trials  # with the policy's own estimates and aversion to costs
    xi: Tensor  # (R, n), on those trials
    weights: Tensor  # (R, n), by the true walk
    markowitz: Tensor  # (R, n): the weights with no ξ
    refines: bool  # whether the model gives its own estimates


class Learner:
    """The trials of a panel, and the descent that fits the recipe's model to them.

    Attributes:
        stopping: What the dates that were kept back said of the descent's length, if any were.
    """

    descent: Descent

    def __init__(
        self, policy: Policy, panel: Panel, recipe: Recipe, progress: Progress = silent
    ) -> None:
        self.recipe, self.measured_coefficient, self._panel = recipe, math.nan, panel
        trials, observed = Trials.of(policy, panel, _feature_names(recipe, panel))
        if (coefficient := policy.estimators.information_coefficient) is not None:
            periods = len(panel) / policy.rebalances(panel, len(panel)).sum()
            self.measured_coefficient = coefficient * trials.information_coefficient() / periods
            used = max(self.measured_coefficient, LEAST_COEFFICIENT)
            observed = replace(observed, estimates=used / coefficient * observed.estimates)
            estimators = replace(policy.estimators, information_coefficient=used)
            policy = replace(policy, estimators=estimators)
        trials = trials.on(trials.problems.scaled(policy.scale))
        if recipe.scales_risk:
            trials = replace(trials, stakes=policy.engine.tensor(warm_up_stakes(policy, panel)))
        cap = float(trials.problems.caps.mean())
        self.objective = recipe.objective.for_cap(cap, panel.periods_per_year)
        self.stopping: Stopping | None = None
        if kept := validation_trials(len(trials), recipe.validation_share):
            self._prepare(policy, trials, observed, len(trials) - kept)
            if self.descent.steps:
                self.stopping = early_stopping(
                    self.descent, self.loss, self._earned, kept, progress
                )
        self._prepare(policy, trials, observed, len(trials))
        if self.stopping:
            self.descent = self.descent.stopped_at(self.stopping.step)

    def _prepare(self, policy: Policy, trials: Trials, observed: Observations, seen: int) -> None:
        """Settle the encoding, the start and the descent, from the first `seen` trials alone."""
        recipe, panel, tensor = self.recipe, self._panel, policy.engine.tensor
        encoding = _encoding(recipe, panel, observed[:seen], trials[:seen])
        self._policy, self.observed = replace(policy, encoding=encoding), encoding.blended(observed)
        self.trials = trials.on(trials.problems.with_terms(tensor(self.observed.estimates)))
        self.inputs = encoding.inputs(self.observed, tensor)
        trials, inputs = self.trials[:seen], self.inputs[:seen]
        starts = Starts(trials, inputs, self.objective, recipe, panel.periods_per_year or 12)
        start = (
            starts.of_built_in(encoding) if recipe.model is None else starts.of_own(recipe.model)
        )
        # Only beside a refiner, which sizes the bets, does descent improve on the grid's aversion.
        descends_aversion = recipe.refines_estimates and self.objective.pays_costs
        self._aversion = start.aversion
        self.trainable = Trainable(
            start.model, policy.engine, start.aversion if descends_aversion else None
        )
        trials = trials.on(trials.problems.with_terms(aversion=start.aversion))
        self.loss = Loss(
            trials.shrunk() if recipe.candidate == "free" else trials,
            inputs,
            self.trainable,
            self.objective,
            noise=start.noise,
            holdings=start.holdings,
            batch_size=recipe.batch_size,
            seed=recipe.seed,
            luck=start.luck,
        )
        self.descent = self._descent()

    def _descent(self) -> Descent:
        recipe, start = self.recipe, self.trainable.start
        # κI has only its grid.
        steps = recipe.steps if recipe.candidate != "identity" and len(start) else 0
        # Adam moves every parameter by about its rate, so many together need a lower one.
        rate = recipe.learning_rate or OWN_RATE / max(len(start) / FEW_PARAMETERS, 1) ** 0.5
        if recipe.model is None:
            # Under a steep ξ, one date's gradient can throw Adam far from a good start.
            return Descent(start, self.loss, steps, rate, judge=self.loss.exactly)
        if recipe.optimizer is None or not steps:
            return Descent(start, self.loss, steps, rate)
        shapes = list(self.trainable.shapes.values())
        return OwnDescent(start, self.loss, steps, rate, optimizer=recipe.optimizer, shapes=shapes)

    def _earned(self, parameters: Tensor) -> Tensor:
        """The returns (R,) of all the trials, whichever of them the descent has seen."""
        charged = self.trials.on(self.trials.problems.with_terms(aversion=self._aversion))
        return self.loss.earned(parameters, charged, self.inputs)

    def fitted(self, parameters: Tensor) -> Fit:
        """The policy that the descent's parameters stand for, with no ξ if that gains nothing."""
        policy = replace(self._policy, model=self.trainable.fitted(parameters))
        if type(policy.model) is not XiModel:
            # Again, since a weight that starts at zero can hide a look ahead.
            require_causal(policy.engine.module(policy.model), self.inputs)
        if (aversion := self.trainable.aversion(parameters) or self._aversion) is not None:
            policy = replace(policy, mandate=policy.mandate.replace(cost_aversion=aversion))
        problems, xi = policy.decided(
            self.trials.problems.with_terms(None, aversion), self.observed
        )
        refines = problems.estimates is not self.trials.problems.estimates
        trials = self.trials.on(problems)
        weights, markowitz = trials.walk(torch.stack([xi, 0 * xi]))
        fit = Fit(policy, trials, xi, weights, markowitz, refines)
        model, has_own_grid = policy.model, self.recipe.candidate == "identity"
        if type(model) is XiModel and not has_own_grid and not self._keeps_xi(fit, model.restraint):
            policy = replace(policy, model=model.without_restraint())
            fit = replace(fit, policy=policy, xi=0 * xi, weights=markowitz)
        return replace(fit, policy=self._with_record(fit)) if self.recipe.scales_risk else fit

    def _keeps_xi(self, fit: Fit, restraint: float) -> bool:
        """Whether ξ leads Markowitz on the training dates by more than chance would often give.

        A book that must stay invested is different. Markowitz puts it in a few names, so a
        restraint that is large enough to spread it is kept unless it trails by twice that.
        """
        weights = torch.stack([fit.weights, fit.markowitz])
        returns = fit.trials.earned(weights, self.objective.pays_costs)
        ours, theirs = self.objective.score(returns).tolist()
        # A tiny restraint's lead has a tiny error, and would pass as often as not.
        margin = LEAST_GAIN * max(self.objective.noise(returns), self.loss.noise / 2)
        diversifies = not fit.policy.mandate.can_abstain and restraint > DIVERSIFYING_RESTRAINT
        return ours - theirs > (-2 * margin if diversifies else margin)

    def _with_record(self, fit: Fit) -> Policy:
        """The policy with a record of its risk, from the later trials alone.

        An early trial's Σ rests on a short past, and understates risk far more than any that the
        policy will trade on.
        """
        panel, problems = self._panel, fit.trials.problems
        periods = fit.trials.periods.cpu().numpy().astype(int)
        in_force = np.repeat(np.arange(len(periods)), periods)
        starts = trial_rows(fit.policy, panel)
        rows = np.concatenate([np.arange(*ends) for ends in np.c_[starts, starts + periods]])
        later = slice(int(WARM_UP * len(rows)), None)
        returns = panel.returns[rows[later]][:, panel.columns(problems.assets)]
        z = standardised_returns(problems, fit.weights, returns, in_force[later])
        record = RiskRecord.of(z, panel.periods_per_year)
        record = record.holding(problems.assets, fit.weights[-1], fit.trials.outcomes[-1])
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
