"""What training maximises: a score of the returns that the trials' portfolios earn."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Objective:
    name: str = "mean"  # or tail, worst, sharpe, net
    tail_share: float = 0.1
    cost: float = 0.0  # a fraction of the value traded; only "net" pays it

    @property
    def needs_consecutive_trials(self) -> bool:
        return self.name == "net"

    def returns(self, weights: Tensor, outcomes: Tensor) -> Tensor:
        """Returns (..., T) of weights (..., T, n), judged by outcomes (T, n) or by one μ (n,)."""
        gross = weights @ outcomes if outcomes.ndim == 1 else (weights * outcomes).sum(-1)
        if self.name != "net":
            return gross
        drifted = weights * (1 + outcomes) / (1 + gross[..., None])
        traded = (weights[..., 1:, :] - drifted[..., :-1, :]).abs().sum(-1)
        return gross - self.cost * torch.nn.functional.pad(traded, (1, 0))

    def score(self, returns: Tensor) -> Tensor:
        """Scores (...) of returns (..., T). Higher is better."""
        if self.name == "sharpe":
            return returns.mean(-1) / returns.std(-1)
        if self.name == "worst":
            return returns.amin(-1)
        if self.name == "tail":
            count = math.ceil(self.tail_share * returns.shape[-1])
            return returns.topk(count, largest=False, sorted=False).values.mean(-1)
        return returns.mean(-1)

    def __str__(self) -> str:
        return {
            "mean": "mean return",
            "tail": f"mean return in the worst {100 * self.tail_share:g}% of trials",
            "worst": "worst return",
            "sharpe": "Sharpe ratio",
            "net": "mean return net of costs",
        }[self.name]
