"""How far a policy's realised risk has run above what Σ predicted for it.

An optimiser seeks out whatever Σ understates, so no estimator of Σ alone can hold the cap. The
record is that of the policy's own past portfolios under the unscaled cap. It so depends only on the
past and on the policy, and an allocation can bring it up to date as a backtest does.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from diffxi.policy import ledger
from diffxi.policy.problems import Problems

HALF_LIVES = np.array([0.5, 4.0])  # in years
FIRST_GUESS, FEWEST_RETURNS = 1.5, 12  # the scale of a record that has fewer returns than that
FIRST_MARGIN = 1.25  # on the variance that a record starts from. It fades, as a long one is surer
_NO_BET = 1e-6  # a variance below this share of the cap says nothing of Σ


@dataclass(frozen=True)
class RealisedRisk:
    """Portfolios (R, n), of which one is `in_force` over each of the `returns` (P, n)."""

    problems: Problems
    weights: Tensor
    returns: np.ndarray
    in_force: np.ndarray

    @cached_property
    def z(self) -> np.ndarray:
        """Each period's return over its predicted volatility, where a bet was held."""
        problems, in_force = self.problems, self.in_force
        active = problems.active(self.weights.detach())
        variances = problems.risks.variance(active)
        is_bet = (variances > _NO_BET * problems.caps).cpu().numpy()[in_force]
        earned = np.nansum(active.cpu().double().numpy()[in_force] * self.returns, 1)[is_bet]
        return earned / np.sqrt(variances.cpu().double().numpy()[in_force][is_bet])

    @property
    def last_holdings(self) -> tuple[tuple[str, float], ...]:
        """What the last portfolio has drifted to, by asset."""
        growth = np.nanprod(1 + self.returns[self.in_force == len(self.weights) - 1], axis=0) - 1
        drifted = ledger.drift(self.weights[-1].cpu().double(), torch.from_numpy(growth)).tolist()
        return tuple((k, x) for k, x in zip(self.problems.assets, drifted, strict=True) if x)


@dataclass(frozen=True)
class RiskRecord:
    """Weighted moments of z, each period's return over its predicted volatility."""

    squares: tuple[float, ...] = (FIRST_GUESS,) * len(HALF_LIVES)
    mean: float = 0.0
    holdings: tuple[
        tuple[str, float], ...
    ] = ()  # of the unscaled policy, as the next period begins

    @property
    def scale(self) -> float:
        """The variance of z, which rises fast and falls slowly, since the cap is a limit.

        Without its mean taken out, a profitable book would be cut back.
        """
        return max(max(self.squares) - self.mean**2, 1.0)

    def held(self, assets: list[str]) -> np.ndarray:
        named = dict(self.holdings)
        return np.array([named.get(name, 0.0) for name in assets])

    def after_trading(
        self, problems: Problems, xi: Tensor, returns: np.ndarray, year: float | None
    ) -> "RiskRecord":
        """The record after one more rebalance, whose portfolio is held over `returns` (P, n)."""
        unscaled = problems.scaled(1.0)
        holdings = problems.engine.tensor(self.held(problems.assets)[None])
        weights = unscaled.solve(xi, holdings, opening=not self.holdings).weights
        in_force = np.zeros(len(returns), int)
        return self.after(RealisedRisk(unscaled, weights, returns, in_force), year)

    @classmethod
    def of(cls, realised: RealisedRisk, year: float | None) -> "RiskRecord":
        """The record of training's portfolios.

        It starts from their own mean and variance. From a mean of zero, a profitable book's return
        would long count as risk.
        """
        if len(z := realised.z) < FEWEST_RETURNS:
            return cls().after(realised, year)
        squares = (float(FIRST_MARGIN * z.var() + z.mean() ** 2),) * len(HALF_LIVES)
        return cls(squares, float(z.mean())).after(realised, year)

    def after(self, realised: RealisedRisk, year: float | None) -> "RiskRecord":
        """The record once these portfolios have been held."""
        z = realised.z
        kept = 0.5 ** (1 / (HALF_LIVES * max(year or 12, 4)))
        shares = (1 - kept) * kept ** np.arange(len(z))[::-1, None]
        squares = kept ** len(z) * self.squares + z**2 @ shares
        mean = kept[-1] ** len(z) * self.mean + z @ shares[:, -1]
        return RiskRecord(tuple(squares.tolist()), float(mean), realised.last_holdings)
