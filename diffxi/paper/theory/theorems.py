"""Theorems 1 to 3: a diagonal Ξ whose robust portfolios lose almost nothing against the true μ.

Each construction steers the portfolios to a target x̃ > 0 at or near the true optimum x*, and is
verified by solving before it is returned. All three need the true μ, which no investor has.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diffxi.errors import InputError, SolverError, quoted
from diffxi.paper.theory.market import KnownMarket
from diffxi.problem import tensors
from diffxi.problem.terms import Constraints

# The share of ε that a construction aims at. The first suffices unless no x̃ > 0 is feasible.
AIMS = (1.0, 1e-2, 1e-4)
# A weight, or a loss over the range of μ, that cannot be told from zero.
ROUNDING = 1e-9


def theorem1_xi(
    mu: Any,
    sigma: Any,
    max_variance: Any,
    estimate: Any,
    epsilon: float,
    *,
    min_weight: Any = 0.0,
    max_weight: Any = math.inf,
    constraints: Constraints | None = None,
    backend: str = "auto",
) -> Tensor:
    """ξ (n,) whose robust portfolio for the one `estimate` (n,) loses at most `epsilon`.

    ξᵢ = zᵢα/x̃ᵢ, with z = μ̂ − λ² > 0 and α = zᵀx̃, makes x̃ itself the robust portfolio.
    The other arguments are those of `robust_weights`.
    """
    market = KnownMarket(
        mu,
        sigma,
        max_variance,
        estimate,
        min_weight=min_weight,
        max_weight=max_weight,
        constraints=constraints,
        backend=backend,
    )
    return _verified(market, epsilon, lambda target, _: _xi_with_optimum(market, target))


def theorem2_xi(
    mu: Any,
    sigma: Any,
    max_variance: Any,
    estimate: Any,
    *,
    min_weight: Any = 0.0,
    max_weight: Any = math.inf,
    constraints: Constraints | None = None,
    backend: str = "auto",
) -> Tensor:
    """ξ (n,) whose robust portfolio for the one `estimate` (n,) is the true optimum itself.

    This is Theorem 1's construction with x̃ = x*, so the true optimum must hold every asset.
    """
    market = KnownMarket(
        mu,
        sigma,
        max_variance,
        estimate,
        min_weight=min_weight,
        max_weight=max_weight,
        constraints=constraints,
        backend=backend,
    )
    absent = (market.optimum <= 0).nonzero()[:, 0].tolist()
    if absent:
        names = [market.assets[index] for index in absent] if market.assets else absent
        raise InputError(
            "Theorem 2 needs a true optimum that holds every asset, but this one has no positive "
            f"weight on {quoted(names)}. Use theorem1_xi, which reaches any loss above zero."
        )
    xi = market.result(_xi_with_optimum(market, market.optimum))
    loss, rounding = market.loss(market.weights(xi)), max(ROUNDING, torch.finfo(xi.dtype).eps)
    if loss > rounding * float(market.mu.abs().max()):
        raise SolverError(
            f"Theorem 2's ξ loses {loss:.3g}, not zero: the true optimum's smallest weight, "
            f"{market.optimum.min():.3g}, is too small for this precision. Use theorem1_xi."
        )
    return xi


def theorem3_xi(
    mu: Any,
    sigma: Any,
    max_variance: Any,
    estimates: Any,
    epsilon: float,
    *,
    min_weight: Any = 0.0,
    max_weight: Any = math.inf,
    constraints: Constraints | None = None,
    backend: str = "auto",
) -> Tensor:
    """ξ (n,) whose robust portfolios for `estimates` (T, n) lose at most `epsilon` in sum.

    ξᵢ = M/x̃ᵢ. Half of ε pays for moving from x* to x̃, and half for the pull that the estimates
    still have at a finite M. The other arguments are those of `robust_weights`.
    """
    market = KnownMarket(
        mu,
        sigma,
        max_variance,
        estimates,
        min_weight=min_weight,
        max_weight=max_weight,
        constraints=constraints,
        backend=backend,
    )
    return _verified(
        market, epsilon, lambda target, allowed: _large_m(market, target, allowed) / target
    )


def _verified(
    market: KnownMarket, epsilon: float, construct: Callable[[Tensor, float], Tensor]
) -> Tensor:
    """The first ξ = construct(x̃, the mean loss that it may add) to lose at most ε in sum."""
    bound = tensors.as_tensor(epsilon, "epsilon")
    if bound.ndim or not 0 < float(bound) < math.inf:
        raise InputError(
            f"epsilon is {epsilon}. It must be one positive number: a loss of exactly zero is "
            "not always within reach."
        )
    interior, least = _interior_portfolio(market), math.inf
    for aim in AIMS:
        allowed = aim * float(bound) / (2 * len(market.estimates))
        xi = market.result(construct(_target(market, interior, allowed), allowed))
        try:
            loss = market.loss(market.weights(xi)) if xi.isfinite().all() else math.inf
        except SolverError:
            break  # a smaller aim only spreads ξ further
        if loss <= float(bound):
            return xi
        least = min(least, loss)
    if float(market.optimum.min()) < -ROUNDING:
        raise InputError(
            "Theorems 1 and 3 need a true optimum with no short position, but this one has the "
            f"weight {market.optimum.min():.3g}. Set min_weight (--min-weight) to 0 or more."
        )
    reached = f": the least loss reached was {least:.3g}" if least < math.inf else ""
    raise SolverError(
        f"A summed loss of {float(bound):.3g} is too small to verify in this precision{reached}. "
        "Raise epsilon."
    )


def _interior_portfolio(market: KnownMarket) -> Tensor:
    """The proof's mix of minimum variance and equal weight: positive, and inside the cap."""
    solver = market.solver
    sigma, lower = solver.risk.sigma[0], solver.risk.lower
    # The portfolio of least norm is the mandate's nearest to equal weight.
    no_cap = float(sigma.max() * (1 + 2 * lower.abs().sum()) ** 2) * 2
    even = solver.weights(torch.zeros_like(market.mu), 1.0, no_cap)
    least = market.volatility(solver.risk.min_variance[0])
    room, excess = math.sqrt(market.cap) - least, market.volatility(even) - least
    # Volatility is convex along the segment, so this share keeps half of the room.
    share = min(max(room / (2 * excess), 0), 1) if excess > 0 else 1.0
    return torch.lerp(solver.risk.min_variance[0], even, share)


def _target(market: KnownMarket, interior: Tensor, allowed: float) -> Tensor:
    """x̃: the point on the way from x* to the interior portfolio that loses `allowed`."""
    step = allowed / max(market.loss(interior), allowed)
    # Where the mandate or the cap forbids an asset, any small positive weight will do.
    target = torch.lerp(market.optimum, interior, step).clamp(min=ROUNDING * step)
    return target / target.sum()


def _xi_with_optimum(market: KnownMarket, target: Tensor) -> Tensor:
    """ξ that solves system (9) at x = `target`, with λ¹ = 0 and λ³ = 0."""
    if len(market.estimates) > 1:
        raise InputError(
            f"Theorems 1 and 2 take one estimate, not {len(market.estimates)}. "
            "Use theorem3_xi for several."
        )
    above_least = market.estimates[0] - market.estimates.min()
    z = above_least + (float(above_least.max()) or 1.0)
    return z * (z @ target) / target


def _large_m(market: KnownMarket, target: Tensor, allowed: float) -> float:
    """An M at which the portfolios lose at most `allowed` more than x̃ on average.

    While no constraint binds, (15) gives x = x̃∘(1 + d/k), where d = μ̂ − x̃ᵀμ̂ and
    k² = M − Σᵢ x̃ᵢdᵢ². The proof leaves M open; each term below is a lower bound on k.
    """
    sizes = (market.estimates - (market.estimates @ target)[:, None]).abs_()
    for_positive_weights = 2 * float(sizes.max())
    for_loss = float(sizes.mean(0) @ (target * (market.mu - market.mu @ target).abs())) / allowed
    # A slack cap is the proof's case, and by far the cheapest to solve.
    room = math.sqrt(market.cap) - market.volatility(target)
    reach = float((sizes @ (target * market.solver.risk.sigma[0].diagonal().sqrt())).max())
    for_cap = 2 * reach / room if room > 1e-14 * math.sqrt(market.cap) else 0.0
    k = max(for_positive_weights, for_loss, for_cap) or 1.0
    # Σᵢ x̃ᵢdᵢ² is at most k²/4, by the first bound.
    return 1.25 * k * k
