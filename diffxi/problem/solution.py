"""What a solve returns."""

from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import Protocol

from torch import Tensor


class Status(IntEnum):
    """How a row ended. `Solution.solved` tells the rows that have a portfolio from the rest."""

    SLACK = 0
    """Optimal, and the risk cap does not bind."""
    BINDING = 1
    """Optimal, on the risk cap."""
    PINNED = 2
    """Optimal, under a cap that equals the least variance attainable."""
    TURNOVER_RELAXED = 3
    """The nearest portfolio: the turnover limit gave way."""
    CAP_RELAXED = 4
    """The nearest portfolio: the cap gave way, and with it any turnover limit."""
    FAILED = 5
    """No route met the optimality tolerance."""
    INFEASIBLE = 6
    """The limits conflict."""
    UNBOUNDED = 7
    """Nothing stops a position from growing for ever."""
    INVALID = 8
    """An input is NaN or out of its range."""


class Route(IntEnum):
    """The method that finished a row."""

    SIMPLEX = 0
    """The vector kernels for the paper's problem."""
    WARM_START = 1
    """Active-set steps from an earlier solution."""
    DUAL_NEWTON = 2
    """Newton's method on the prices, which numba tries first under a factor model."""
    INTERIOR_POINT = 3
    """The method that takes every problem, and the fallback of those above."""
    RECOVERY = 4
    """A series of solves, for limits that leave little or no room."""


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
        risk: The charge for the asset's contribution to risk.
        budget: The return that the money could earn elsewhere.
        exposures: The charge of the linear limits that bind.
        cost: The trading cost. For an untraded asset, the part of it that holds the asset still.
        turnover: The same, for the turnover limit.
        gross: The same, for the gross limit.
        bounds: What a bound on the weight, or one of your own constraints, holds back.
    """

    estimation: Tensor
    risk: Tensor
    budget: Tensor
    exposures: Tensor
    cost: Tensor
    turnover: Tensor
    gross: Tensor
    bounds: Tensor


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
        multipliers: The price of each limit.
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
