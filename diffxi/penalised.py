"""Section 3's penalised model (Garlappi, Uppal and Wang): variance has a price, not a cap."""

import math
from typing import Any

from torch import Tensor

from diffxi.errors import InputError
from diffxi.layer import matched
from diffxi.solvers import checks, tensors
from diffxi.solvers.problem import Constraints
from diffxi.solvers.solver import RobustSolver


def penalised_weights(
    mu_hat: Any,
    xi: Any,
    sigma: Any,
    risk_aversion: Any,
    *,
    min_weight: Any = 0.0,
    max_weight: Any = math.inf,
    constraints: Constraints | None = None,
    full_xi: bool = False,
    cone_solver: str | None = None,
) -> Tensor:
    """Solve  max μ̂ᵀx − γxᵀΣx − √(xᵀΞx)  subject to  1ᵀx = 1  and the bounds.

    `risk_aversion` is γ ≥ 0, (...). The rest is as in `robust_weights`, with the cvxpylayers
    backend. With Ξ = κ²Σ, the weights run from Markowitz's at κ = 0 to minimum variance as κ → ∞.
    """
    _, given = matched(
        full_xi, mu_hat=mu_hat, xi=xi, sigma=sigma, min_weight=min_weight, max_weight=max_weight
    )
    gamma = tensors.as_tensor(risk_aversion, "risk_aversion")
    checks.require_finite(gamma.detach(), "risk_aversion")
    if bool((gamma < 0).any()):
        raise InputError("risk_aversion is negative, which rewards variance. Make it 0 or more.")
    inputs = [given["mu_hat"], given["xi"], given["sigma"], gamma]
    solver = _PenalisedSolver(
        given["sigma"],
        backend="cvxpylayers",
        min_weight=given["min_weight"],
        max_weight=given["max_weight"],
        constraints=constraints,
        full_xi=full_xi,
        cone_solver=cone_solver,
        device=tensors.common_device(inputs),
        dtype=tensors.common_dtype(inputs),
    )
    return solver.penalised_weights(given["mu_hat"], given["xi"], gamma)


class _PenalisedSolver(RobustSolver):
    def penalised_weights(self, mu_hat: Tensor, xi: Tensor, gamma: Tensor) -> Tensor:
        gamma = self._working(gamma)
        shapes = {
            "mu_hat": mu_hat.shape[:-1],
            "xi": xi.shape[: -2 if self.full_xi else -1],
            "sigma": self.sigma.shape[:-2],
            "risk_aversion": gamma.shape,
        }
        # A feasible cap of the batch's shape gets the rows checked and flattened, and is dropped.
        any_cap = self.risk.least_variance.sum().expand(tensors.batch_shape(shapes))
        batch, rows = self._flat_problem(mu_hat, xi, any_cap)
        gamma, sigma = tensors.flattened(gamma, batch, 0), tensors.flattened(self.sigma, batch, 2)
        if len(rows.mu) == 0:
            flat = rows.mu + 0 * (rows.xi.sum() + sigma.sum() + gamma.sum())
        else:
            flat = self._module.penalised_weights(
                rows.mu, rows.xi, sigma, gamma, rows.risk, self.cone_solver
            )
        return self._result(flat).reshape(*batch, self.assets)
