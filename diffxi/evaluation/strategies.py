"""From the past and its holdings to each strategy's weights."""

from dataclasses import dataclass
from functools import partial
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from diffxi.data.gaps import without_gaps
from diffxi.data.panel import Panel
from diffxi.errors import DataError, DiffxiError, quoted
from diffxi.evaluation.intervals import FEWEST_DATES
from diffxi.evaluation.plan import FIXED, PLAIN, Plan
from diffxi.mandate.by_asset import ByAsset
from diffxi.models import rules
from diffxi.models.xi import XiModel
from diffxi.policy.policy import Policy
from diffxi.policy.problems import Problems
from diffxi.progress import Progress, silent
from diffxi.training import effects
from diffxi.training.grids import tune_kappa
from diffxi.training.learner import Learner


@dataclass(frozen=True)
class Refit:
    policy: Policy
    kappa: float
    inverse_variance_kappa: float
    facts: dict[str, str | float | bool]  # a row of the table of refits


@dataclass(frozen=True)
class TargetPortfolio:
    """What one strategy wants to hold on one date."""

    weights: np.ndarray  # (n,), over all of the panel's assets
    variance: float  # of its active weights, as that date's Σ has it
    relaxed: bool


def refit(plan: Plan, row: int, progress: Progress = silent) -> Refit:
    """Learn ξ, and tune the rivals that have a level, on the past of that row."""
    past, left_out = plan.past(row), None
    recipe = plan.recipe_for(past)
    try:
        if plan.missing != "auto":
            past, left_out = without_gaps(past, plan.missing)
        learner = Learner(plan.policy, past, recipe)
        descent = learner.descent
        parameters = descent.start
        for state in descent.states_after(descent.first_state()):
            progress(f"Training for {plan.panel.when(row)}", state.step, descent.steps)
            parameters = state.parameters
        fit = learner.fitted(parameters)
    except DiffxiError as error:
        raise type(error)(f"Training for {plan.panel.when(row)} failed. {error}") from None
    facts: dict[str, str | float | bool] = {"candidate": plan.recipe.candidate}
    kappa = inverse = 0.0
    if isinstance(model := fit.policy.model, XiModel) and recipe.candidate == "identity":
        facts["kappa"] = kappa = model.scale or 0.0
    elif "tuned_identity" in plan.strategies:
        facts["kappa"] = kappa = tune_kappa(fit.trials, learner.objective).best
    if "inverse_variance" in plan.rules:
        # Of thousands of names, the latest batch of dates says enough for this lesser rival.
        trials = fit.trials[-max(recipe.batch_size, FEWEST_DATES) :]
        shape = trials.problems.by_rule(partial(rules.inverse_variance_xi, kappa=1.0))
        inverse = tune_kappa(trials, learner.objective, shape).best
    facts |= {"left_out": bool(left_out), **effects.facts(learner, fit.policy)}
    facts |= {"refines": True} if fit.refines else {}
    return Refit(fit.policy, kappa, inverse, facts)


class Rebalance:
    """One date's problem, and the optimised strategies' answers to it."""

    def __init__(
        self, plan: Plan, fitted: Refit, past: Panel, holdings: dict[str, np.ndarray], opening: bool
    ) -> None:
        self._past, self._holdings, self._opening = past, holdings, opening
        policy = fitted.policy
        held = np.any([each != 0 for each in holdings.values()], axis=0) | policy.held(past)
        as_given, observed = policy.problems(past, held=held)
        self.problems, self.xi = problems, xi = policy.decided(as_given, observed)
        self.columns = past.columns(problems.assets)
        window = policy.estimators.window
        by_rule = {name: partial(rule, window=window) for name, rule in rules.RULES.items()}
        by_rule["inverse_variance"] = partial(
            rules.inverse_variance_xi, kappa=fitted.inverse_variance_kappa
        )
        xis = {
            "learned": xi,
            "tuned_identity": fitted.kappa**2 * problems.uncertain.to(xi),
            **{name: problems.by_rule(by_rule[name]) for name in ("markowitz", *plan.rules)},
            **({FIXED: self._given_xi(plan.given_xi)} if plan.given_xi else {}),
        }
        self.targets = self._optimal(problems, {k: xi for k, xi in xis.items() if k in holdings})
        if PLAIN not in plan.left_out:
            self.targets |= self._optimal(as_given.with_terms(aversion=1.0), {PLAIN: 0 * xi})
        if "min_variance" in holdings:
            self.targets["min_variance"] = self._least_risky()
        if plan.fixed:
            own, own_xi = plan.fixed.upcoming(past, held)
            self.targets |= self._optimal(own.scaled(problems.risk_scale), {FIXED: own_xi})

    def _given_xi(self, given: ByAsset) -> Tensor:
        problems = self.problems
        xi = problems.engine.tensor(
            np.atleast_2d(given.on(problems.assets, self._past.as_read()[-1:]))
        )
        if (lacking := (xi.isnan() & problems.uncertain)[0].tolist()).count(True):
            raise DataError(
                f"--xi has no ξ for {quoted(compress(problems.assets, lacking))} on "
                f"{problems.dates[0]}, when they can be bought. Fill that in: 0 is full trust."
            )
        return xi.where(problems.uncertain, 0)

    @property
    def cap(self) -> float:
        return float(self.problems.caps[0])

    def spread_out(self, values: Tensor) -> np.ndarray:
        """Values (1, n) of the problem's assets, over all of the panel's."""
        return _spread_out(values[0], self.columns, len(self._past.assets))

    def _optimal(self, problems: Problems, xis: dict[str, Tensor]) -> dict[str, TargetPortfolio]:
        columns = self._past.columns(problems.assets)
        holdings = problems.engine.tensor([self._holdings[name][None, columns] for name in xis])
        decision = problems.solve(torch.stack([*xis.values()]), holdings, opening=self._opening)
        variances = problems.risks.variance(problems.active(decision.weights))
        rows = zip(xis, decision.weights, variances, decision.relaxed, strict=True)
        count = len(self._past.assets)
        return {
            name: TargetPortfolio(_spread_out(x[0], columns, count), float(variance), bool(relaxed))
            for name, x, variance, relaxed in rows
        }

    def _least_risky(self) -> TargetPortfolio:
        problems = self.problems
        holdings = problems.engine.tensor(self._holdings["min_variance"][None, self.columns])
        decision = problems.minimum_variance(holdings, opening=self._opening)
        variance = float(problems.risks.variance(decision.weights))
        relaxed = bool(decision.relaxed) or variance > self.cap * (1 + 1e-9)
        return TargetPortfolio(self.spread_out(decision.weights), variance, relaxed)


def _spread_out(values: Tensor, columns: np.ndarray, count: int) -> np.ndarray:
    whole = np.zeros(count)
    whole[columns] = values.cpu().numpy()
    return whole
