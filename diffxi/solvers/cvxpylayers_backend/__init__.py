"""Problem (4) written in cvxpy and wrapped as a `CvxpyLayer`: the definition of the layer.

`scaling` brings each row to unit size, `program` states and compiles it, `routes` solves it until
`optimality` accepts it, and `backward` returns the layer's gradients to the caller's units.
"""

from dataclasses import replace

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.solvers.cvxpylayers_backend.backward import LayerWeights
from diffxi.solvers.cvxpylayers_backend.mandate import read_mandate
from diffxi.solvers.cvxpylayers_backend.routes import Router
from diffxi.solvers.cvxpylayers_backend.scaling import Rows
from diffxi.solvers.problem import Constraints, RiskModel

CONE_SOLVERS = ("diffcp", "moreau")


def weights(
    mu: Tensor, xi: Tensor, sigma: Tensor, cap: Tensor, risk: RiskModel, cone_solver: str | None
) -> Tensor:
    """Weights (B, n) from mu (B, n), xi (1|B, n) or (1|B, n, n), sigma (1|B, n, n), cap (1|B,)."""
    if cone_solver not in (None, *CONE_SOLVERS):
        raise InputError(
            f"Unknown cone solver {cone_solver!r}. Choose one of {', '.join(CONE_SOLVERS)}."
        )
    router = _router(risk, cone_solver or "diffcp")
    return LayerWeights.apply(mu, xi, sigma, cap, risk, router, torch.is_grad_enabled())


def penalised_weights(
    mu: Tensor, xi: Tensor, sigma: Tensor, risk_aversion: Tensor, risk: RiskModel
) -> Tensor:
    """As `weights`, with γxᵀΣx in the objective in place of the cap. γ has shape (1|B,)."""
    gamma = risk_aversion[:, None, None]
    risk = replace(risk, sigma=gamma.detach() * risk.sigma)
    router = _router(risk, "diffcp")
    return LayerWeights.apply(mu, xi, gamma * sigma, None, risk, router, torch.is_grad_enabled())


def min_variance(sigma: Tensor, lower: Tensor, upper: Tensor, constraints: Constraints) -> Tensor:
    """The minimum-variance portfolios (S, n) of covariances (S, n, n) under `constraints`."""
    mandate = read_mandate(constraints, len(lower))
    guess = mandate.feasible_portfolio(lower, upper).expand(len(sigma), -1)
    if len(sigma) == 0:
        return guess
    nothing = torch.zeros_like(guess)
    rows = Rows.of(nothing, nothing, sigma, None, guess)
    # The answer decides which caps are feasible, so only the most exact route will do.
    return Router(lower, upper, mandate, "refined").solve(rows, with_graph=False).weights


def _router(risk: RiskModel, first_solver: str) -> Router:
    assets = len(risk.lower)
    mandate = None if risk.constraints is None else read_mandate(risk.constraints, assets)
    return Router(risk.lower, risk.upper, mandate, first_solver)
