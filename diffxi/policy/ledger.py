"""What weights earn and cost. Training, the hold-out, backtests and trade lists all book here.

Weights and holdings are fractions of wealth, (..., n). A missing return must arrive as zero: the
asset then counts as sold at its last price.
"""

from dataclasses import dataclass
from functools import reduce

import torch
from torch import Tensor

from diffxi.constants import RUIN
from diffxi.problem.costs import Costs


@dataclass(frozen=True)
class Entries:
    """Fractions of the wealth at the start of each period, (...)."""

    gross: Tensor
    trades: Tensor  # (..., n)
    paid: dict[str, Tensor]  # by the fields of `Paid`

    @property
    def turnover(self) -> Tensor:
        """Bought plus sold."""
        return self.trades.abs().sum(-1)

    @property
    def cost(self) -> Tensor:
        return reduce(torch.add, self.paid.values())

    @property
    def net(self) -> Tensor:
        return self.gross - self.cost


def settle(weights: Tensor, holdings: Tensor, returns: Tensor, costs: Costs) -> Entries:
    """Trade from `holdings` to `weights`, hold them over `returns`, and pay for both in full."""
    paid = {name: each.sum(-1) for name, each in costs.paid(weights, holdings)._asdict().items()}
    return Entries((weights * returns).sum(-1), weights - holdings, paid)


def drift(weights: Tensor, returns: Tensor) -> Tensor:
    """The holdings that weights have become by the period's end: none, if the wealth is gone."""
    wealth = 1 + (weights * returns).sum(-1, keepdim=True)
    solvent = wealth > 1 + RUIN
    return weights * (1 + returns) / wealth.where(solvent, torch.inf)


def holdings_before(weights: Tensor, returns: Tensor, start: Tensor) -> Tensor:
    """The holdings (..., T, n) from which each period's weights are reached."""
    drifted = drift(weights[..., :-1, :], returns[:-1])
    return torch.cat([start.expand_as(weights[..., :1, :]), drifted], -2)
