"""A mandate compiled to tensors: its limits and its costs on each of R dates."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from diffxi.mandate.mandate import Mandate
from diffxi.mandate.sizes import SIZE_KEYWORDS
from diffxi.mandate.term import MAX_TRADE, LinearLimit, Scope, Term
from diffxi.policy.engine import Engine
from diffxi.problem import Constraints, Exposures
from diffxi.problem.costs import ON_TRADES, Costs
from diffxi.problem.terms import NEEDS_HOLDINGS

_TRADE_LIMITS = {*NEEDS_HOLDINGS, MAX_TRADE} - set(ON_TRADES)


@dataclass(frozen=True)
class Region:
    """The bounds, limits and costs of R dates, over one list of assets."""

    lower: Tensor  # (R, n)
    upper: Tensor  # (R, n)
    budget: Tensor | None  # (R,): the mandate's, or less where too few assets are listed
    benchmark: Tensor | None  # (R, n)
    exposures: Exposures | None  # a matrix (m, n) or (R, m, n), with limits (R, m)
    constraints: Constraints | None
    terms: dict[str, Any]  # the terms' other keywords: numbers, or tensors (n,) or (R, n)
    sizes: dict[str, Any]  # the limits on names and sizes, which the layer does not take

    @classmethod
    def of(
        cls,
        mandate: Mandate,
        assets: list[str],
        listed: np.ndarray,
        benchmark: np.ndarray | None,
        engine: Engine,
        rows: np.ndarray | None = None,
    ) -> "Region":
        """An asset that is not `listed` (R, n) has its weight in the benchmark, or none."""
        neutral = np.zeros(listed.shape) if benchmark is None else benchmark
        scope = Scope(mandate, assets, rows, neutral, listed)
        (_, *stated), *_, (_, lower, upper) = mandate.narrowed_bounds(scope)
        passive = np.where(neutral != 0, neutral.clip(*stated), 0)
        lower, upper = np.where(listed, lower, passive), np.where(listed, upper, passive)
        budget = _fillable_budget(mandate, assets, upper)
        limits = [limit for term in mandate.terms for limit in term.linear_limits(scope)]
        keywords = mandate.keywords(scope)
        sizes = {name: keywords.pop(name) for name in SIZE_KEYWORDS if name in keywords}
        return cls(
            engine.tensor(lower),
            engine.tensor(upper),
            None if budget is None else engine.tensor(budget),
            None if benchmark is None else engine.tensor(benchmark),
            _exposures(limits, listed, neutral, engine),
            mandate.custom_on(assets),
            _as_tensors(keywords, engine),
            sizes,
        )

    def __getitem__(self, rows: slice) -> "Region":
        if limits := self.exposures:
            matrix = limits.matrix[rows] if limits.matrix.ndim == 3 else limits.matrix
            limits = Exposures(matrix, limits.lower[rows], limits.upper[rows], limits.names)
        return replace(
            self,
            lower=self.lower[rows],
            upper=self.upper[rows],
            budget=None if self.budget is None else self.budget[rows],
            benchmark=None if self.benchmark is None else self.benchmark[rows],
            exposures=limits,
            terms={k: x[rows] if getattr(x, "ndim", 0) == 2 else x for k, x in self.terms.items()},
        )

    @property
    def costs(self) -> Costs:
        """The rates as they are paid."""
        return Costs.among(self.terms)

    @property
    def trade_limits(self) -> dict[str, Any]:
        """The keywords of the limits that apply only to trades."""
        return {name: value for name, value in self.terms.items() if name in _TRADE_LIMITS}

    def keywords(self) -> dict[str, Any]:
        """The layer's keywords that hold whatever is traded.

        What is the same on every row is given once, which is faster.
        """
        if limits := self.exposures:
            ends = _shared(limits.lower), _shared(limits.upper)
            limits = Exposures(limits.matrix, *ends, limits.names)
        on_trades = {*_TRADE_LIMITS, *ON_TRADES}
        return {
            "min_weight": _shared(self.lower),
            "max_weight": _shared(self.upper),
            "budget": None if self.budget is None else _shared(self.budget),
            "benchmark": None if self.benchmark is None else _shared(self.benchmark),
            "exposures": limits,
            "constraints": self.constraints,
            **{name: value for name, value in self.terms.items() if name not in on_trades},
        }


def paid_rates(mandate: Mandate, assets: list[str], rows: np.ndarray | None = None) -> Costs:
    """What the ledger pays next period, or on these rows, in float64 on the CPU."""
    return Costs.among(_as_tensors(mandate.keywords(Scope(mandate, assets, rows)), Engine()))


def trade_limits(mandate: Mandate, scope: Scope) -> list[Term]:
    """The terms that limit trades."""
    keywords = {*_TRADE_LIMITS, "min_trade"}
    return [term for term in mandate.terms if term.keywords(scope).keys() & keywords]


def _as_tensors(keywords: dict[str, Any], engine: Engine) -> dict[str, Any]:
    return {k: engine.tensor(x) if isinstance(x, np.ndarray) else x for k, x in keywords.items()}


def _shared(values: Tensor) -> Tensor:
    return values[0] if len(values) == 1 or bool((values == values[0]).all()) else values


def _fillable_budget(mandate: Mandate, assets: list[str], upper: np.ndarray) -> np.ndarray | None:
    """Each date's budget, cut to what its listed assets can fill.

    Where even all the assets together could not fill it, it stands, and the layer refuses it.
    """
    if mandate.budget is None:
        return None
    budget, room = np.full(len(upper), mandate.budget), upper.sum(1)
    if not (is_short := room < budget - 1e-9).any():
        return budget
    ceilings, listed = mandate.weight_bounds.upper.named, mandate.listed_bounds
    most = sum(ceilings.values())
    if listed.in_force and not listed.most.history:
        most = mandate.bounds(list({*ceilings, *assets}))[1].sum()
    return np.where(is_short & (most >= budget), room, budget)


def _exposures(
    limits: list[LinearLimit], listed: np.ndarray, neutral: np.ndarray, engine: Engine
) -> Exposures | None:
    """The linear limits as one matrix. Each is off on a date when none of its assets is listed."""
    if not limits:
        return None
    names, rows, least, most, active = zip(*limits, strict=True)
    matrix = np.stack(np.broadcast_arrays(*rows), -2).astype(float)
    if matrix.ndim == 3 and (matrix == matrix[0]).all():
        matrix = matrix[0]
    if matrix.ndim == 2:
        centre, applies = neutral @ matrix.T, listed @ (matrix != 0).T
    else:
        centre, applies = (matrix @ neutral[..., None])[..., 0], (listed[:, None] * matrix).any(-1)
    lower = centre * active + [-math.inf if each is None else each for each in least]
    upper = centre * active + [math.inf if each is None else each for each in most]
    return Exposures(
        engine.tensor(matrix),
        engine.tensor(np.where(applies, lower, -math.inf)),
        engine.tensor(np.where(applies, upper, math.inf)),
        names,
    )
