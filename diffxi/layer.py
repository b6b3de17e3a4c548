"""The robust portfolio as a differentiable function, and as a module with parameter log ξ."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from diffxi import labels
from diffxi.errors import InputError
from diffxi.solvers import checks, tensors
from diffxi.solvers.problem import Constraints
from diffxi.solvers.solver import RobustSolver


def robust_weights(
    mu_hat: Any,
    xi: Any,
    sigma: Any,
    max_variance: Any,
    *,
    backend: str = "auto",
    min_weight: Any = 0.0,
    max_weight: Any = math.inf,
    constraints: Constraints | None = None,
    full_xi: bool = False,
    cone_solver: str | None = None,
) -> Tensor:
    """Solve  max μ̂ᵀx − √(xᵀΞx)  subject to  xᵀΣx ≤ v,  1ᵀx = 1  and the bounds.

    Takes tensors, arrays or numbers, in per-period fractions. The four arguments broadcast,
    and the result is differentiable once in each. Pandas inputs are matched by label, and the
    result follows the order of the first one.

    Args:
        mu_hat: Estimated expected returns, (..., n).
        xi: The diagonal of κ²Ξ, (..., n). Zero gives the Markowitz portfolio.
        sigma: The covariance Σ, (..., n, n).
        max_variance: The risk cap v, (...).
        backend: "auto", "numba", "torch" or "cvxpylayers".
        min_weight: A lower bound for all assets, or one for each.
        max_weight: An upper bound for all assets, or one for each.
        constraints: A function from the cvxpy weights to a list of convex constraints.
        full_xi: Take `xi` as a positive definite matrix, (..., n, n).
        cone_solver: "diffcp", "clarabel" or "moreau", for the cvxpylayers backend. The default
            is diffcp, or Clarabel under `constraints`.

    Returns:
        Weights (..., n), on the inputs' device.
    """
    _, given = matched(
        full_xi, mu_hat=mu_hat, xi=xi, sigma=sigma, min_weight=min_weight, max_weight=max_weight
    )
    cap = tensors.as_tensor(max_variance, "max_variance")
    inputs = [given["mu_hat"], given["xi"], given["sigma"], cap]
    solver = RobustSolver(
        given["sigma"],
        backend=backend,
        min_weight=given["min_weight"],
        max_weight=given["max_weight"],
        constraints=constraints,
        full_xi=full_xi,
        cone_solver=cone_solver,
        device=tensors.common_device(inputs),
        dtype=tensors.common_dtype(inputs),
    )
    return solver.weights(given["mu_hat"], given["xi"], cap)


def matched(full_xi: bool, **inputs: Any) -> tuple[list[str] | None, dict[str, Tensor]]:
    """The first labelled input's asset names, and every input as a tensor in that order."""
    assets = next(filter(None, map(labels.asset_names, inputs.values())), None)
    if assets:
        matrices = ("sigma", "xi") if full_xi else ("sigma",)
        inputs = {
            name: labels.in_order(values, assets, name, square=name in matrices)
            for name, values in inputs.items()
        }
    return assets, {name: tensors.as_tensor(values, name) for name, values in inputs.items()}


class RobustLayer(nn.Module):
    """Maps estimates (..., n) to robust weights (..., n). Its parameter is `log_xi`, (n,).

    The arguments are those of `robust_weights`; `xi` is the starting value and must be positive.
    """

    sigma: Tensor
    max_variance: Tensor
    min_weight: Tensor
    max_weight: Tensor

    def __init__(
        self,
        sigma: Any,
        max_variance: Any,
        xi: Any,
        *,
        backend: str = "auto",
        min_weight: Any = 0.0,
        max_weight: Any = math.inf,
        constraints: Constraints | None = None,
        cone_solver: str | None = None,
    ) -> None:
        super().__init__()
        self.assets, given = matched(
            False, sigma=sigma, xi=xi, min_weight=min_weight, max_weight=max_weight
        )
        given["max_variance"] = tensors.as_tensor(max_variance, "max_variance")
        self.backend, self.constraints, self.cone_solver = backend, constraints, cone_solver
        self._prepared: tuple[Any, list[Tensor], RobustSolver] | None = None
        device = tensors.common_device(given.values())
        dtype = tensors.common_dtype([given["sigma"], given["xi"]])
        given = {name: tensors.moved(values, device, dtype) for name, values in given.items()}
        start = given.pop("xi").detach()
        for name, values in given.items():
            if isinstance(values, nn.Parameter):
                self.register_parameter(name, values)
            else:
                self.register_buffer(name, values.clone())
        solver = self._solver(dtype)
        checks.require_finite(start, "xi")
        checks.require_non_negative(start)
        if bool((start == 0).any()):
            raise InputError(
                "RobustLayer learns log ξ, so xi must be positive. Start from a small value, "
                "or call robust_weights with xi = 0 for the Markowitz portfolio."
            )
        self.log_xi = nn.Parameter(tensors.per_asset(start, solver.assets, "xi").log())
        # An infeasible cap is refused here, not at the first batch.
        checks.require_finite(self.max_variance.detach(), "max_variance")
        if self.max_variance.ndim == 0 and self.sigma.ndim == 2:
            solver.weights(start.new_zeros(0, solver.assets), 0.0, self.max_variance)

    @property
    def xi(self) -> Tensor:
        return self.log_xi.exp()

    def forward(self, mu_hat: Any) -> Tensor:
        """Weights in the order of `mu_hat`'s labels if it has any, else in the layer's own."""
        names = labels.asset_names(mu_hat) if self.assets else None
        if self.assets and names:
            mu_hat = labels.in_order(mu_hat, self.assets, "mu_hat")
        mu = tensors.as_tensor(mu_hat, "mu_hat")
        solver = self._solver(tensors.common_dtype([mu, self.sigma]))
        weights = solver.weights(mu, self.xi, self.max_variance)
        if self.assets and names:
            weights = weights[..., labels.positions(self.assets, names, "mu_hat")]
        return weights

    def _solver(self, dtype: torch.dtype) -> RobustSolver:
        """The solver for today's buffers. Checking Σ costs n³, so it is kept while they last."""
        buffers = [self.sigma, self.min_weight, self.max_weight]
        key = (self.backend, self.constraints, self.cone_solver, dtype, self.sigma.device)
        if self._prepared and not self.sigma.requires_grad:
            known_key, known_buffers, solver = self._prepared
            if key == known_key and all(map(_same, buffers, known_buffers)):
                return solver
        copies = [buffer.clone() for buffer in buffers]
        solver = RobustSolver(
            copies[0],
            backend=self.backend,
            min_weight=copies[1],
            max_weight=copies[2],
            constraints=self.constraints,
            cone_solver=self.cone_solver,
            dtype=dtype,
        )
        self._prepared = None if self.sigma.requires_grad else (key, copies, solver)
        return solver

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_prepared": None}

    def extra_repr(self) -> str:
        return f"assets={self.sigma.shape[-1]}, backend={self.backend!r}"


def _same(first: Tensor, second: Tensor) -> bool:
    return first.dtype == second.dtype and torch.equal(first, second)
