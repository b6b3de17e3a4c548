"""Where descent begins, and the size of the noise in the score by which its steps are weighed."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
import torch
from scipy.special import expit, logit
from torch import Tensor, nn

from diffxi.models import features
from diffxi.models.causality import require_causal
from diffxi.models.encoding import Encoding
from diffxi.models.interface import ModelInputs, outputs_of
from diffxi.models.refiner import Refiner
from diffxi.models.xi import XiModel
from diffxi.policy.policy import with_outputs
from diffxi.training import distributed, regression
from diffxi.training.descent import seeded
from diffxi.training.grids import GridSearch, tune_kappa, weighted_by_evidence
from diffxi.training.objectives import Objective
from diffxi.training.recipe import Recipe
from diffxi.training.trials import Trials

# The levels that are tried, where the restraint is their sigmoid and where it is their exponential.
BOUNDED_LEVELS, OPEN_LEVELS = np.r_[-np.inf, -3.0:4], np.r_[-np.inf, -4.0:3]
MODEST_LEVEL, LEAST_LEVEL = -2.0, -4.0  # where the aversion is chosen, and where descent can start
# Forecasts do less well after training than in it, so the prior favours some extra aversion.
USUAL_AVERSION, AVERSION_WIDTH, MOST_AVERSION = 1.5, 0.7, 16.0
# The multiples of a regression's slopes that are tried, each at these levels and on so many dates.
STEEPNESSES, STEEPNESS_LEVELS, STEEPNESS_DATES = np.geomspace(1, 6, 5), (-2.5, -1.25, 0.0), 32
AS_GOOD = 0.005  # a share of the expected return that counts as one standard error among those
# A refiner's steps compare policies that are far more alike than the grid's, whose noise it shares.
REFINED_NOISE = 0.08
# Of what the regression left unexplained, the share that is put down to chance. Otherwise descent
# would undo a fit to every asset's return in favour of one to a single portfolio's.
DISCOUNTED_SURPRISE = 0.6
FEW_PARAMETERS = 50  # a user's model of no more needs neither a guide nor a lower rate
FADING = 4  # the power of the share of its steps at which a user's model stops being guided
STATED_ERROR_POWER = 0.5  # of a standard error, which ξ follows where the returns say nothing of it
PRIOR_SLOPES = {features.RETURN_VARIANCE: 0.5}  # before any evidence, ξ follows volatility


@dataclass(frozen=True)
class Start:
    model: nn.Module
    aversion: float | None  # to costs, if it is learned
    noise: float  # the standard error of a difference in score
    holdings: Tensor | None  # (R, n): of a walk near this start, if they link the dates
    luck: Callable[[int], Tensor] | None = None  # what each step is to discount in the outcomes


@dataclass(frozen=True)
class Starts:
    trials: Trials
    inputs: ModelInputs
    objective: Objective
    recipe: Recipe
    periods_per_year: float

    @torch.no_grad()
    def of_own(self, untrained: nn.Module) -> Start:
        """A user's model starts as it was given. Every rank takes the leader's."""
        engine = self.trials.problems.engine
        model = engine.module(untrained)
        with seeded(engine.device, self.recipe.seed):
            outputs = outputs_of(model, self.inputs)  # which gives a lazy module its parameters
        state = {name: values.cpu() for name, values in model.state_dict().items()}
        model.load_state_dict(distributed.from_leader(state))
        require_causal(model, self.inputs)
        trials, xi = self._decided_by(model)
        aversion = None
        if self.recipe.learns_cost_aversion and outputs.cost_aversion is None:
            # The size of its own μ̂ is learned, and does the aversion's work. A grid would find that
            # an untrained μ̂ is not worth trading on, and then no gradient would reach it.
            is_sized = outputs.mu_hat is not None
            aversion = self._neutral_aversion() if is_sized else self._aversion(trials, xi)
        trials = trials.on(trials.problems.with_terms(aversion=aversion))
        noise = tune_kappa(trials, self.objective).noise
        holdings = (
            trials.holdings(trials.walk(xi[None])[0]) if trials.problems.links_dates else None
        )
        size = sum(each.numel() for each in model.parameters() if each.requires_grad)
        may_overfit = outputs.mu_hat is not None and size > FEW_PARAMETERS
        is_guided = may_overfit and self.recipe.validation_share
        return Start(model, aversion, noise, holdings, self._fading_luck() if is_guided else None)

    def _fading_luck(self) -> Callable[[int], Tensor] | None:
        """The luck to discount: at first all that a regression leaves, and at the end none.

        A large model so passes through a regression's fit on its way to a free one, and stopping
        early falls back on that, and not on its random start. Useless estimates guide nothing.
        """
        expected = self._reliability()[1]
        if expected is None and (expected := regression.calibrated_estimates(self.trials)) is None:
            return None
        surprises = self.trials.surprises(expected)
        return lambda step: (1 - (step / self.recipe.steps) ** FADING) * surprises

    @torch.no_grad()
    def of_built_in(self, encoding: Encoding) -> Start:
        """Estimates from a regression, and then the slopes, aversion and level from grids."""
        model, expected = self._with_slopes(self._untrained(encoding))
        # Refined estimates are already shrunk, and need little doubt.
        modest = MODEST_LEVEL if model.refiner is None else LEAST_LEVEL
        trials, xi = self._decided_by(model.with_parameters(level=modest))
        aversion = self._aversion(trials, xi)
        trials = trials.on(trials.problems.with_terms(aversion=aversion))
        if self.recipe.candidate == "identity":
            found = tune_kappa(trials, self.objective)
            return Start(XiModel.identity(found.best), aversion, found.noise, None)
        levels = BOUNDED_LEVELS if model.bounded else OPEN_LEVELS
        levels = levels if model.refiner is None else levels[:-1] - 1
        xi = torch.stack(
            [self._decided_by(model.with_parameters(level=level))[1] for level in levels]
        )
        if expected is not None:
            trials = trials.discounting(DISCOUNTED_SURPRISE * trials.surprises(expected))
        found = GridSearch.of(trials, self.objective, expit(levels), xi)
        holdings = trials.holdings(found.best_weights) if trials.problems.links_dates else None
        # What is put down to luck adds no noise to a mean return.
        weighed = (
            found
            if expected is None
            else replace(found, noise=(1 - DISCOUNTED_SURPRISE) * found.noise)
        )
        model = model.with_parameters(level=max(logit(weighed.mean(neutral=0)), LEAST_LEVEL))
        noise, luck = found.noise, trials.luck
        if model.refiner is not None:
            noise, luck = REFINED_NOISE * noise, DISCOUNTED_SURPRISE * trials.surprises()
        return Start(model, aversion, noise, holdings, None if luck is None else lambda _: luck)

    def _untrained(self, encoding: Encoding) -> XiModel:
        problems, candidate, refiner = self.trials.problems, self.recipe.candidate, None
        if self.recipe.refines_estimates:
            refiner = Refiner(encoding.features, encoding.blend)
            refiner = regression.refined(refiner, self.inputs, self.trials)
        is_ever_uncertain = problems.uncertain.any(0).tolist()
        model = XiModel(
            encoding.features,
            list(compress(problems.assets, is_ever_uncertain)) if candidate == "free" else [],
            None if candidate == "auto" else float(problems.cancelling_size().sqrt().mean()) or 1.0,
            problems.mandate.can_abstain,
            refiner,
        )
        slopes = [PRIOR_SLOPES.get(feature.name, 0.0) for feature in model.features]
        return problems.engine.module(model.with_parameters(slopes=slopes))

    def _with_slopes(self, model: XiModel) -> tuple[XiModel, Tensor | None]:
        """The model with a regression's slopes on the features that may speak of the forecasts.

        If it finds any, the outcomes (R, n) that it expects come too.
        """
        # A refiner has already shrunk the forecasts by what that regression would find.
        if model.refiner is not None:
            return model, None
        slopes, (guess, expected) = np.array(model.slopes.tolist()), self._reliability()
        if expected is None:
            stated = [
                STATED_ERROR_POWER * each.spread if each.is_standard_error else 0.0
                for each in model.features
            ]
            return model.with_parameters(slopes=slopes + stated), None
        steeper = (model.with_parameters(slopes=slopes + each * guess) for each in STEEPNESSES)
        earned = np.array([self._expected_return(each, expected) for each in steeper])
        # A mean, since the best of several that do about as well would jump among them.
        evidence = earned / (AS_GOOD * abs(earned).max() or 1.0)
        steepness = math.exp(weighted_by_evidence(np.log(STEEPNESSES), evidence))
        return model.with_parameters(slopes=slopes + steepness * guess), expected

    def _reliability(self) -> tuple[np.ndarray, Tensor | None]:
        """Each feature's slope in a regression and, if any has one, the outcomes it expects."""
        speaks = np.array([k not in features.OF_RETURNS for k in self.inputs.feature_names], bool)
        slopes = np.zeros(len(speaks))
        if not speaks.any():
            return slopes, None
        design = self.inputs.features.cpu().double().numpy()[..., speaks]
        reliability = regression.Reliability(self.trials, design)
        slopes[speaks] = reliability.slopes(features.FORECAST_SLOPE_WIDTH)
        return slopes, reliability.expected(slopes[speaks]) if slopes.any() else None

    def _expected_return(self, model: XiModel, expected: Tensor) -> float:
        """The return of a model at its best level, if the returns (R, n) are as `expected`.

        To shut a poor forecast out takes a steeper ξ than to shrink it. Realised returns are too
        noisy to say how much steeper, and a regression's expected ones need few dates.
        """
        recent = slice(-STEEPNESS_DATES, None)
        problems, inputs = self.trials.problems[recent], self.inputs[recent]
        xi = torch.stack(
            [outputs_of(model.with_parameters(level=x), inputs).xi for x in STEEPNESS_LEVELS]
        )
        earned = problems.solve(xi).weights * expected[recent]
        return float(earned.sum((1, 2)).max())

    def _aversion(self, trials: Trials, xi: Tensor) -> float | None:
        if not self.recipe.learns_cost_aversion:
            return None
        neutral = math.log(self._neutral_aversion())
        logs = np.arange(neutral - math.log(4), math.log(MOST_AVERSION * 1.01), math.log(4))
        each = trials.problems.engine.tensor(np.exp(logs))[:, None, None]
        net = (
            self.objective if self.objective.pays_costs else replace(self.objective, name="utility")
        )
        found = GridSearch.of(trials, net, logs, xi.expand(len(logs), -1, -1), each)
        return math.exp(found.mean(neutral, AVERSION_WIDTH, neutral + math.log(USUAL_AVERSION)))

    def _neutral_aversion(self) -> float:
        """The aversion that weighs a trade's cost against its gain while the estimates last.

        That is taken as a month at most, and as no less than the time to the next rebalance. Set
        against one day's gain from a slow estimate, an ordinary spread would stop all trading.
        """
        held = float(self.trials.periods.mean())
        lasting = held / max(1 - self.trials.persistence(), 1e-9)
        periods = max(min(lasting, self.periods_per_year / 12), held)
        return min(self.trials.problems.mandate.horizon / periods, 1.0)

    def _decided_by(self, model: nn.Module) -> tuple[Trials, Tensor]:
        problems, xi = with_outputs(
            outputs_of(model, self.inputs), self.inputs, self.trials.problems
        )
        return self.trials.on(problems), xi
