"""A covariance and a mandate, checked once, bound to the backend that will solve for them."""

import importlib
import logging
import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from diffxi import limits
from diffxi.errors import InputError
from diffxi.solvers import checks, tensors
from diffxi.solvers.gradients import ImplicitWeights, require_solved
from diffxi.solvers.problem import Constraints, Problem, RiskModel, Solution

logger = logging.getLogger(__name__)

BACKENDS = ("auto", "numba", "torch", "cvxpylayers")


def choose_backend(asked: str, device: torch.device, needs_cvxpy: bool) -> str:
    """The backend to use. On a CPU numba was the faster at every size measured."""
    if asked not in BACKENDS:
        raise InputError(f"Unknown backend {asked!r}. Choose one of {', '.join(BACKENDS)}.")
    if needs_cvxpy and asked in ("numba", "torch"):
        raise InputError(
            f"The {asked} backend takes only a diagonal Ξ and per-asset bounds. For group limits, "
            "your own constraints, a full Ξ or a choice of cone solver, use the backend "
            "'cvxpylayers' or 'auto'."
        )
    if asked != "auto":
        return asked
    chosen = "cvxpylayers" if needs_cvxpy else "numba" if device.type == "cpu" else "torch"
    logger.debug("Backend auto chose %s.", chosen)
    return chosen


class RobustSolver:
    """Solves (4) for many estimates, ξ and caps under one Σ (..., n, n) and one mandate.

    Results have the type `dtype` and live on `device`; both default to those of Σ.
    """

    def __init__(
        self,
        sigma: Any,
        *,
        backend: str = "auto",
        min_weight: Any = 0.0,
        max_weight: Any = math.inf,
        constraints: Constraints | None = None,
        full_xi: bool = False,
        cone_solver: str | None = None,
        device: torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        sigma = tensors.as_tensor(sigma, "sigma")
        _require_square(sigma, "sigma")
        self.assets = sigma.shape[-1]
        limits.require_within(self.assets, limits.MAX_ASSETS, "Assets", "Use fewer assets.")
        self.device = device or sigma.device
        self.dtype = dtype or tensors.common_dtype([sigma])
        self.full_xi, self.cone_solver = full_xi, cone_solver
        needs_cvxpy = constraints is not None or full_xi or cone_solver is not None
        self.backend = choose_backend(backend, self.device, needs_cvxpy)
        self.sigma = self._working(sigma)
        self._allowance = max(checks.rounding_allowance(each.dtype) for each in (sigma, self.sigma))
        self.risk = self._risk_model(min_weight, max_weight, constraints)

    @property
    def safest(self) -> Tensor:
        """The minimum-variance portfolio, (..., n)."""
        return self._result(self.risk.safest).reshape(self.sigma.shape[:-1])

    @property
    def least_variance(self) -> Tensor:
        return self._result(self.risk.least_variance).reshape(self.sigma.shape[:-2])

    def weights(self, mu_hat: Any, xi: Any, max_variance: Any) -> Tensor:
        """Optimal weights (..., n), differentiable in the arguments and in Σ."""
        batch, problem = self._flat_problem(mu_hat, xi, max_variance)
        mu, xi, cap, risk = problem.mu, problem.xi, problem.cap, problem.risk
        sigma = tensors.flattened(self.sigma, batch, 2)
        if len(mu) == 0:
            # Stay on the graph, so that a backward pass gives zeros and not an error.
            flat = mu + 0 * (xi.sum() + sigma.sum() + cap.sum())
        elif self.backend == "cvxpylayers":
            flat = self._module.weights(mu, xi, sigma, cap, risk, self.cone_solver)
        else:
            flat = ImplicitWeights.apply(mu, xi, sigma, cap, risk, self._module)
        return self._result(flat).reshape(*batch, self.assets)

    def solution(self, mu_hat: Any, xi: Any, max_variance: Any) -> Solution:
        """Weights, multipliers and statuses of the flattened batch, without gradients."""
        if self.backend == "cvxpylayers":
            raise InputError("Multipliers come from the backends 'numba' and 'torch' only.")
        with torch.no_grad():
            _, flat = self._flat_problem(mu_hat, xi, max_variance)
            detached = Problem(flat.mu.detach(), flat.xi.detach(), flat.cap.detach(), flat.risk)
            solution = self._module.solve(detached)
        require_solved(solution)
        return solution

    @property
    def _module(self) -> Any:
        # Imported on first use: numba and cvxpy each take a second to load.
        return importlib.import_module(f"diffxi.solvers.{self.backend}_backend")

    def _working(self, values: Tensor) -> Tensor:
        """`values` where the backend computes: only torch's leaves the CPU and float64."""
        if self.backend == "torch":
            return tensors.moved(values, self.device, self.dtype)
        return tensors.moved(values, torch.device("cpu"), torch.float64)

    def _result(self, values: Tensor) -> Tensor:
        return tensors.moved(values, self.device, self.dtype)

    def _bound(self, values: Any, name: str) -> Tensor:
        bound = tensors.as_tensor(values, name)
        if bound.ndim > 1 or bound.requires_grad:
            raise InputError(f"{name} must be one constant number, or one for each asset.")
        return tensors.per_asset(bound, self.assets, name)

    def _risk_model(
        self, min_weight: Any, max_weight: Any, constraints: Constraints | None
    ) -> RiskModel:
        bounds = self._bound(min_weight, "min_weight"), self._bound(max_weight, "max_weight")
        allowance = max(checks.rounding_allowance(each.dtype) for each in (*bounds, self.sigma))
        lower, upper = (self._working(each).contiguous() for each in bounds)
        lower, upper = checks.attainable_bounds(lower, upper, allowance)
        sigma = self.sigma.detach().reshape(-1, self.assets, self.assets)
        sigma = checks.positive_semidefinite(sigma, "sigma", self._allowance)
        if constraints is not None:
            safest = self._module.min_variance(sigma, lower, upper, constraints)
        elif self.backend == "cvxpylayers":
            # An exact answer, which a cone solver cannot give, settles whether a cap is feasible.
            from diffxi.solvers import numba_backend

            safest = numba_backend.min_variance(sigma, lower, upper)
        else:
            safest = self._module.min_variance(sigma, lower, upper)
        least = ((sigma @ safest[:, :, None])[:, :, 0] * safest).sum(-1).clamp(min=0)
        return RiskModel(sigma, lower, upper, safest, least, constraints)

    def _checked_xi(self, values: Any) -> Tensor:
        xi = tensors.as_tensor(values, "xi")
        checks.require_finite(xi.detach(), "xi")
        if not self.full_xi:
            checks.require_non_negative(xi.detach())
            return tensors.per_asset(xi, self.assets, "xi")
        _require_square(xi, "xi")
        if xi.shape[-1] != self.assets:
            raise InputError(f"xi has shape {tuple(xi.shape)}, but there are {self.assets} assets.")
        matrices = xi.detach().reshape(-1, self.assets, self.assets)
        checks.positive_semidefinite(matrices, "xi", checks.rounding_allowance(xi.dtype))
        return xi

    def _flat_problem(
        self, mu_hat: Any, xi: Any, max_variance: Any
    ) -> tuple[tuple[int, ...], Problem]:
        """The batch's shape, and its checked rows, still attached to the caller's graph."""
        mu = tensors.as_tensor(mu_hat, "mu_hat")
        cap = tensors.as_tensor(max_variance, "max_variance")
        if mu.shape[-1:] != (self.assets,):
            raise InputError(
                f"mu_hat has shape {tuple(mu.shape)}, but sigma has {self.assets} assets. "
                f"Its last dimension must be {self.assets}."
            )
        checks.require_finite(mu.detach(), "mu_hat")
        checks.require_finite(cap.detach(), "max_variance")
        xi, xi_rank = self._checked_xi(xi), 2 if self.full_xi else 1
        shapes = {
            "mu_hat": mu.shape[:-1],
            "xi": xi.shape[:-xi_rank],
            "sigma": self.sigma.shape[:-2],
            "max_variance": cap.shape,
        }
        batch = tensors.batch_shape(shapes)
        rows = math.prod(batch)
        limits.require_within(rows * self.assets, limits.MAX_CELLS, "Weights", "Split the batch.")
        allowance = max(self._allowance, checks.rounding_allowance(cap.dtype))
        risk = self._risk_by_row(batch)
        cap = tensors.flattened(self._working(cap), batch, 0)
        return batch, Problem(
            self._working(mu).expand(*batch, self.assets).reshape(rows, self.assets).contiguous(),
            tensors.flattened(self._working(xi), batch, xi_rank),
            checks.attainable_cap(cap, risk, allowance),
            risk,
        )

    def _risk_by_row(self, batch: tuple[int, ...]) -> RiskModel:
        risk = self.risk
        if len(risk.sigma) == 1:
            return risk
        own = torch.arange(len(risk.sigma), device=risk.sigma.device).reshape(self.sigma.shape[:-2])
        rows = tensors.flattened(own, batch, 0)
        return replace(
            risk,
            sigma=risk.sigma[rows],
            safest=risk.safest[rows],
            least_variance=risk.least_variance[rows],
        )


def _require_square(matrix: Tensor, name: str) -> None:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise InputError(
            f"{name} has shape {tuple(matrix.shape)}. It must be a square matrix (..., n, n) "
            "over at least one asset."
        )
