"""Where descent begins, and the size of the noise in the score by which its steps are weighed."""

import math
from dataclasses import dataclass
from itertools import compress

import numpy as np
import torch
from torch import Tensor, nn

from diffxi.models import features
from diffxi.models.causality import require_causal
from diffxi.models.encoding import Encoding
from diffxi.models.interface import ModelInputs, outputs_of
from diffxi.models.refiner import Refiner
from diffxi.models.xi import XiModel
from diffxi.policy.policy import under
from diffxi.training import distributed, regression
from diffxi.training.grids import GridSearch, tune_kappa
from diffxi.training.objectives import Objective
from diffxi.training.recipe import Recipe
from diffxi.training.trials import Trials

# The levels that are tried, where the restraint is their sigmoid and where it is their exponential.
BOUNDED_LEVELS, OPEN_LEVELS = np.arange(-3.0, 5), np.arange(-4.0, 3)
AVERSIONS, STEEPNESSES = np.array([0.25, 1, 4, 16]), np.array([1.0, 2, 4])
# A refiner's steps compare policies that are far more alike than the grid's, whose noise it shares.
REFINED_NOISE = 0.08
# Of what the regression left unexplained, the share that is put down to chance. Otherwise descent
# would undo a fit to every asset's return in favour of one to a single portfolio's.
LUCK = 0.6
PRIOR_SLOPES = {features.RETURN_VARIANCE: 0.5}  # before any evidence, ξ follows volatility


@dataclass(frozen=True)
class Start:
    model: nn.Module
    aversion: float | None  # to costs, if it is learned
    noise: float  # the standard error of a difference in score
    holdings: Tensor | None  # (R, n): of a walk near this start, if they link the dates
    luck: Tensor | None = None  # (R, n): what training is to discount in the outcomes


@dataclass(frozen=True)
class Starts:
    trials: Trials
    inputs: ModelInputs
    objective: Objective
    recipe: Recipe

    @torch.no_grad()
    def of_own(self, untrained: nn.Module) -> Start:
        """A user's model starts as it was given. Every rank takes the leader's."""
        engine = self.trials.problems.engine
        model = engine.module(untrained)
        with torch.random.fork_rng([engine.device] if engine.device.type == "cuda" else []):
            torch.manual_seed(self.recipe.seed)
            outputs_of(model, self.inputs)  # which gives a lazy module its parameters
        state = {name: values.cpu() for name, values in model.state_dict().items()}
        model.load_state_dict(distributed.from_leader(state))
        require_causal(model, self.inputs)
        trials, xi = self._under(model)
        aversion = self._aversion(trials, xi) if trials.problems.aversion is None else None
        trials = trials.on(trials.problems.having(aversion=aversion))
        noise = tune_kappa(trials, self.objective).noise
        holdings = (
            trials.holdings(trials.walk(xi[None])[0]) if trials.problems.links_dates else None
        )
        return Start(model, aversion, noise, holdings)

    @torch.no_grad()
    def of_built_in(self, encoding: Encoding) -> Start:
        """Estimates from a regression, and then the slopes, aversion and level from grids."""
        model = self._untrained(encoding)
        levels = BOUNDED_LEVELS if model.bounded else OPEN_LEVELS
        trials, first = self._under(model)[0], levels.mean()
        if model.refiner is not None:  # whose estimates are already shrunk, and need little doubt
            levels = levels[:-2] - 1
            first = levels[0]
        model = self._with_slopes(model.having(level=first), trials)
        aversion = self._aversion(*self._under(model))
        trials = trials.on(trials.problems.having(aversion=aversion))
        if self.recipe.candidate == "identity":
            found = tune_kappa(trials, self.objective)
            return Start(XiModel.identity(found.best), aversion, found.noise, None)
        xi = torch.stack([self._under(model.having(level=level))[1] for level in levels])
        found = GridSearch.of(trials, self.objective, levels, xi)
        holdings = trials.holdings(found.best_weights) if trials.problems.links_dates else None
        model = model.having(level=found.mean)
        if model.refiner is None:
            return Start(model, aversion, found.noise, holdings)
        luck = LUCK * trials.surprises()
        return Start(model, aversion, REFINED_NOISE * found.noise, holdings, luck)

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
        return problems.engine.module(model.having(slopes=slopes))

    def _with_slopes(self, model: XiModel, trials: Trials) -> XiModel:
        """With a regression's slopes for the features that may speak of the forecasts."""
        slopes, guess = np.array(model.slopes.tolist()), np.zeros(len(model.features))
        speaks = np.array([each.name not in features.OF_RETURNS for each in model.features], bool)
        # A refiner has already shrunk the forecasts by what that regression would find.
        if speaks.any() and model.refiner is None:
            counted = trials.problems.uncertain.cpu().numpy()
            estimates, outcomes = (each[counted] for each in trials.cross_sections())
            design = self.inputs.features.cpu().double().numpy()[counted][:, speaks]
            width = model.features[speaks.argmax()].prior_width
            guess[speaks] = regression.reliability_slopes(estimates, outcomes, design, width)
        if not guess.any():
            return model
        # To shut a poor forecast out takes a steeper ξ than to shrink it, and the gradient is too
        # rough to find how much steeper.
        steeper = (model.having(slopes=slopes + steepness * guess) for steepness in STEEPNESSES)
        xi = torch.stack([self._under(each)[1] for each in steeper])
        found = GridSearch.of(trials, self.objective, np.log(STEEPNESSES), xi)
        return model.having(slopes=slopes + math.exp(found.mean) * guess)

    def _aversion(self, trials: Trials, xi: Tensor) -> float | None:
        if not self.recipe.learns_cost_aversion:
            return None
        each = trials.problems.engine.tensor(AVERSIONS)[:, None, None]
        xi = xi.expand(len(AVERSIONS), -1, -1)
        return math.exp(GridSearch.of(trials, self.objective, np.log(AVERSIONS), xi, each).mean)

    def _under(self, model: nn.Module) -> tuple[Trials, Tensor]:
        problems, xi = under(outputs_of(model, self.inputs), self.inputs, self.trials.problems)
        return self.trials.on(problems), xi
