"""What training maximises: a score of the returns that the trials' portfolios earn."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffxi.errors import InputError

# Utility is that of an investor for whom the cap is just right at this yearly Sharpe ratio.
SHARPE_AT_THE_CAP = 0.5
_BLOCKS = 12  # of dates, which are left out in turn to find the noise in a user's score


@dataclass(frozen=True)
class Objective:
    """What training maximises, and what a verdict measures."""

    name: str = "mean"  # or utility, tail, worst, sharpe, net, own
    tail_share: float = 0.1
    risk_aversion: float = 0.0  # γ, of the utility
    function: Callable[[Tensor], Tensor] | None = None  # the user's own, of net returns (T,)

    def for_cap(self, cap: float, periods_per_year: float | None) -> "Objective":
        """A copy with the γ that suits this cap, if that is larger. Undated periods are months."""
        volatility = math.sqrt(cap * (periods_per_year or 12))
        implied = SHARPE_AT_THE_CAP / volatility if volatility else 0.0
        return replace(self, risk_aversion=max(self.risk_aversion, implied))

    @property
    def pays_costs(self) -> bool:
        return self.name in ("utility", "net", "own")

    def score(self, returns: Tensor) -> Tensor:
        """Scores (...) of returns (..., T). Higher is better."""
        if self.name == "own":
            series = returns.reshape(-1, returns.shape[-1])
            return torch.stack([*map(self._own_score, series)]).view(returns.shape[:-1])
        if self.name == "utility":
            return returns.mean(-1) - self.risk_aversion / 2 * returns.var(-1)
        if self.name == "sharpe":
            volatility = returns.std(-1)
            return returns.mean(-1) / volatility.where(volatility > 0, math.inf)
        if self.name == "worst":
            return returns.amin(-1)
        if self.name == "tail":
            count = math.ceil(self.tail_share * returns.shape[-1])
            return returns.topk(count, largest=False, sorted=False).values.mean(-1)
        return returns.mean(-1)

    def _own_score(self, returns: Tensor) -> Tensor:
        assert self.function is not None
        score = self.function(returns)
        if not isinstance(score, Tensor) or score.numel() != 1:
            raise InputError("The objective must return one number, as a tensor. Higher is better.")
        if returns.requires_grad and not score.requires_grad:
            raise InputError("The objective has no gradient. Compute it with torch's operations.")
        # A strategy that never bets makes 0/0 of any ratio, and scores what doing nothing does.
        return score.reshape(()) if returns.any() else score.reshape(()).nan_to_num(0, 0, 0)

    def _jackknife_noise(self, returns: Tensor) -> float:
        block = torch.arange(returns.shape[-1]) * _BLOCKS // returns.shape[-1]
        scores = torch.stack([self.score(returns[:, block != k]) for k in block.unique()])
        if not bool(scores.isfinite().all()):
            raise InputError("The objective is NaN or infinite on some returns. Keep it finite.")
        leads = scores - scores.mean(1, keepdim=True)
        variance = (len(scores) - 1) * leads.var(0, correction=0).sum() / (len(returns) - 1)
        return max(math.sqrt(2 * variance), 1e-4 * float(scores.std(0).mean())) or 1.0

    def noise(self, returns: Tensor) -> float:
        """The typical standard error of a difference in score between K series (K, T)."""
        if self.name == "own":
            return self._jackknife_noise(returns)
        dates, size = returns.shape[-1], float(returns.std(-1).mean())
        spread = math.sqrt(
            2 * float((returns - returns.mean(0)).var(-1).sum()) / (len(returns) - 1)
        )
        # Series that differ by rounding alone are no evidence, and must not be magnified into any.
        error = max(spread, 1e-4 * size) / math.sqrt(dates)
        divisor = {"sharpe": size, "tail": math.sqrt(self.tail_share)}.get(self.name, 1)
        return error / divisor if error else 1.0

    def __str__(self) -> str:
        return {
            "utility": "utility",
            "mean": "mean return",
            "tail": f"mean return in the worst {100 * self.tail_share:g}% of trials",
            "worst": "worst return",
            "sharpe": "Sharpe ratio",
            "net": "mean return net of costs",
            "own": "score by your objective",
        }[self.name]
