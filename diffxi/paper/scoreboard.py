"""Scoring a ξ beside Theorem 3's, on trials that are judged by one μ."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.errors import DiffxiError
from diffxi.paper.experiment import FixedProblem
from diffxi.paper.theory import theorem3_xi

THEOREM3_SHARE = 1e-3  # of Markowitz's loss, which Theorem 3's ξ is built to stay below
SCORES = ("loss", "gap_closed", "theorem3_loss", "theorem3_distance")


@dataclass(frozen=True)
class Standings:
    """The strategies, judged by one μ: the true one, or the training mean plugged in."""

    table: pd.DataFrame  # of `Scoreboard.table`
    mean_weights: pd.DataFrame  # assets × strategies
    theorem3_xi: pd.Series | None
    trials: int


class Scoreboard:
    """Estimates (T, n), judged by μ (n,)."""

    def __init__(
        self, problem: FixedProblem, mu: np.ndarray, estimates: np.ndarray, assets: list[str]
    ) -> None:
        self.problem, self.assets = problem, assets
        self.mu, self.estimates = problem.engine.tensor(mu), problem.engine.tensor(estimates)
        self.warnings: list[str] = []

    def weights(self, xi: Tensor | float) -> Tensor:
        return self.problem.weights(self.estimates, xi)

    def losses(self, weights: Tensor) -> Tensor:
        """μᵀx* − μᵀx for each trial."""
        return (self.optimum - weights) @ self.mu

    @cached_property
    def optimum(self) -> Tensor:
        return self.problem.weights(self.mu, 0.0)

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
        try:
            return theorem3_xi(
                self.mu,
                self.problem.sigma,
                self.problem.cap,
                self.estimates,
                len(self.estimates) * THEOREM3_SHARE * self.gap,
                **self.problem.limits,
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
        return {
            "loss": loss,
            "gap_closed": 100 * (1 - loss / self.gap),
            "theorem3_loss": float(self.losses(self.theorem3).mean()),
            "theorem3_distance": float((weights - self.theorem3).abs().sum(-1).mean()),
        }

    def standings(self, portfolios: dict[str, Tensor]) -> Standings:
        means = {name: weights.mean(0).numpy() for name, weights in portfolios.items()}
        xi = self.theorem3_xi
        return Standings(
            self.table(portfolios),
            pd.DataFrame(means, self.assets),
            None if xi is None else pd.Series(xi.numpy(), self.assets, name="xi"),
            len(self.estimates),
        )

    def portfolios(self, kappa: float, learned: Tensor) -> dict[str, Tensor]:
        """Each strategy's weights (T, n), with κI standing for the tuned identity."""
        shape = self.estimates.shape
        return {
            "markowitz": self.markowitz,
            "equal_weight": torch.full_like(self.estimates, 1 / shape[1]),
            "min_variance": self.problem.solver.risk.min_variance[0].expand(shape),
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
