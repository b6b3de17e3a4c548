"""Section 3's penalised model (Garlappi, Uppal and Wang): variance has a price, not a cap."""

import math
from typing import Any

from torch import Tensor

from diffxi.layer import robust_weights
from diffxi.problem import tensors


def penalised_weights(
    mu_hat: Any, xi: Any, sigma: Any, risk_aversion: Any, **keywords: Any
) -> Tensor:
    """Solve  max μ̂ᵀx − γxᵀΣx − √(xᵀΞx)  subject to  1ᵀx = 1  and the bounds.

    `risk_aversion` is the paper's γ ≥ 0, (...), which is half that of `robust_weights`. The other
    arguments and all the keywords are as there.
    With Ξ = κ²Σ, the weights run from Markowitz's at κ = 0 to minimum variance as κ → ∞.
    """
    doubled = 2 * tensors.as_tensor(risk_aversion, "risk_aversion")
    return robust_weights(mu_hat, xi, sigma, math.inf, risk_aversion=doubled, **keywords)
