"""How far a policy's realised risk has run above what Σ predicted for it.

An optimiser seeks out whatever Σ understates, so no estimator of Σ alone can hold the cap. The
record is that of the policy's own past portfolios under the unscaled cap. It so depends only on the
past and on the policy, and an allocation can bring it up to date as a backtest does.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from diffxi.data import averages
from diffxi.policy import ledger
from diffxi.policy.problems import Problems

HALF_LIVES = np.array([0.5, 4.0])  # in years
FIRST_GUESS, FEWEST_RETURNS = 1.5, 12  # the scale of a record that has fewer returns than that
FIRST_MARGIN = 1.25  # on the variance that a record starts from. It fades, as a long one is surer
_NO_BET = 1e-6  # a variance below this share of the cap says nothing of Σ


def standardised_returns(
    problems: Problems, weights: Tensor, returns: np.ndarray, in_force: np.ndarray
) -> np.ndarray:
    """z (P,): each period's return over its predicted volatility, or NaN if no bet was held.

    One of the portfolios (R, n) is `in_force` over each of the `returns` (P, n).
    """
    active = problems.active(weights.detach())
    variances = problems.risks.variance(active)
    volatility = variances.where(variances > _NO_BET * problems.caps, torch.nan).sqrt()
    earned = np.nansum(active.cpu().double().numpy()[in_force] * returns, 1)
    return earned / volatility.cpu().double().numpy()[in_force]


@dataclass(frozen=True)
class RiskRecord:
    """Weighted moments of z, each period's return over its predicted volatility."""

    squares: tuple[float, ...] = (FIRST_GUESS,) * len(HALF_LIVES)
    mean: float = 0.0
    # Of the unscaled policy, as the next period begins.
    holdings: tuple[tuple[str, float], ...] = ()

    @property
    def scale(self) -> float:
        """The variance of z, which rises fast and falls slowly, since the cap is a limit.

        Without its mean taken out, a profitable book would be cut back.
        """
        return max(max(self.squares) - self.mean**2, 1.0)

    def held(self, assets: list[str]) -> np.ndarray:
        named = dict(self.holdings)
        return np.array([named.get(name, 0.0) for name in assets])

    @classmethod
    def of(cls, z: np.ndarray, year: float | None) -> "RiskRecord":
        """The record of training's portfolios.

        It starts from their own mean and variance. From a mean of zero, a profitable book's return
        would long count as risk.
        """
        if len(z := z[~np.isnan(z)]) < FEWEST_RETURNS:
            return cls().after(z, year)
        squares = (float(FIRST_MARGIN * z.var() + z.mean() ** 2),) * len(HALF_LIVES)
        return cls(squares, float(z.mean())).after(z, year)

    def after(self, z: np.ndarray, year: float | None) -> "RiskRecord":
        """The record once some more periods have passed."""
        z = z[~np.isnan(z)]
        kept = 0.5 ** (1 / (HALF_LIVES * max(year or 12, 4)))
        shares = (1 - kept) * kept ** np.arange(len(z))[::-1, None]
        squares = kept ** len(z) * self.squares + z**2 @ shares
        mean = kept[-1] ** len(z) * self.mean + z @ shares[:, -1]
        return RiskRecord(tuple(squares.tolist()), float(mean), self.holdings)

    def holding(self, assets: list[str], weights: Tensor, growth: Tensor) -> "RiskRecord":
        """The record with the holdings that its last weights (n,) have drifted to."""
        drifted = ledger.drift(weights.cpu().double(), growth.cpu().double()).tolist()
        return replace(
            self, holdings=tuple((k, x) for k, x in zip(assets, drifted, strict=True) if x)
        )

    def walked(
        self,
        problems: Problems,
        xi: Tensor,
        returns: np.ndarray,
        starts: np.ndarray,
        year: float | None,
    ) -> tuple[np.ndarray, "RiskRecord"]:
        """The scale (R,) in force at each of some rebalances, and the record after them.

        Each portfolio is held from its row in `starts` of the `returns` (P, n).
        """
        unscaled, tensor = problems.scaled(1.0), problems.engine.tensor
        growth = tensor(averages.compounded(returns, starts))
        (weights,), _ = unscaled.walk(xi[None], tensor(self.held(problems.assets)), growth, False)
        in_force = np.searchsorted(starts, np.arange(len(returns)), "right") - 1
        record, scales = self, []
        for z in np.split(standardised_returns(unscaled, weights, returns, in_force), starts[1:]):
            scales.append(record.scale)
            record = record.after(z, year)
        return np.array(scales), record.holding(problems.assets, weights[-1], growth[-1])
