"""The mandate: its core and every term, and how settings are laid over it."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

from pydantic import Field, create_model

from diffxi.data.warnings import warn
from diffxi.errors import InputError
from diffxi.mandate import costs, exposures, sizes, totals
from diffxi.mandate.bounds import (
    ActiveWeightLimit,
    ListedBounds,
    WeightBounds,
    require_known,
    stated_bounds,
)
from diffxi.mandate.core import Core
from diffxi.mandate.exposures import CvxpyLimits, Group
from diffxi.mandate.lazy import np
from diffxi.mandate.participation import ParticipationLimit
from diffxi.mandate.term import Scope, Term
from diffxi.setting import Section, flag, require_needs

if TYPE_CHECKING:
    from diffxi.mandate.files import MandateFiles


class Mandate(Core):
    """What a portfolio may hold and what it pays, by name, as data that can be stored.

    Beside the attributes of its `Core`, it has one for each term. A term's own attributes can be
    read from the mandate too, as in `mandate.max_turnover`.
    """

    # A term may lean on those above it.
    weight_bounds: WeightBounds = Field(default_factory=WeightBounds)
    listed_bounds: ListedBounds = Field(default_factory=ListedBounds)
    active_weight_limit: ActiveWeightLimit = Field(default_factory=ActiveWeightLimit)
    group_limits: exposures.GroupLimits = Field(default_factory=exposures.GroupLimits)
    factor_limits: exposures.FactorLimits = Field(default_factory=exposures.FactorLimits)
    sector_limits: exposures.SectorLimits = Field(default_factory=exposures.SectorLimits)
    gross_limit: totals.GrossLimit = Field(default_factory=totals.GrossLimit)
    turnover_limit: totals.TurnoverLimit = Field(default_factory=totals.TurnoverLimit)
    spread: costs.Spread = Field(default_factory=costs.Spread)
    market_impact: costs.MarketImpact = Field(default_factory=costs.MarketImpact)
    participation_limit: ParticipationLimit = Field(default_factory=ParticipationLimit)
    borrowing: costs.Borrowing = Field(default_factory=costs.Borrowing)
    variance_charge: costs.RiskAversion = Field(default_factory=costs.RiskAversion)
    name_limit: sizes.NameLimit = Field(default_factory=sizes.NameLimit)
    least_position: sizes.LeastPosition = Field(default_factory=sizes.LeastPosition)
    least_trade: sizes.LeastTrade = Field(default_factory=sizes.LeastTrade)

    if not TYPE_CHECKING:  # or no misspelt attribute would be found

        def __getattr__(self, name: str) -> Any:
            for term in self._every_term().values():
                if name in vars(term):
                    return getattr(term, name)
            return super().__getattr__(name)

    @classmethod
    def of(
        cls,
        assets: Sequence[str],
        min_weight: Any = None,
        max_weight: Any = None,
        groups: Sequence[Group] = (),
        **fields: Any,
    ) -> Self:
        """A mandate that needs no file. Each bound is as the setting of its name."""
        for group in groups:
            require_known(group.assets, assets, f"The limit {group.name!r}")
        return cls(
            assets=tuple(assets),
            weight_bounds=WeightBounds.of(assets, min_weight, max_weight, fields.get("budget", 1)),
            group_limits=exposures.GroupLimits(groups=tuple(groups)),
            **fields,
        )

    def updated(self, files: MandateFiles, **core: Any) -> Self:
        """The mandate with the given settings laid over it, and their files read.

        Training lays every setting over a blank mandate, and an allocation some over a stored one.
        `core` has the fields of the `Core` that follow from other inputs than the terms' files.
        """
        given, mandate = files.given, self.replace(**core | self._core_from(files))
        require_needs(NEEDS, lambda name: mandate._has(name, given))
        for name, term in self._every_term().items():
            mandate = mandate.replace(**{name: term.updated(given, files, mandate)})
        if not files.is_update:
            # An asset without a cost is refused now, and not on the date when it lists.
            mandate.keywords(Scope(mandate, files.panel.assets))
        impact = mandate.market_impact
        if impact.in_force and impact.impact and not mandate.cost_aversion:
            warn("--cost-aversion is 0, so the optimiser ignores the market impact that is paid.")
        return mandate

    def _core_from(self, files: MandateFiles) -> dict[str, Any]:
        given, core = files.given, {}
        if files.is_update and not self.benchmark:
            for name in given.keys() & {"benchmark", "max_tracking_error", "max_active_weight"}:
                raise InputError(
                    f"This Ξ was trained without a benchmark, so it has no use for {flag(name)}. "
                    "Train it with --benchmark."
                )
        if "max_volatility" in given and self.benchmark:
            raise InputError(
                "Under a benchmark the cap is on active risk. Give --max-tracking-error."
            )
        for name in given.keys() & {"max_volatility", "max_tracking_error"}:
            core["max_variance"] = given[name] ** 2 / files.year(f"{flag(name)} is yearly, so it")
        core |= {name: given[name] for name in ("max_variance", "rebalance_every") if name in given}
        if core.get("rebalance_every") in ("monthly", "quarterly") and not files.panel.dated:
            raise InputError(
                "These returns have no dates, so give --rebalance-every a number of rows."
            )
        if "budget" in given:
            core["budget"] = None if given["budget"] == "free" else given["budget"]
        gains_impact = "fund_size" in given and not self.market_impact.in_force
        if (aversion := given.get("cost_aversion", "learn" if gains_impact else None)) is not None:
            core["cost_aversion"] = (self.cost_aversion or 1.0) if aversion == "learn" else aversion
        return core

    def _has(self, setting: str, given: Mapping[str, Any]) -> bool:
        """Whether a setting is given or stored, with another value than its default."""
        value = given.get(setting, getattr(self, setting))
        if isinstance(value, float):
            return value != TermSettings.model_fields[setting].default
        return setting in given or bool(value)

    def _every_term(self) -> dict[str, Term]:
        return {name: each for name, each in vars(self).items() if name in TERMS}

    @property
    def terms(self) -> list[Term]:
        """The terms that are in force."""
        return [term for term in self._every_term().values() if term.in_force]

    def latest(self) -> Self:
        """The mandate with the next period's values alone, as an export holds it."""
        return self.replace(**{name: term.latest() for name, term in self._every_term().items()})

    def covering(self, assets: Sequence[str]) -> tuple[Self, list[str]]:
        """The mandate with a cautious cost for each asset that lacks one, and those assets."""
        covered, lacking = {}, set()
        for name, term in self._every_term().items():
            tables = {k: x for k, x in term.tables() if k in term.worst and term.in_force}
            lacking |= {asset for table in tables.values() for asset in table.lacking(assets)}
            filled = {k: table.covering(assets, term.worst[k]) for k, table in tables.items()}
            covered[name] = term.replace(**filled)
        return self.replace(**covered), [k for k in assets if k in lacking and k != self.cash]

    def bounds(
        self, assets: Sequence[str], rows: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The stated bounds on the weights: each (n,), or (R, n) if they change by date."""
        return stated_bounds(Scope(self, assets, rows))

    def narrowed_bounds(self, scope: Scope) -> Iterator[tuple[Term, np.ndarray, np.ndarray]]:
        """Each term, with the bounds as it and those before it leave them."""
        bounds = stated_bounds(scope)
        for term in [self.weight_bounds, *self.terms]:
            bounds = term.narrowed(*bounds, scope)
            yield term, *bounds

    def keywords(self, scope: Scope) -> dict[str, Any]:
        """What the terms give the layer, beside their bounds and linear limits."""
        return {name: x for term in self.terms for name, x in term.keywords(scope).items()}

    @property
    def trades_for_free(self) -> bool:
        return not (self.spread.rates or self.market_impact.in_force)

    @property
    def general_terms(self) -> list[str]:
        """A phrase for all that it has beyond bounds and constraints on a fully invested book.

        The costs of trading do not count, since without holdings nothing is traded.
        """
        core = {"a benchmark": self.benchmark, "a budget other than 1": self.budget != 1}
        general = [term.phrase for term in self.terms if not term.in_paper]
        return [phrase for phrase, applies in core.items() if applies] + general

    @property
    def size_limits(self) -> list[Term]:
        """The terms in force that limit names and sizes."""
        return [term for term in self.terms if isinstance(term, sizes.SizeLimit)]

    @property
    def needs_cvxpy(self) -> bool:
        """Whether `paper_keywords` has constraints."""
        return self.group_limits.in_force or self.custom is not None

    @property
    def is_plain(self) -> bool:
        """Whether it asks only that weights be long and sum to one."""
        beyond = self.needs_cvxpy or self.general_terms or self.size_limits
        return not (self.weight_bounds.in_force or beyond)

    def paper_keywords(self, held: Sequence[str]) -> dict[str, Any]:
        """The bounds, groups and constraints as the keywords of the paper's own problem."""
        lower, upper = self.bounds(held)
        limits = CvxpyLimits(self.assets, tuple(held), self.group_limits.groups, self.custom)
        constraints = limits if self.needs_cvxpy else None
        return {"min_weight": lower, "max_weight": upper, "constraints": constraints}

    def custom_on(self, held: Sequence[str]) -> CvxpyLimits | None:
        """The constraints written in Python, for a portfolio of these assets in this order."""
        return CvxpyLimits(self.assets, tuple(held), (), self.custom) if self.custom else None

    def within(self, other: Mandate) -> Self:
        """This mandate, held also to another's bounds, groups and constraints."""
        own, (least, most) = self.weight_bounds, other.bounds(self.assets)
        lower = np.maximum(own.lower.on(self.assets), least).tolist()
        upper = np.minimum(own.upper.on(self.assets), most).tolist()
        bounds = own.replace(
            lower=own.lower.replace(named=dict(zip(self.assets, lower, strict=True))),
            upper=own.upper.replace(named=dict(zip(self.assets, upper, strict=True))),
        )
        groups = tuple(dict.fromkeys(self.group_limits.groups + other.group_limits.groups))
        customs = [limits for each in (self, other) if (limits := each.custom_on(self.assets))]
        return self.replace(
            weight_bounds=bounds,
            group_limits=exposures.GroupLimits(groups=groups),
            custom=(lambda x: [c for limits in customs for c in limits(x)]) if customs else None,
        )


TERMS: dict[str, Any] = {
    name: field.annotation
    for name, field in Mandate.model_fields.items()
    if name not in Core.model_fields
}
NEEDS = {name: needed for term in TERMS.values() for name, needed in term.needs.items()}

if TYPE_CHECKING:

    class TermSettings(Section): ...

else:
    TermSettings = create_model(
        "TermSettings",
        __doc__="Limits and costs",
        __base__=tuple(t.Sources for t in reversed(TERMS.values()) if t.Sources is not Section),
        **{k: (x.annotation, x) for t in TERMS.values() for k, x in t.own_settings().items()},
    )
