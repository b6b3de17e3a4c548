"""Problem (4) written in cvxpy and wrapped as a `CvxpyLayer`: the definition of the layer.

`scaling` brings each row to unit size, `program` states and compiles it, `routes` solves it until
`optimality` accepts it, and `backward` returns the layer's gradients to the caller's units.
Behind the layer stands diffcp, or Clarabel or Moreau (`cones`) with an exact finish (`refinement`).
"""

from dataclasses import replace

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.solvers.cvxpylayers_backend.backward import LayerWeights
from diffxi.solvers.cvxpylayers_backend.mandate import feasible_portfolio, read_mandate
from diffxi.solvers.cvxpylayers_backend.routes import Router
from diffxi.solvers.cvxpylayers_backend.scaling import Rows
from diffxi.solvers.problem import Constraints, RiskModel

CONE_SOLVERS = ("diffcp", "clarabel", "moreau")


def weights(
    mu: Tensor, xi: Tensor, sigma: Tensor, cap: Tensor, risk: RiskModel, cone_solver: str | None
) -> Tensor:
    """Weights (B, n) from mu (B, n), xi (1|B, n) or (1|B, n, n), sigma (1|B, n, n), cap (1|B,)."""
    router = _router(risk, cone_solver)
    return LayerWeights.apply(mu, xi, sigma, cap, risk, router, torch.is_grad_enabled())


def penalised_weights(
    mu: Tensor,
    xi: Tensor,
    sigma: Tensor,
    risk_aversion: Tensor,
    risk: RiskModel,
    cone_solver: str | None,
) -> Tensor:
    """As `weights`, with γxᵀΣx in the objective in place of the cap. γ has shape (1|B,)."""
    gamma = risk_aversion[:, None, None]
    risk = replace(risk, sigma=gamma.detach() * risk.sigma)
    router = _router(risk, cone_solver)
    return LayerWeights.apply(mu, xi, gamma * sigma, None, risk, router, torch.is_grad_enabled())


def min_variance(sigma: Tensor, lower: Tensor, upper: Tensor, constraints: Constraints) -> Tensor:
    """The minimum-variance portfolios (S, n) of covariances (S, n, n) under `constraints`."""
    mandate = read_mandate(constraints, len(lower))
    guess = feasible_portfolio(mandate, tuple(lower.tolist()), tuple(upper.tolist()))
    guess = guess.repeat(len(sigma), 1)
    if len(sigma) == 0:
        return guess
    nothing = torch.zeros_like(guess)
    rows = Rows.of(nothing, nothing, sigma, None, guess)
    # The answer decides which caps are feasible, so only the most exact route will do.
    return Router(lower, upper, mandate, "sturdy").solve(rows, with_graph=False).weights


def _router(risk: RiskModel, cone_solver: str | None) -> Router:
    if cone_solver not in (None, *CONE_SOLVERS):
        raise InputError(
            f"Unknown cone solver {cone_solver!r}. Choose one of {', '.join(CONE_SOLVERS)}."
        )
    assets = len(risk.lower)
    mandate = None if risk.constraints is None else read_mandate(risk.constraints, assets)
    # diffcp shares no code with diffxi's gradients, so it is the one to check other backends by.
    # No other backend takes constraints, so there the faster solver is worth more.
    default = "diffcp" if mandate is None else "clarabel"
    return Router(risk.lower, risk.upper, mandate, cone_solver or default)
