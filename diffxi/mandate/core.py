"""What every term of a mandate may lean on: the budget, the cap, the benchmark and the cash."""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import BeforeValidator, Field, model_validator

from diffxi.setting import (
    Accepts,
    Count,
    Frozen,
    NotNegative,
    Positive,
    Section,
    Source,
    as_table,
    fraction_below,
    number_or,
    setting,
)

T = TypeVar("T")

CAPS = ("max_variance", "max_volatility", "max_tracking_error")
Benchmark = Annotated[Any, BeforeValidator(as_table), Accepts('Table | Literal["equal"]')]
Budget = Annotated[NotNegative | Literal["free"], number_or("free"), fraction_below(20)]
Aversion = Annotated[NotNegative | Literal["learn"], number_or("learn")]
Schedule = Annotated[
    Count | Literal["monthly", "quarterly", "forecasts"],
    number_or("monthly", "quarterly", "forecasts"),
]


class CoreSettings(Section):
    """The cap, the budget and the benchmark"""

    max_variance: Positive | None = setting(
        None, "The risk cap v, a variance per period, in fractions. Default: 1.15 × equal weight's."
    )
    max_volatility: Annotated[Positive, fraction_below(3, or_at=True)] | None = setting(
        None, "The risk cap as a yearly volatility, a fraction: 0.15 is 15%."
    )
    benchmark: Benchmark = setting(
        None,
        "A file of weights, fixed or dated by the period that they open, or equal. Ξ and the cap "
        "then act on active weights.",
    )
    max_tracking_error: Annotated[Positive, fraction_below(1)] | None = setting(
        None, "The cap under a benchmark, a yearly fraction. Default: a fifth of its volatility."
    )
    budget: Budget = setting(
        1.0, "The sum of the weights, or free. 0 is market-neutral, and allows short positions."
    )
    risk_free: Source = setting(
        None,
        "A file of risk-free returns for Sharpe ratios, or the name of the asset that is cash.",
    )
    cost_aversion: Aversion | None = setting(
        None,
        "The multiple of the trading costs that the optimiser charges, or learn to fit it beside "
        "ξ. Default: learn.",
    )
    rebalance_every: Schedule | None = setting(
        None,
        "The periods between rebalances, or monthly, quarterly, or forecasts for each new one. "
        "Weights drift in between. Default: 1, or forecasts if those are less frequent.",
    )
    constraints: Annotated[Any, Accepts("Constraints", is_path=False)] = setting(
        None, "From Python: a function from the cvxpy weights to a list of convex constraints."
    )

    @model_validator(mode="after")
    def _has_one_cap(self) -> Self:
        if self.max_variance is not None and self.max_volatility:
            raise ValueError("Give --max-variance or --max-volatility, not both.")
        if self.constraints is not None and not callable(self.constraints):
            raise ValueError("constraints must be a Python function of the cvxpy weights.")
        return self


class Core(Frozen):
    """A mandate without its terms.

    Attributes:
        assets: Those of training, in the order of its returns.
        budget: The sum of the weights, or None if it is free.
        max_variance: The cap as stated, per period. None for one that follows each date's Σ.
        benchmark: "equal", "fixed" or "dated". With one, Ξ and the cap act on active weights.
        benchmark_weights: Those of a fixed benchmark, before any member left.
        cash: The asset that has no ξ, no risk and no cost.
        cost_aversion: The multiple of the trading costs that the optimiser charges.
        horizon: The periods over which it spreads them, since μ̂ is for one.
        rebalance_every: A number of periods, "monthly", "quarterly" or "forecasts".
        custom: Your own constraints, on weights in the order of `assets`. No file holds them.
    """

    assets: tuple[str, ...]
    budget: float | None = 1.0
    max_variance: float | None = None
    benchmark: str | None = None
    benchmark_weights: dict[str, float] = {}
    cash: str | None = None
    cost_aversion: float = 0.0
    horizon: float = 1.0
    rebalance_every: int | str = 1
    custom: Callable[[Any], Sequence[Any]] | None = Field(None, exclude=True)

    @property
    def holds_cash(self) -> bool:
        """Whether it has a cash asset to hold. In a market-neutral book that would fund a bet."""
        return self.cash is not None and self.budget != 0

    @property
    def can_abstain(self) -> bool:
        """Whether a portfolio may take no bet at all: hold the benchmark, cash or nothing."""
        return bool(self.benchmark or self.cash) or not self.budget

    def term(self, kind: type[T]) -> T:
        """The mandate's term of that class, for another term that leans on it."""
        return next(each for each in vars(self).values() if isinstance(each, kind))
