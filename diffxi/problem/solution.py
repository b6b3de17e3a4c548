"""What a solve returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

from torch import Tensor

from diffxi.constants import Status


@dataclass(frozen=True)
class LimitMultipliers:
    """The objective gained by loosening each limit by one unit, per period.

    Attributes:
        risk: Of the cap, for each unit of variance, (...).
        budget: Of the budget, (...).
        exposures: Positive at an upper limit and negative at a lower one, (..., m).
        turnover: Of `max_turnover`, (...).
        gross: Of `max_gross`, (...).
    """

    risk: Tensor
    budget: Tensor
    exposures: Tensor
    turnover: Tensor
    gross: Tensor


@dataclass(frozen=True)
class Charges:
    """What each term takes off each forecast. All are (..., n), and together they sum to μ̂.

    Attributes:
        estimation: The part of the forecast that Ξ distrusts.
        risk: The cap's charge for the asset's contribution to risk.
        budget: The return that the money could earn elsewhere.
        exposures: The charge of the linear limits that bind.
        cost: The trading cost. For an untraded asset, the part of it that holds the asset still.
        turnover: The same, for the turnover limit.
        gross: The same, for the gross limit.
        bounds: What a bound on the weight, or one of your own constraints, holds back.
        impact: The market impact of the last unit traded.
        borrow: The fee, which is negative on a short position. For an asset at zero, the part of
            it that keeps the asset from being sold short.
        risk_aversion: The risk aversion's charge for the asset's contribution to risk.
    """

    estimation: Tensor
    risk: Tensor
    budget: Tensor
    exposures: Tensor
    cost: Tensor
    turnover: Tensor
    gross: Tensor
    bounds: Tensor
    impact: Tensor
    borrow: Tensor
    risk_aversion: Tensor


class Walked(NamedTuple):
    """K portfolios that were each carried over R dates."""

    weights: Tensor  # (K, R, n)
    relaxed: Tensor  # (K, R): whether a limit on trades, or the cap, had to give way


class Details(Protocol):
    """Works out, for a `Solution`, what few callers ask for."""

    def residual(self) -> Tensor: ...

    def charges(self) -> Charges: ...

    def reason(self, row: int) -> str: ...


@dataclass(frozen=True, eq=False)
class Solution:
    """Each row's result, in the shape of the batch.

    Attributes:
        weights: (..., n), differentiable. NaN on a row that was not solved.
        status: Values of `Status`, (...).
        multipliers: What loosening each limit would gain.
        iterations: The linear systems that were factored, (...).
        route: Values of `Route`, (...).
    """

    weights: Tensor
    status: Tensor
    multipliers: LimitMultipliers
    iterations: Tensor
    route: Tensor
    _details: Details = field(repr=False)

    @property
    def solved(self) -> Tensor:
        """Whether each row has a portfolio, (...)."""
        return self.status < Status.FAILED

    @property
    def relaxed(self) -> Tensor:
        """Whether a limit gave way under `on_infeasible="nearest"`, (...)."""
        return (self.status == Status.TURNOVER_RELAXED) | (self.status == Status.CAP_RELAXED)

    @cached_property
    def residual(self) -> Tensor:
        """The worst breach of an optimality condition, relative to its own terms, (...)."""
        return self._details.residual()

    @cached_property
    def charges(self) -> Charges:
        """Each forecast, split among the terms that offset it."""
        return self._details.charges()

    def reason(self, row: int = 0) -> str | None:
        """Why a row of the flattened batch was not solved, with a remedy. None if it was."""
        row = range(self.status.numel())[row]
        return None if bool(self.solved.flatten()[row]) else self._details.reason(row)
