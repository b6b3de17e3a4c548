"""The paper's problem (4) as a `CvxpyLayer`, with a full Ξ or a penalised Σ if asked.

`scaling` brings each row to unit size, `program` states and compiles it, `routes` solves it until
`optimality` accepts it, and `backward` returns the layer's gradients to the caller's units.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.problem import checks, tensors
from diffxi.problem.terms import Constraints, Terms, batch_of, require_square
from diffxi.solvers import reasons, routes, simplex
from diffxi.solvers.cvxpylayers_backend import program
from diffxi.solvers.cvxpylayers_backend.backward import LayerWeights
from diffxi.solvers.cvxpylayers_backend.constraints import feasible_portfolio, read_constraints
from diffxi.solvers.cvxpylayers_backend.routes import Router
from diffxi.solvers.cvxpylayers_backend.scaling import ConeRows
from diffxi.solvers.request import Request
from diffxi.solvers.simplex import SimplexRisk


def weights(
    terms: Terms, request: Request, full_xi: Tensor | None, risk_aversion: Tensor | None
) -> Tensor:
    """Weights (..., n). A `risk_aversion` γ puts γxᵀΣx in the objective in place of the cap."""
    plain = {name: values.detach() for name, values in terms.items()}
    checks.require_valid(plain)
    if request.nearest or not simplex.has_paper_form(plain):
        raise InputError(
            "A full Ξ and the penalised model take only a dense sigma, a cap, one set of finite "
            "bounds and your own constraints. For the other terms, use a diagonal Ξ."
        )
    assets, shapes = terms["sigma"].shape[-1], {"the other terms": batch_of(terms)}
    if full_xi is not None:
        shapes["xi"] = _checked_batch_of(full_xi, assets, request.allowance)
    if risk_aversion is not None:
        shapes["risk_aversion"] = risk_aversion.shape
    batch = tensors.batch_shape(shapes)
    risk = routes.simplex_risk(plain, routes.covariance(plain, request), request)
    risk = _by_row(risk, terms["sigma"].shape[:-2], batch)
    mu = terms["mu_hat"].expand(*batch, assets).reshape(math.prod(batch), assets)
    xi = (
        tensors.flattened(terms["xi"], batch, 1)
        if full_xi is None
        else tensors.flattened(full_xi, batch, 2)
    )
    sigma, cap = tensors.flattened(terms["sigma"], batch, 2), None
    if risk_aversion is None:
        cap = _attainable_cap(tensors.flattened(terms["max_variance"], batch, 0), risk, request)
    else:
        gamma = tensors.flattened(risk_aversion, batch, 0)[:, None, None]
        sigma, risk = gamma * sigma, replace(risk, sigma=gamma.detach() * risk.sigma)
    if len(mu) == 0:
        # Stay on the graph, so that a backward pass gives zeros and not an error.
        found = mu + 0 * (xi.sum() + sigma.sum() + (0 if cap is None else cap.sum()))
    else:
        router = _router(risk, request.cone_solver)
        found = LayerWeights.apply(mu, xi, sigma, cap, risk, router, torch.is_grad_enabled())
    return found.reshape(*batch, assets)


def _checked_batch_of(full_xi: Tensor, assets: int, allowance: float) -> tuple[int, ...]:
    require_square(full_xi, "xi")
    if full_xi.shape[-1] != assets:
        raise InputError(f"xi has shape {tuple(full_xi.shape)}, but there are {assets} assets.")
    checks.require_finite(full_xi.detach(), "xi")
    checks.positive_semidefinite(full_xi.detach(), "xi", allowance)
    return full_xi.shape[:-2]


def _by_row(risk: SimplexRisk, own_batch: tuple[int, ...], batch: tuple[int, ...]) -> SimplexRisk:
    if len(risk.sigma) == 1:
        return risk
    rows = tensors.own_rows(own_batch, batch, risk.sigma)
    return replace(risk, sigma=risk.sigma[rows], find_min_variance=lambda: risk.min_variance[rows])


def _attainable_cap(cap: Tensor, risk: SimplexRisk, request: Request) -> Tensor:
    """The caps (1|B,), lifted to the least variance where only rounding puts them below it."""
    least = risk.least_variance
    variances = risk.sigma.diagonal(dim1=1, dim2=2)
    short = checks.is_below_least_variance(cap, least, variances, request.allowance)
    if short.any():
        row = int(short.nonzero()[0])
        asked, needed = (float(each.detach().expand(short.shape)[row]) for each in (cap, least))
        raise reasons.infeasible(
            reasons.cap_conflict(asked, needed), row, int(short.sum()), len(short)
        )
    return cap + (least - cap).clamp(min=0).detach()


def min_variance(sigma: Tensor, lower: Tensor, upper: Tensor, constraints: Constraints) -> Tensor:
    """The minimum-variance portfolios (S, n) of covariances (S, n, n) under `constraints`."""
    mandate = read_constraints(constraints, len(lower))
    guess = feasible_portfolio(mandate, tuple(lower.tolist()), tuple(upper.tolist()))
    guess = guess.repeat(len(sigma), 1)
    if len(sigma) == 0:
        return guess
    nothing = torch.zeros_like(guess)
    rows = ConeRows.of(nothing, nothing, sigma, None, guess)
    # The answer decides which caps are feasible, so only the most exact route will do.
    return Router(lower, upper, mandate, "tight").solve(rows, with_graph=False).weights


def _router(risk: SimplexRisk, cone_solver: str | None) -> Router:
    own = risk.constraints
    mandate = None if own is None else read_constraints(own, len(risk.lower))
    return Router(
        risk.lower, risk.upper, mandate, program.chosen_solver(cone_solver, own is not None)
    )
