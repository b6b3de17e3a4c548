"""What every backend is handed, and what it hands back."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from diffxi.constants import BUDGET, DUST, TURNOVER, Route, Status
from diffxi.problem import tensors
from diffxi.problem.costs import ON_POSITIONS, RATES, Costs
from diffxi.problem.covariance import Covariance
from diffxi.problem.terms import NEEDS_HOLDINGS, RANKS

LINEAR = slice(BUDGET, TURNOVER)


@dataclass(frozen=True)
class Problem:
    """Checked, detached terms of one type on one device. They broadcast to the shape `batch`.

    A term that was not given holds the value that has no effect.
    """

    batch: tuple[int, ...]
    given: frozenset[str]
    allowance: float  # the rounding that the inputs' type is forgiven
    impact_power: float
    sigma: Covariance
    mu_hat: Tensor
    xi: Tensor
    max_variance: Tensor
    min_weight: Tensor
    max_weight: Tensor
    budget: Tensor
    benchmark: Tensor
    holdings: Tensor
    cost: Tensor
    impact: Tensor
    borrow: Tensor
    exposure_matrix: Tensor
    exposure_lower: Tensor
    exposure_upper: Tensor
    max_turnover: Tensor
    max_gross: Tensor
    full_xi: Tensor  # a matrix Ξ, which only the cvxpylayers backend takes, in place of ξ
    risk_aversion: Tensor  # a fixed λ: the objective loses λ·dᵀΣd/2, beside what the cap does

    @classmethod
    def of(
        cls,
        batch: tuple[int, ...],
        sigma: Covariance,
        terms: dict[str, Tensor],
        allowance: float,
        impact_power: float = 1.5,
    ) -> Self:
        own = {name: terms[name] for name in TERMS if name in terms}
        every = _neutral_terms(terms["mu_hat"]) | own
        return cls(batch, frozenset(own), allowance, impact_power, sigma, **every)

    @property
    def assets(self) -> int:
        return self.mu_hat.shape[-1]

    @property
    def rows(self) -> int:
        return math.prod(self.batch)

    @property
    def limits(self) -> int:
        """How many multipliers there are: the budget, the exposures, turnover, gross and risk."""
        return self.exposure_matrix.shape[-2] + 4

    @property
    def xi_diagonal(self) -> Tensor:
        return self.full_xi.diagonal(0, -2, -1) if "full_xi" in self.given else self.xi

    @property
    def costs(self) -> Costs:
        rates = {name: getattr(self, name) for name in RATES}
        return Costs(**rates, impact_power=self.impact_power)

    @property
    def has_knot_at_holdings(self) -> bool:
        return not self.given.isdisjoint(NEEDS_HOLDINGS)

    @property
    def has_knot_at_zero(self) -> bool:
        return not self.given.isdisjoint((*ON_POSITIONS, "max_gross"))

    def trades(self, d: Tensor) -> Tensor:
        """x − holdings, from the active weights."""
        return d - (self.holdings - self.benchmark)

    def costs_times(self, scale: Tensor) -> dict[str, Any]:
        """The rates that were given, each multiplied."""
        return {name: getattr(self, name) * scale for name in RATES if name in self.given}

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """Where a solver may keep what it made of this problem, for the backward pass."""
        return {}

    def forgiving(self) -> Self:
        """This problem without the differences that are only rounding.

        Holdings within dust of the benchmark become it. The budget becomes the sum of the
        benchmark or of tight bounds: otherwise the one could not be held, nor the others met.
        """
        holdings, budget = self.holdings, self.budget
        if "holdings" in self.given:
            is_dust = (holdings - self.benchmark).abs().sum(-1, keepdim=True) < DUST
            holdings = torch.where(is_dust, self.benchmark, holdings)
        if "budget" in self.given:
            if "benchmark" in self.given:
                budget = self._if_near(self.benchmark.sum(-1), budget)
            reachable = budget.clamp(self.min_weight.sum(-1), self.max_weight.sum(-1))
            budget = self._if_near(reachable, budget)
        return replace(self, holdings=holdings, budget=budget)

    def _if_near(self, total: Tensor, budget: Tensor) -> Tensor:
        return torch.where((total - budget).abs() <= self.allowance, total, budget)

    def with_terms(self, **terms: Any) -> Self:
        """This problem with other terms. A number holds for every row and asset."""
        shapes = {name: getattr(self, name).shape[-1:] if RANKS[name] else () for name in terms}
        values: dict[str, Any] = {
            name: term if isinstance(term, Tensor) else self.mu_hat.new_full(shapes[name], term)
            for name, term in terms.items()
        }
        return replace(self, given=self.given.union(values), **values)

    def without(self, *names: str) -> Self:
        neutral = {name: _neutral_terms(self.mu_hat)[name] for name in names}
        return replace(self, given=self.given.difference(names), **neutral)

    @property
    def rows_are_alike(self) -> bool:
        """Whether every term is shared by all rows."""
        ranked = [(getattr(self, name), RANKS[name]) for name in TERMS] + [
            (self.sigma.variances, 1)
        ]
        return all(math.prod(term.shape[: term.ndim - rank]) == 1 for term, rank in ranked)

    def select(self, rows: Tensor) -> Self:
        """Some rows of the flattened batch. Each term gets one batch axis, of size 1 if shared."""
        terms: dict[str, Any] = {
            name: tensors.select(getattr(self, name), RANKS[name], self.batch, rows)
            for name in TERMS
        }
        sigma = self.sigma.select(self.batch, rows)
        return replace(self, batch=(len(rows),), sigma=sigma, **terms)

    def converted(self, convert: Callable[[Tensor], Tensor]) -> Self:
        """This problem on another device, or in another type."""
        sigma = self.sigma.converted(convert)
        terms: dict[str, Any] = {name: convert(getattr(self, name)) for name in TERMS}
        return replace(self, sigma=sigma, **terms)


TERMS = tuple(name for name in Problem.__annotations__ if name in RANKS and name != "sigma")


def _neutral_terms(like: Tensor) -> dict[str, Any]:
    return _constants(like.shape[-1], like.dtype, like.device)


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _constants(assets: int, dtype: torch.dtype, device: torch.device) -> dict[str, Any]:
    zeros = torch.zeros(assets, dtype=dtype, device=device)
    empty = zeros[:0]
    return {
        **dict.fromkeys(("benchmark", "holdings", *RATES), zeros),
        **dict.fromkeys(("exposure_lower", "exposure_upper"), empty),
        **dict.fromkeys(("max_turnover", "max_gross"), zeros.new_full((), math.inf)),
        **dict.fromkeys(("budget", "risk_aversion"), zeros[0]),
        "exposure_matrix": empty.view(0, len(zeros)),
        "full_xi": empty.view(0, 0),
    }


class Answer(NamedTuple):
    """A backend's result for the flattened batch of B rows."""

    weights: Tensor  # (B, n), exactly on a bound, a holding or zero where they are held there
    multipliers: Tensor  # (B, limits). That of risk is λ, twice the cap's.
    status: Tensor  # (B,)
    route: Tensor  # (B,)
    iterations: Tensor  # (B,)

    @classmethod
    def unsolved(cls, problem: Problem, status: Status = Status.FAILED) -> Self:
        like, rows = problem.mu_hat, problem.rows
        return cls(
            like.new_zeros(rows, problem.assets),
            like.new_zeros(rows, problem.limits),
            like.new_full((rows,), status.value, dtype=torch.int64),
            like.new_full((rows,), Route.INTERIOR_POINT.value, dtype=torch.int64),
            like.new_zeros(rows, dtype=torch.int64),
        )

    @property
    def solved(self) -> Tensor:
        return self.status < Status.FAILED

    def select(self, rows: Tensor) -> Self:
        return type(self)(*(part[rows] for part in self))

    def replaced(self, rows: Tensor, other: "Answer") -> Self:
        """This answer with a later one for some rows. Their iterations add up."""
        other = other._replace(iterations=other.iterations + self.iterations[rows])
        return type(self)(
            *(old.index_put((rows,), new) for old, new in zip(self, other, strict=True))
        )


class Summary(NamedTuple):
    """All that the host must know of an answer, for both passes. It is read in one wait."""

    worst: int  # status
    last_route: int
    has_zero_xi: bool

    @classmethod
    def of(cls, problem: Problem, answer: Answer) -> Self:
        if problem.rows == 0:
            return cls(Status.SLACK, Route.SIMPLEX, False)
        status, route, least_xi = answer.status, answer.route, problem.xi_diagonal.min()
        if not status.is_cpu:
            worst, last, least = torch.stack([status.max(), route.max(), least_xi]).tolist()
        elif len(status) <= 64:  # as lists, which spares a small call two operations
            worst, last, least = max(status.tolist()), max(route.tolist()), least_xi.item()
        else:
            worst, last, least = status.max().item(), route.max().item(), least_xi.item()
        return cls(int(worst), int(last), least == 0)


class Adjoint(NamedTuple):
    """The solution of the optimality conditions' transposed system. `gradients.py` defines it."""

    u: Tensor  # (B, n)
    w: Tensor  # (B, limits)
    # The gradients (B, n) that a solver finds itself, sooner than `gradients.py` would.
    in_xi: Tensor | None = None
    in_benchmark: Tensor | None = None
    in_holdings: Tensor | None = None

    def replaced(self, rows: Tensor, other: "Adjoint") -> "Adjoint":
        """This adjoint with another's for some rows."""
        olds = (torch.zeros_like(self.u) if old is None else old for old in self)
        pairs = zip(olds, other, strict=True)
        parts: list[Any] = [
            new if new is None else old.index_put((rows,), new) for old, new in pairs
        ]
        return Adjoint(*parts)
