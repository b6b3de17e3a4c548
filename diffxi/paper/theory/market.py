"""A market whose true μ is known, so that a portfolio's loss can be measured."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.problem import checks, tensors
from diffxi.problem.terms import Constraints, gathered
from diffxi.solvers.prepared_layer import PreparedLayer

CPU = torch.device("cpu")


class KnownMarket:
    """μ (n,), Σ, v, a mandate and estimates (T, n), matched by label, in float64 on the CPU."""

    def __init__(
        self,
        mu: Any,
        sigma: Any,
        max_variance: Any,
        estimates: Any,
        *,
        min_weight: Any = 0.0,
        max_weight: Any = math.inf,
        constraints: Constraints | None = None,
        backend: str = "auto",
    ) -> None:
        self.assets, given = gathered(
            {
                "mu": mu,
                "sigma": sigma,
                "estimates": estimates,
                "min_weight": min_weight,
                "max_weight": max_weight,
            }
        )
        given = {name: values.detach() for name, values in given.items()}
        self.cap = tensors.as_tensor(max_variance, "max_variance").detach()
        _require_one_market(given["mu"], given["sigma"], self.cap, given["estimates"])
        inputs = [given["mu"], given["sigma"], given["estimates"]]
        self._device, self._dtype = tensors.common_device(inputs), tensors.common_dtype(inputs)
        self.mu = tensors.moved(given["mu"], CPU, torch.float64)
        self.estimates = tensors.moved(given["estimates"], CPU, torch.float64)
        self.estimates = self.estimates.reshape(-1, len(self.mu))
        self.solver = PreparedLayer(
            given["sigma"],
            backend=backend,
            min_weight=given["min_weight"],
            max_weight=given["max_weight"],
            constraints=constraints,
            device=CPU,
            dtype=torch.float64,
        )

    @cached_property
    def optimum(self) -> Tensor:
        """x*, the Markowitz portfolio of the true μ."""
        return self.solver.weights(self.mu, 0.0, self.cap)

    def weights(self, xi: Tensor) -> Tensor:
        """The robust portfolio (T, n) of each estimate."""
        return self.solver.weights(self.estimates, xi, self.cap)

    def loss(self, weights: Tensor) -> float:
        """μᵀx* − μᵀx, summed over the portfolios (..., n)."""
        # Centring μ changes no loss, and keeps the budget's rounding out of it.
        return float(((self.optimum - weights) @ (self.mu - self.mu @ self.optimum)).sum())

    def volatility(self, weights: Tensor) -> float:
        return math.sqrt(max(float(weights @ self.solver.risk.sigma[0] @ weights), 0))

    def result(self, values: Tensor) -> Tensor:
        """`values` on the inputs' device and in their type."""
        return tensors.moved(values, self._device, self._dtype)


def _require_one_market(mu: Tensor, sigma: Tensor, cap: Tensor, estimates: Tensor) -> None:
    if mu.ndim != 1 or sigma.shape != (len(mu), len(mu)) or cap.ndim:
        raise InputError(
            f"mu, sigma and max_variance have shapes {tuple(mu.shape)}, {tuple(sigma.shape)} and "
            f"{tuple(cap.shape)}. They describe one market, so they must be (n,), (n, n) and ()."
        )
    if estimates.shape[-1:] != mu.shape or estimates.numel() == 0:
        raise InputError(
            f"The estimates have shape {tuple(estimates.shape)}. Give at least one estimate of "
            f"the {len(mu)} expected returns, one to a row."
        )
    checks.require_finite(mu, "mu")
    checks.require_finite(estimates, "estimates")
