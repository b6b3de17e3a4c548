"""The paper's problem on a table without gaps: one Σ, one cap and one set of limits."""

import logging
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from diffxi.data.panel import Panel
from diffxi.data.risk import Factors
from diffxi.errors import InfeasibleError, quoted
from diffxi.mandate.mandate import Mandate
from diffxi.policy.engine import Engine
from diffxi.policy.policy import Policy
from diffxi.policy.problems import CAP_RATIO
from diffxi.solvers.backends import CVXPYLAYERS, NUMBA
from diffxi.solvers.prepared_layer import PreparedLayer
from diffxi.training.recipe import Recipe

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FixedProblem:
    """All of the problem but the estimates and ξ."""

    sigma: np.ndarray
    cap: float  # no less than the least variance attainable
    limits: dict[str, Any]  # the keywords of `Mandate.paper_keywords`
    solver: PreparedLayer
    engine: Engine

    @classmethod
    def of(
        cls, sigma: np.ndarray, cap: float, mandate: Mandate, assets: list[str], engine: Engine
    ) -> "FixedProblem":
        limits = mandate.paper_keywords(assets)
        try:
            solver = PreparedLayer(
                sigma, device=engine.device, dtype=engine.dtype, **limits, **engine.layer_options
            )
            least = float(solver.risk.least_variance)
        except InfeasibleError as error:
            if absent := [name for name in mandate.assets if name not in assets]:
                raise InfeasibleError(
                    f"{error} Missing values keep out {quoted(absent)}: a later --start, or "
                    "--missing drop-dates, may let them in."
                ) from None
            raise
        return cls(sigma, max(cap, least), limits, solver, engine)

    def weights(self, estimates: Any, xi: Any) -> Tensor:
        return self.solver.weights(estimates, xi, self.cap)


def exact_engine(mandate: Mandate, engine: Engine) -> Engine:
    """For scoring: in float64, on the CPU, by the fastest backend that takes the mandate."""
    return (
        Engine(CVXPYLAYERS.name, engine.cone_solver) if mandate.needs_cvxpy else Engine(NUMBA.name)
    )


@dataclass(frozen=True)
class Experiment:
    """Returns whose mean and covariance are taken for the true μ and Σ."""

    panel: Panel
    policy: Policy
    recipe: Recipe
    held_out_trials: int
    fixed_trials: int | None = None

    @property
    def mu(self) -> np.ndarray:
        return self.panel.returns.mean(0)

    @property
    def window(self) -> int:
        return self.policy.estimators.window

    def problem(self, exact: bool = False) -> FixedProblem:
        """On the training device or, if `exact`, as `exact_engine` solves it."""
        panel, mandate, estimators = self.panel, self.policy.mandate, self.policy.estimators
        everyone, by_factors = np.arange(len(panel.assets)), estimators.covariance == "factor"
        sigma = estimators.sigma(panel, len(panel), everyone, by_factors)
        sigma = sigma.dense() if isinstance(sigma, Factors) else sigma
        engine = exact_engine(mandate, self.policy.engine) if exact else self.policy.engine
        return FixedProblem.of(sigma, self._cap(sigma), mandate, panel.assets, engine)

    def feasible_problem(self) -> FixedProblem:
        problem = self.problem()
        least, riskiest = float(problem.solver.risk.least_variance), problem.sigma.diagonal().max()
        check_cap(self._cap(problem.sigma), least, riskiest, self.panel.periods_per_year)
        return problem

    def _cap(self, sigma: np.ndarray) -> float:
        return self.policy.mandate.max_variance or CAP_RATIO * float(sigma.mean())


def check_cap(cap: float, least: float, riskiest: float, periods_per_year: float | None) -> None:
    """Refuse a cap below the least variance attainable, and warn of one that caps nothing."""
    if cap < least * (1 - 1e-9):
        year = periods_per_year
        yearly = f", a yearly volatility of {math.sqrt(least * year):.4g}" if year else ""
        raise InfeasibleError(
            f"The risk cap {cap:.6g} is infeasible: the least variance attainable is "
            f"{least:.6g}{yearly}. Raise --max-variance, --max-volatility or "
            "--max-tracking-error above that."
        )
    if 0 < 10 * riskiest < cap < math.inf:
        logger.warning(
            "The cap is %.0f times the riskiest asset's variance, so it caps nothing. "
            "--max-variance is a variance per period; --max-volatility takes a yearly volatility.",
            cap / riskiest,
        )
