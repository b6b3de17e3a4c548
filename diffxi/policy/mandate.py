"""What a portfolio may hold and what trading costs, by name, as data that can be stored."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from diffxi.data.panel import EXPOSURE, MAX_WEIGHT, MIN_WEIGHT, DatedTerms
from diffxi.errors import InputError, quoted
from diffxi.policy.costs import ByName, CostModel, holding_terms
from diffxi.policy.engine import Engine
from diffxi.problem import Constraints
from diffxi.problem.costs import Costs

OTHERS = "*"  # in a table of bounds, every asset that is not named


@dataclass(frozen=True)
class Group:
    """A limit on the summed weight of some assets, each times its loading if they have any."""

    name: str
    assets: tuple[str, ...]
    min: float | None = None
    max: float | None = None
    loadings: tuple[float, ...] | None = None
    active: bool = False  # the limit is on the weights less the benchmark's

    def row(self, assets: Sequence[str]) -> np.ndarray:
        own = dict(zip(self.assets, self.loadings or [1.0] * len(self.assets), strict=True))
        return np.array([own.get(name, 0.0) for name in assets])


@dataclass(frozen=True)
class Mandate:
    """Of what changes by date, it holds the next period's. A panel's `terms` hold the others.

    `custom` is handed weights over all of `assets`, with zero for any that cannot be held.
    """

    assets: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    groups: tuple[Group, ...] = ()
    custom: Constraints | None = None
    other_bounds: tuple[float, float] = (0.0, math.inf)  # of a name that is not in `assets`
    budget: float | None = 1.0
    max_variance: float | None = None  # per period; None for a cap that follows each date's Σ
    benchmark: str | None = None  # "equal", "fixed" or "dated"; ξ and the cap are then active
    max_active_weight: float | None = None
    sectors: tuple[tuple[str, str], ...] = ()  # each asset with its sector
    max_sector_active: float | None = None
    max_gross: float | None = None
    max_turnover: float | None = None
    cash: str | None = None  # an asset with no ξ and no cost
    costs: CostModel = CostModel()  # noqa: RUF009 (it is immutable)
    rebalance_every: int | str = 1  # periods, "monthly", "quarterly" or "forecasts"
    bounds_prevail: bool = False  # over `max_active_weight`, where the two conflict. Not stored
    benchmark_weights: tuple[tuple[str, float], ...] = ()  # of a fixed one, before any member left
    risk_aversion: float = 0.0  # with it, there is no cap unless one is given
    listed_bounds: tuple[tuple[str, float | None, float | None], ...] = ()  # from a file
    exposures: tuple[tuple[str, ByName], ...] = ()  # each factor with the assets' loadings on it
    max_exposure: float | None = None

    @classmethod
    def of(
        cls,
        assets: Sequence[str],
        min_weight: Any = None,
        max_weight: Any = None,
        groups: Sequence[Group] = (),
        custom: Constraints | None = None,
        **terms: Any,
    ) -> "Mandate":
        """Each bound is a number, one number for each asset, or a table by name."""
        for group in groups:
            require_known(group.assets, assets, f"The limit {group.name!r}")
        floor = -math.inf if terms.get("budget", 1) == 0 else 0.0
        *lower, other_lower = _by_asset(min_weight, assets, floor, "min_weight")
        *upper, other_upper = _by_asset(max_weight, assets, math.inf, "max_weight")
        if crossed := [a for a, low, high in zip(assets, lower, upper, strict=True) if low > high]:
            raise InputError(
                f"min_weight is above max_weight for {quoted(crossed)}. Lower the one or raise "
                "the other."
            )
        others = other_lower, other_upper
        return cls(
            tuple(assets), tuple(lower), tuple(upper), tuple(groups), custom, others, **terms
        )

    @property
    def general_terms(self) -> list[str]:
        """The names of its terms that go beyond bounds and constraints on a fully invested book.

        The costs of trading are not among them, since without holdings nothing is traded.
        """
        present = {
            "a benchmark": self.benchmark,
            "a budget other than 1": self.budget != 1,
            "sector limits": self.max_sector_active is not None,
            "a gross limit": self.max_gross is not None,
            "a turnover limit": self.max_turnover is not None,
            "borrowing fees": self.costs.has_fees,
            "a risk aversion": self.risk_aversion,
            "a file of bounds": self.listed_bounds,
            "limits on exposures": self.exposures,
        }
        return [name for name, applies in present.items() if applies]

    @property
    def needs_cvxpy(self) -> bool:
        """Whether `options` has constraints."""
        return bool(self.groups) or self.custom is not None

    @property
    def is_plain(self) -> bool:
        """Whether it asks only that weights be long and sum to one."""
        bounded = any(self.lower) or min(self.upper) < math.inf
        return not (bounded or self.needs_cvxpy or self.general_terms)

    @property
    def links_dates(self) -> bool:
        """Whether the best weights depend on the holdings."""
        return self.max_turnover is not None or self.costs.aversion > 0

    @property
    def holds_cash(self) -> bool:
        """A market-neutral book does not: short cash would pay for a net bet on the market."""
        return self.cash is not None and self.budget != 0

    @property
    def can_abstain(self) -> bool:
        """Whether a portfolio may take no bet at all: hold the benchmark, cash or nothing."""
        return bool(self.benchmark or self.cash) or not self.budget

    def with_cost_aversion(self, aversion: float) -> "Mandate":
        return replace(self, costs=replace(self.costs, aversion=aversion))

    def bounds(
        self, assets: Sequence[str], dated: DatedTerms | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each is (n,), or (R, n) if they are `dated`. Those from a file overrule the others."""
        place = {name: position for position, name in enumerate(self.assets)}
        positions = [place.get(name, -1) for name in assets]
        lower, upper = np.c_[[self.lower, self.upper], self.other_bounds][:, positions]
        if dated and MIN_WEIGHT in dated:
            lower, upper = overruled(lower, upper, dated[MIN_WEIGHT], dated[MAX_WEIGHT])
        elif self.listed_bounds:
            listed = {name: ends for name, *ends in self.listed_bounds}
            ends = np.array([listed.get(name, [None, None]) for name in assets], float)
            lower, upper = overruled(lower, upper, *ends.reshape(-1, 2).T)
        if self.cash and not self.holds_cash:
            is_cash = np.array(assets, object) == self.cash
            lower[..., is_cash] = upper[..., is_cash] = 0
        return lower, upper

    def cost_rates(self, assets: Sequence[str]) -> np.ndarray:
        """The spread that trading each asset costs, as a fraction of the value traded."""
        return np.asarray(self.rates(assets).cost)

    def rates(
        self, assets: Sequence[str], dated: DatedTerms | None = None, engine: Engine | None = None
    ) -> Costs:
        """What each asset costs to trade and to hold: next period, or on the `dated` rows."""
        return self.costs.rates(assets, self.cash, dated or {}, engine or Engine())

    def standing_terms(self, costs: Costs) -> dict[str, Any]:
        """The layer's keywords for what is charged whatever is traded."""
        terms = holding_terms(costs)
        terms |= {"risk_aversion": self.risk_aversion} if self.risk_aversion else {}
        return terms | ({"impact_power": costs.impact_power} if self.costs.fund_size else {})

    def loadings(self, assets: Sequence[str], dated: DatedTerms) -> dict[str, np.ndarray]:
        """By factor of `exposures`, (n,) or (R, n), with NaN where an asset's is not known."""
        is_cash, found = np.array(assets, object) == self.cash, {}
        for factor, pairs in self.exposures:
            if (own := dated.get(EXPOSURE + factor)) is None:
                named = dict(pairs)
                own = np.array([named.get(name) for name in assets], float)
            found[factor] = np.where(is_cash & ~np.isnan(own).all(-1, keepdims=True), 0, own)
        return found

    def sectors_of(self, assets: Sequence[str]) -> list[str | None]:
        """Each asset's sector. Only cash may have none."""
        sector = dict(self.sectors)
        if lacking := [name for name in assets if name not in sector and name != self.cash]:
            raise InputError(
                f"There is no sector for {quoted(lacking)}. Add them to --sectors, or leave them "
                "out with --assets."
            )
        return [sector.get(name) for name in assets]

    def fingerprint(self) -> str:
        """The same for any two functions that give the same cone program."""
        from diffxi.solvers.cvxpylayers_backend.constraints import read_constraints

        constraints = self.options(self.assets)["constraints"]
        return read_constraints(constraints, len(self.assets)).digest.hex()[:16]

    def within(self, other: "Mandate") -> "Mandate":
        """This mandate, held also to another's bounds, groups and constraints."""
        lower, upper = other.bounds(self.assets)
        customs = list(filter(None, (self.custom, other.custom_on(self.assets))))
        return replace(
            self,
            lower=tuple(np.maximum(self.lower, lower).tolist()),
            upper=tuple(np.minimum(self.upper, upper).tolist()),
            groups=self.groups + tuple(g for g in other.groups if g not in self.groups),
            custom=(lambda x: [c for own in customs for c in _listed(own(x))]) if customs else None,
        )

    def custom_on(self, held: Sequence[str]) -> Constraints | None:
        """The constraints written in Python, for a portfolio of these assets in this order."""
        return self.custom and _CvxpyLimits(self.assets, tuple(held), (), self.custom)

    def options(self, held: Sequence[str]) -> dict[str, Any]:
        """The bounds, groups and constraints as the keywords of the paper's own problem."""
        lower, upper = self.bounds(held)
        limits = _CvxpyLimits(self.assets, tuple(held), self.groups, self.custom)
        constraints = limits if self.needs_cvxpy else None
        return {"min_weight": lower, "max_weight": upper, "constraints": constraints}


@dataclass(frozen=True)
class _CvxpyLimits:
    """Limits that were written for `assets`, on the cvxpy weights of `held`."""

    assets: tuple[str, ...]
    held: tuple[str, ...]
    groups: tuple[Group, ...]
    custom: Constraints | None

    def __call__(self, weights: Any) -> list[Any]:
        if self.held != self.assets:
            weights = np.equal.outer(self.assets, self.held).astype(float) @ weights
        limits = []
        for group in self.groups:
            total = group.row(self.assets) @ weights
            limits += [] if group.min is None else [total >= group.min]
            limits += [] if group.max is None else [total <= group.max]
        return limits + (_listed(self.custom(weights)) if self.custom else [])


def overruled(
    lower: np.ndarray, upper: np.ndarray, least: np.ndarray, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with `least` and `most` in their place wherever those are not NaN."""
    return (
        np.where(np.isnan(least), np.fmin(lower, most), least),
        np.where(np.isnan(most), np.fmax(upper, least), most),
    )


def _listed(constraints: Any) -> list[Any]:
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def require_known(names: Sequence[str], assets: Sequence[str], what: str) -> None:
    known = set(assets)
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"{what} names {quoted(unknown)}, but the assets are {quoted(assets)}. "
            "Correct or remove these names."
        )


def _by_asset(bound: Any, assets: Sequence[str], default: float, what: str) -> list[float]:
    """A bound for each asset, and last the one for any other."""
    if isinstance(bound, Mapping):
        require_known([name for name in bound if name != OTHERS], assets, what)
        return [float(bound.get(name, bound.get(OTHERS, default))) for name in (*assets, OTHERS)]
    if not isinstance(bound, Sequence):
        return [default if bound is None else float(bound)] * (len(assets) + 1)
    if len(bound) != len(assets):
        raise InputError(
            f"{what} has {len(bound)} numbers for {len(assets)} assets. Give one number, "
            "one for each asset, or a table by name."
        )
    return [*map(float, bound), default]
