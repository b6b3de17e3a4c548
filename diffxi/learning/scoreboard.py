"""Scoring a ξ beside Theorem 3's, on trials that are judged by one μ."""

import math
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.errors import DiffxiError
from diffxi.learning.risk import Risk
from diffxi.theory import theorem3_xi

THEOREM3_SHARE = 1e-3  # of Markowitz's loss, which Theorem 3's ξ is built to stay below


class Scoreboard:
    """Estimates (T, n), judged by μ (n,). With `outcomes` (T, n), realised returns are added."""

    def __init__(
        self, risk: Risk, mu: np.ndarray, estimates: np.ndarray, outcomes: np.ndarray | None = None
    ) -> None:
        self.risk, self.mu, self.estimates = risk, risk.tensor(mu), risk.tensor(estimates)
        self.outcomes = None if outcomes is None else risk.tensor(outcomes)
        self.warnings: list[str] = []

    def weights(self, xi: Tensor | float) -> Tensor:
        return self.risk.solver.weights(self.estimates, xi, self.risk.cap)

    def losses(self, weights: Tensor) -> Tensor:
        """μᵀx* − μᵀx for each trial."""
        return (self.optimum - weights) @ self.mu

    @cached_property
    def optimum(self) -> Tensor:
        return self.risk.solver.weights(self.mu, 0.0, self.risk.cap)

    @cached_property
    def markowitz(self) -> Tensor:
        return self.weights(0.0)

    @cached_property
    def gap(self) -> float:
        """Markowitz's mean loss, or NaN where it has none to speak of."""
        gap = float(self.losses(self.markowitz).mean())
        return gap if gap > 1e-9 * float(self.mu.abs().max()) else math.nan

    @cached_property
    def theorem3_xi(self) -> Tensor | None:
        if math.isnan(self.gap):
            self.warnings.append("Markowitz loses nothing here, so there is no gap to close.")
            return None
        model = self.risk.solver.risk
        try:
            return theorem3_xi(
                self.mu,
                self.risk.sigma,
                self.risk.cap,
                self.estimates,
                len(self.estimates) * THEOREM3_SHARE * self.gap,
                min_weight=model.lower,
                max_weight=model.upper,
                constraints=model.constraints,
            )
        except DiffxiError as error:
            self.warnings.append(f"Theorem 3 is left out of the comparison. {error}")
            return None

    @cached_property
    def theorem3(self) -> Tensor:
        if self.theorem3_xi is None:
            return torch.full_like(self.estimates, math.nan)
        return self.weights(self.theorem3_xi)

    def checkpoint(self, xi: Tensor) -> dict[str, float]:
        weights = self.weights(xi)
        loss = float(self.losses(weights).mean())
        scores = {
            "loss": loss,
            "gap_closed": 100 * (1 - loss / self.gap),
            "theorem3_loss": float(self.losses(self.theorem3).mean()),
            "theorem3_distance": float((weights - self.theorem3).abs().sum(-1).mean()),
        }
        if self.outcomes is not None:
            scores["realised_return"] = float((weights * self.outcomes).sum(-1).mean())
        return scores

    def portfolios(self, kappa: float, learned: Tensor) -> dict[str, Tensor]:
        """Each strategy's weights (T, n), with κI standing for the tuned identity."""
        shape = self.estimates.shape
        return {
            "markowitz": self.markowitz,
            "equal_weight": torch.full_like(self.estimates, 1 / shape[1]),
            "min_variance": self.risk.solver.safest.expand(shape),
            "tuned_identity": self.weights(kappa**2),
            "learned": self.weights(learned),
            "theorem3": self.theorem3,
            "true_optimum": self.optimum.expand(shape),
        }

    def table(self, portfolios: dict[str, Tensor]) -> pd.DataFrame:
        """Return, loss and gap closed (percent), with standard errors over the trials."""
        baseline, root = self.losses(self.markowitz), math.sqrt(len(self.estimates))
        rows = {}
        for name, weights in portfolios.items():
            losses = self.losses(weights)
            left = float(losses.mean()) / self.gap
            rows[name] = {
                "return": float((weights @ self.mu).mean()),
                "loss": float(losses.mean()),
                "loss_error": float(losses.std()) / root,
                "gap_closed": 100 * (1 - left),
                # The delta method, for a ratio of two means over the same trials.
                "gap_closed_error": 100 * float((losses - left * baseline).std()) / root / self.gap,
            }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")
