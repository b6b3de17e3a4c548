"""From the past and its holdings to each strategy's weights."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from diffxi.data.gaps import without_gaps
from diffxi.data.panel import Panel
from diffxi.errors import DiffxiError
from diffxi.evaluation.intervals import FEWEST_DATES
from diffxi.evaluation.plan import FIXED, Plan
from diffxi.models import rules
from diffxi.policy.policy import Policy
from diffxi.policy.problems import Problems
from diffxi.progress import Progress, silent
from diffxi.training.grids import tune_kappa
from diffxi.training.learner import Learner


@dataclass(frozen=True)
class Refit:
    policy: Policy
    kappa: float
    inverse_variance_kappa: float
    facts: dict[str, str | float | bool]  # a row of the table of refits


@dataclass(frozen=True)
class Target:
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
        descent = learner.descent()
        parameters = descent.start
        for state in descent.states_after(descent.first_state()):
            progress(f"Training for {plan.panel.when(row)}", state.step, descent.steps)
            parameters = state.parameters
        policy = learner.policy(parameters)
    except DiffxiError as error:
        raise type(error)(f"Training for {plan.panel.when(row)} failed. {error}") from None
    model, is_identity = policy.model, plan.recipe.candidate == "identity"
    kappa = (model.scale or 0.0) if is_identity else learner.tuned_identity(policy).best
    inverse = 0.0
    if "inverse_variance" in plan.rules:
        # Of thousands of names, the latest batch of dates says enough for this lesser rival.
        trials = learner.trials_under(policy)[-max(recipe.batch_size, FEWEST_DATES) :]
        shape = trials.problems.by_rule(partial(rules.inverse_variance_xi, kappa=1.0))
        inverse = tune_kappa(trials, learner.objective, shape).best
    facts: dict[str, str | float | bool] = {
        "candidate": plan.recipe.candidate,
        "kappa": kappa,
        "left_out": bool(left_out),
    }
    if not is_identity:
        facts["restraint"] = model.restraint
        facts |= {f"slope: {name}": slope for name, slope in model.slopes.items()}
    if plan.recipe.learns_cost_aversion:
        facts["cost_aversion"] = policy.mandate.costs.aversion
    if policy.estimators.information_coefficient is not None:
        facts["information_coefficient"] = learner.measured_coefficient
    return Refit(policy, kappa, inverse, facts)


class Rebalance:
    """One date's problem, and the optimised strategies' answers to it."""

    def __init__(
        self, plan: Plan, fitted: Refit, past: Panel, holdings: dict[str, np.ndarray], opening: bool
    ) -> None:
        self._past, self._holdings, self._opening = past, holdings, opening
        self._held = np.any([each != 0 for each in holdings.values()], axis=0)
        self.problems = problems = fitted.policy.problems(past, held=self._held)
        self.columns = past.columns(problems.assets)
        self.xi = fitted.policy.xi(problems)
        window = fitted.policy.estimators.window
        by_rule = {name: partial(rule, window=window) for name, rule in rules.RULES.items()}
        by_rule["inverse_variance"] = partial(
            rules.inverse_variance_xi, kappa=fitted.inverse_variance_kappa
        )
        xis = {
            "learned": self.xi,
            "tuned_identity": fitted.kappa**2 * problems.signals.uncertain.to(self.xi),
            **{name: problems.by_rule(by_rule[name]) for name in ("markowitz", *plan.rules)},
        }
        self.targets = self._optimal(problems, xis)
        if "min_variance" in holdings:
            self.targets["min_variance"] = self._least_risky()
        if plan.fixed:
            own = plan.fixed.problems(past, held=self._held)
            self.targets |= self._optimal(own, {FIXED: plan.fixed.xi(own)})

    @property
    def cap(self) -> float:
        return float(self.problems.caps[0])

    def spread_out(self, values: Tensor) -> np.ndarray:
        """Values (1, n) of the problem's assets, over all of the panel's."""
        return _spread_out(values[0], self.columns, len(self._past.assets))

    def _optimal(self, problems: Problems, xis: dict[str, Tensor]) -> dict[str, Target]:
        columns = self._past.columns(problems.assets)
        holdings = problems.engine.tensor([self._holdings[name][None, columns] for name in xis])
        decision = problems.solve(torch.stack([*xis.values()]), holdings, opening=self._opening)
        variances = problems.risks.variance(problems.active(decision.weights))
        rows = zip(xis, decision.weights, variances, decision.relaxed, strict=True)
        count = len(self._past.assets)
        return {
            name: Target(_spread_out(x[0], columns, count), float(variance), bool(relaxed))
            for name, x, variance, relaxed in rows
        }

    def _least_risky(self) -> Target:
        problems, limit = self.problems, self.problems.mandate.max_turnover
        holdings = problems.engine.tensor(self._holdings["min_variance"][None, self.columns])
        weights = problems.minimum_variance(holdings, opening=self._opening)
        variance, traded = float(problems.risks.variance(weights)), (weights - holdings).abs().sum()
        overtraded = limit is not None and not self._opening and float(traded) > limit + 1e-9
        return Target(
            self.spread_out(weights), variance, overtraded or variance > self.cap * (1 + 1e-9)
        )


def _spread_out(values: Tensor, columns: np.ndarray, count: int) -> np.ndarray:
    whole = np.zeros(count)
    whole[columns] = values.cpu().numpy()
    return whole
