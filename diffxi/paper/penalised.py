"""Section 3's penalised model (Garlappi, Uppal and Wang): variance has a price, not a cap."""

import math
from typing import Any

from torch import Tensor

from diffxi.problem import tensors
from diffxi.problem.terms import Constraints, gathered
from diffxi.solvers import call
from diffxi.solvers.call import Options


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

    `risk_aversion` is γ ≥ 0, (...). The rest is as in `robust_weights`.
    With Ξ = κ²Σ, the weights run from Markowitz's at κ = 0 to minimum variance as κ → ∞.
    """
    given = {"mu_hat": mu_hat, "xi": xi, "sigma": sigma, "max_variance": math.inf, "budget": 1.0}
    _, terms = gathered(
        given | {"min_weight": min_weight, "max_weight": max_weight}, full_xi=full_xi
    )
    terms["risk_aversion"] = 2 * tensors.as_tensor(risk_aversion, "risk_aversion")
    options = Options(constraints=constraints, full_xi=full_xi, cone_solver=cone_solver)
    return call.weights(terms, options)
