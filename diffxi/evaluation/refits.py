"""Training a walk's policy, and tuning its rivals, on the past of each refit."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from diffxi.cores import forked_map
from diffxi.data.estimators import affordable_factors
from diffxi.data.gaps import without_gaps
from diffxi.errors import DiffxiError
from diffxi.evaluation.intervals import FEWEST_DATES
from diffxi.evaluation.plan import Plan
from diffxi.models import rules
from diffxi.models.xi import XiModel
from diffxi.policy.policy import Policy
from diffxi.problem.tensors import CPU
from diffxi.progress import Progress, silent
from diffxi.solvers.cuda_backend.offload import Team
from diffxi.solvers.memory import working_memory
from diffxi.training import effects
from diffxi.training.distributed import is_launched
from diffxi.training.grids import tune_kappa
from diffxi.training.learner import Learner

_LARGEST_TEAM = 32
_TABLES_OF_A_REFIT = 100  # of dates × assets, that it holds at once beside Σ's factors


@dataclass(frozen=True)
class Refit:
    policy: Policy
    kappa: float
    inverse_variance_kappa: float
    facts: dict[str, str | float | bool]  # a row of the table of refits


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


def refits(plan: Plan, rows: Sequence[int], may_fork: bool) -> Generator[Refit, None, None]:
    """The refit of each row, in order. They are independent, and so are trained side by side.

    On a GPU they share their launches, and on the CPU each takes a core. No result depends on
    which others it was trained beside.
    """
    engine, most = plan.policy.engine, _most_at_once(plan)
    if most == 1 or not engine.gpu:
        yield from forked_map(partial(refit, plan), rows, most if may_fork else 1)
        return
    team = Team(min(most, _LARGEST_TEAM, len(plan.stretches)), engine.gpu)
    shared = replace(plan, policy=replace(plan.policy, engine=replace(engine, team=team)))
    for found in team.map(partial(refit, shared), rows):
        yield replace(found, policy=replace(found.policy, engine=engine))


def _most_at_once(plan: Plan) -> int:
    """As many refits as fit the working memory, or one where users' own code takes part."""
    engine, recipe, panel = plan.policy.engine, plan.recipe, plan.panel
    own = recipe.model, recipe.objective.function, plan.policy.estimators.estimator
    if any(each is not None for each in own) or not engine.solver.has_kernels or is_launched():
        return 1
    assets, model = len(panel.assets), panel.risk_model
    factors = affordable_factors(assets) if model is None else len(model.factors)
    tables = min(assets, factors) + _TABLES_OF_A_REFIT
    return max(working_memory(CPU) // (8 * (plan.history or len(panel)) * assets * tables), 1)
