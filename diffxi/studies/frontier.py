"""Section 2's true, estimated and actual frontiers, with the data's mean taken as the true μ."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

from diffxi import labels, rules
from diffxi.errors import InputError, quoted
from diffxi.learned import LearnedXi, load
from diffxi.learning.risk import Risk
from diffxi.learning.settings import Settings
from diffxi.learning.task import Task

logger = logging.getLogger(__name__)

MARKOWITZ = "markowitz"
POINTS = 20
CONE_SOLVER_TRIALS = 200  # the default under group limits, where a trial costs a millisecond


@dataclass(frozen=True)
class Simulation:
    """A known μ (n,) and Σ, around which estimates are drawn from Normal(μ, Σ/N)."""

    mu: np.ndarray
    risk: Risk
    trials: int
    seed: int

    @classmethod
    def of(cls, task: Task) -> "Simulation":
        """The market of a task without missing values."""
        returns = task.history.returns.to_numpy()
        risk = task.exact_risk(task.covariance(returns, task.history.assets))
        return cls(returns.mean(0), risk, task.held_out_trials, task.settings.seed)

    def estimates(self, window: int) -> np.ndarray:
        generator = np.random.default_rng([self.seed, window])
        # Σ was checked by the solver; eigh takes a singular one.
        return generator.multivariate_normal(
            self.mu, self.risk.sigma / window, self.trials, check_valid="ignore", method="eigh"
        )

    def weights(self, estimates: np.ndarray, xi: np.ndarray | float, cap: float) -> np.ndarray:
        return self.risk.solver.weights(estimates, xi, cap).numpy()

    def true_return(self, cap: float) -> float:
        return float(self.weights(self.mu, 0.0, cap) @ self.mu)

    def variance(self, weights: np.ndarray) -> float:
        return float(weights @ self.risk.sigma @ weights)

    def caps(self, points: int) -> np.ndarray:
        """From the minimum variance to where the true frontier has gone flat."""
        least = float(self.risk.solver.least_variance)
        no_cap = self.risk.sigma.max() * float(1 + 2 * self.risk.solver.risk.lower.abs().sum()) ** 2
        greediest = self.variance(self.weights(self.mu, 0.0, no_cap))
        # A frontier rises as √(v − v_min), so squared steps space its points evenly.
        steps = np.linspace(0, 1, points) ** 2
        return least + steps * (max(greediest, 1.5 * self.risk.sigma.mean()) - least)


@dataclass(frozen=True)
class Frontiers:
    """Each table has a row for each risk cap, and a column for each choice of Ξ."""

    window: int
    true: pd.Series  # μᵀx*
    estimated: pd.DataFrame  # the mean of μ̂ᵀx̂ over the trials
    actual: pd.DataFrame  # the mean of μᵀx̂
    actual_se: pd.DataFrame
    marks: pd.DataFrame  # the variance and return of equal_weight and min_variance

    def table(self) -> pd.DataFrame:
        """Everything by risk cap, with columns such as markowitz_actual."""
        kinds = {"estimated": self.estimated, "actual": self.actual, "actual_se": self.actual_se}
        columns = {f"{xi}_{kind}": kinds[kind][xi] for xi in self.actual for kind in kinds}
        return pd.DataFrame({"true": self.true, **columns})


def frontiers(
    simulation: Simulation, xis: Mapping[str, np.ndarray], window: int, caps: np.ndarray
) -> Frontiers:
    """The frontiers of Markowitz and of each named ξ, all on the same trials."""
    mu, estimates = simulation.mu, simulation.estimates(window)
    index = pd.Index(caps, name="max_variance")
    choices = {MARKOWITZ: np.zeros(len(mu)), **xis}
    estimated, actual, error = (pd.DataFrame(np.nan, index, list(choices)) for _ in range(3))
    for column, xi in enumerate(choices.values()):
        for row, cap in enumerate(caps):
            weights = simulation.weights(estimates, xi, cap)
            earned = weights @ mu
            estimated.iloc[row, column] = (weights * estimates).sum(1).mean()
            actual.iloc[row, column] = earned.mean()
            error.iloc[row, column] = earned.std(ddof=1) / math.sqrt(len(earned))
    marked = {
        "equal_weight": np.full(len(mu), 1 / len(mu)),
        "min_variance": simulation.risk.solver.safest.numpy(),
    }
    marks = pd.DataFrame(
        [(simulation.variance(x), x @ mu) for x in marked.values()],
        list(marked),
        ["variance", "return"],
    )
    true = pd.Series([simulation.true_return(cap) for cap in caps], index)
    return Frontiers(window, true, estimated, actual, error, marks)


def frontier_study(settings: Settings, choices: Sequence[str], points: int = POINTS) -> Frontiers:
    """The data's frontiers. Each choice is a rule's name, a number κ, or an export's path."""
    task, notice = Task.of(settings).complete()
    if notice:
        logger.warning("%s", notice)
    exports = {name: _export(name, task) for name in choices if not _is_rule(name)}
    task = _under_mandate_of(exports, task)
    if task.mandate.needs_cvxpy and settings.held_out_trials is None:
        logger.info("Group limits need a cone solver, so there are %d trials.", CONE_SOLVER_TRIALS)
        task = replace(task, held_out_trials=CONE_SOLVER_TRIALS)
    simulation = Simulation.of(task)
    xis = {}
    for name in choices:
        if name in exports:
            xis[name] = labels.in_order(exports[name].xi, task.history.assets, name).to_numpy()
        elif name in rules.RULES:
            xis[name] = rules.RULES[name](simulation.risk.sigma, task.window)
        else:
            xis[f"kappa={name}"] = np.full(len(simulation.mu), float(name) ** 2)
    return frontiers(simulation, xis, task.window, simulation.caps(points))


def _is_rule(name: str) -> bool:
    try:
        kappa = float(name)
    except ValueError:
        return name in rules.RULES
    if not 0 <= kappa < 1e100:
        raise InputError(f"--xi {name} is read as κ in Ξ = κ²I. Give a finite number from 0 up.")
    return True


def _export(name: str, task: Task) -> LearnedXi:
    if not Path(name).expanduser().exists():
        raise InputError(
            f"--xi {name!r} is no file or folder, no number κ, and none of the rules "
            f"{quoted(rules.RULES)}. Give one of these."
        )
    export = load(name)
    export.require_constraints()
    trained, now = export.origin.periods_per_year, task.periods_per_year
    if trained and now and not math.isclose(trained, now, rel_tol=0.2):
        raise InputError(
            f"{name} was trained on {trained:g} periods a year, but these returns have {now:g}. "
            "ξ is in units of one period: give returns of the same frequency, or use --frequency."
        )
    for caveat in export.caveats:
        logger.warning("%s", caveat)
    return export


def _under_mandate_of(exports: Mapping[str, LearnedXi], task: Task) -> Task:
    """The task under the limits that its exports carry, unless it has limits of its own."""
    carried = {
        export.mandate: name for name, export in exports.items() if not export.mandate.is_plain
    }
    for mandate, name in carried.items():
        labels.positions(mandate.assets, task.history.assets, name)
    if not carried:
        return task
    if not task.mandate.is_plain:
        logger.warning("The limits given replace those stored in %s.", quoted(carried.values()))
        return task
    if len(carried) > 1:
        raise InputError(
            f"{quoted(carried.values())} carry different limits on the weights. Draw them one at "
            "a time, or set common limits with --min-weight and --max-weight."
        )
    ((mandate, name),) = carried.items()
    logger.info("Every curve keeps to the limits stored in %s.", name)
    return replace(task, mandate=mandate)
