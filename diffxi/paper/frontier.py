"""Section 2's true, estimated and actual frontiers, with the data's mean taken as the true μ."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from diffxi.paper.experiment import Experiment, FixedProblem

MARKOWITZ = "markowitz"
POINTS = 20


@dataclass(frozen=True)
class Simulation:
    """A known μ (n,) and Σ, around which estimates are drawn from Normal(μ, Σ/N)."""

    mu: np.ndarray
    problem: FixedProblem
    assets: list[str]
    trials: int
    seed: int

    @classmethod
    def of(cls, experiment: Experiment) -> "Simulation":
        problem, assets = experiment.problem(exact=True), experiment.panel.assets
        return cls(
            experiment.mu, problem, assets, experiment.held_out_trials, experiment.recipe.seed
        )

    def estimates(self, window: int) -> np.ndarray:
        generator = np.random.default_rng([self.seed, window])
        # Σ was checked by the solver; eigh takes a singular one.
        return generator.multivariate_normal(
            self.mu, self.problem.sigma / window, self.trials, check_valid="ignore", method="eigh"
        )

    def weights(self, estimates: np.ndarray, xi: np.ndarray | float, cap: float) -> np.ndarray:
        return self.problem.solver.weights(estimates, xi, cap).numpy()

    def true_return(self, cap: float) -> float:
        return float(self.weights(self.mu, 0.0, cap) @ self.mu)

    def variance(self, weights: np.ndarray) -> float:
        return float(weights @ self.problem.sigma @ weights)

    def caps(self, points: int) -> np.ndarray:
        """From the minimum variance to where the true frontier has gone flat."""
        least = float(self.problem.solver.risk.least_variance)
        no_cap = (
            self.problem.sigma.max()
            * float(1 + 2 * abs(self.problem.limits["min_weight"]).sum()) ** 2
        )
        greediest = self.variance(self.weights(self.mu, 0.0, no_cap))
        # A frontier rises as √(v − v_min), so squared steps space its points evenly.
        steps = np.linspace(0, 1, points) ** 2
        return least + steps * (max(greediest, 1.5 * self.problem.sigma.mean()) - least)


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
        "min_variance": simulation.problem.solver.risk.min_variance[0].numpy(),
    }
    marks = pd.DataFrame(
        [(simulation.variance(x), x @ mu) for x in marked.values()],
        list(marked),
        ["variance", "return"],
    )
    true = pd.Series([simulation.true_return(cap) for cap in caps], index)
    return Frontiers(window, true, estimated, actual, error, marks)
