"""How far a policy's realised risk has run above what Σ predicted for it.

An optimiser seeks out whatever Σ understates, so no estimator of Σ alone can hold the cap. The
record is that of the policy's own past portfolios under the unscaled cap. It so depends only on the
past and on the policy, and an allocation can bring it up to date as a backtest does.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from diffxi.policy import ledger
from diffxi.policy.costs import ByName
from diffxi.policy.problems import Problems

HALF_LIVES = np.array([0.5, 4.0])  # in years
FIRST_GUESS, FEWEST_RETURNS = 1.5, 12  # the scale of a record that has fewer returns than that
FIRST_MARGIN = 1.25  # on the variance that a record starts from. It fades, as a long one is surer
_NO_BET = 1e-6  # a variance below this share of the cap says nothing of Σ


@dataclass(frozen=True)
class RiskRecord:
    """Weighted moments of z, each period's return over its predicted volatility."""

    squares: tuple[float, ...] = (FIRST_GUESS,) * len(HALF_LIVES)
    mean: float = 0.0
    holdings: ByName = ()  # of the unscaled policy, as the next period begins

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
        """With one more rebalance, whose portfolio is then held over `returns` (P, n)."""
        unscaled = problems.scaled(1.0)
        holdings = problems.engine.tensor(self.held(problems.assets)[None])
        weights = unscaled.solve(xi, holdings, opening=not self.holdings).weights
        return self.after(unscaled, weights, returns, np.zeros(len(returns), int), year)

    @classmethod
    def of(
        cls,
        problems: Problems,
        weights: Tensor,
        returns: np.ndarray,
        in_force: np.ndarray,
        year: float | None,
    ) -> "RiskRecord":
        """The record of training's portfolios, as for `after`.

        It starts from their own mean and variance. From a mean of zero, a profitable book's return
        would long count as risk.
        """
        z = _standardised_returns(problems, weights, returns, in_force)
        if len(z) < FEWEST_RETURNS:
            return cls().after(problems, weights, returns, in_force, year)
        squares = (float(FIRST_MARGIN * z.var() + z.mean() ** 2),) * len(HALF_LIVES)
        return cls(squares, float(z.mean())).after(problems, weights, returns, in_force, year)

    def after(
        self,
        problems: Problems,
        weights: Tensor,
        returns: np.ndarray,
        in_force: np.ndarray,
        year: float | None,
    ) -> "RiskRecord":
        """With these portfolios (R, n). One is `in_force` over each of the `returns` (P, n)."""
        z = _standardised_returns(problems, weights, returns, in_force)
        kept = 0.5 ** (1 / (HALF_LIVES * max(year or 12, 4)))
        shares = (1 - kept) * kept ** np.arange(len(z))[::-1, None]
        squares = kept ** len(z) * self.squares + z**2 @ shares
        mean = kept[-1] ** len(z) * self.mean + z @ shares[:, -1]
        growth = np.nanprod(1 + returns[in_force == len(weights) - 1], axis=0) - 1
        drifted = ledger.drift(weights[-1].cpu().double(), torch.from_numpy(growth)).tolist()
        holdings = tuple((k, x) for k, x in zip(problems.assets, drifted, strict=True) if x)
        return replace(self, squares=tuple(squares.tolist()), mean=float(mean), holdings=holdings)


@torch.no_grad()
def _standardised_returns(
    problems: Problems, weights: Tensor, returns: np.ndarray, in_force: np.ndarray
) -> np.ndarray:
    """z, for each of the periods in which a bet was held."""
    active = problems.active(weights)
    variances = problems.risks.variance(active)
    is_bet = (variances > _NO_BET * problems.caps).cpu().numpy()[in_force]
    earned = np.nansum(active.cpu().double().numpy()[in_force] * returns, 1)[is_bet]
    return earned / np.sqrt(variances.cpu().double().numpy()[in_force][is_bet])
