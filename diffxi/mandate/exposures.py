"""Linear limits: on groups of assets, on factors and on sectors."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import BeforeValidator, Discriminator, Field, Tag, model_validator

from diffxi import data
from diffxi.data.warnings import refuse_unless, warn
from diffxi.errors import DataError, quoted
from diffxi.mandate.bounds import by_name, require_known
from diffxi.mandate.by_asset import ByAsset
from diffxi.mandate.core import Core
from diffxi.mandate.lazy import np
from diffxi.mandate.term import LinearLimit, Scope, Term
from diffxi.setting import (
    Accepts,
    Finite,
    NotNegative,
    Section,
    Source,
    Table,
    as_names,
    fraction_below,
    setting,
)
from diffxi.size_limits import SURELY_PERCENT

if TYPE_CHECKING:
    from diffxi.mandate.files import MandateFiles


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


class _LimitTable(Section):
    """A config's table for one linear limit."""

    min: Finite | None = None
    max: Finite | None = None
    active: bool = False

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("it needs a min or a max")
        return self


class _GroupTable(_LimitTable):
    assets: Annotated[list[str], BeforeValidator(as_names), Field(min_length=1)]

    @model_validator(mode="after")
    def _is_in_fractions(self) -> Self:
        if max(abs(self.min or 0), abs(self.max or 0)) >= SURELY_PERCENT:
            raise ValueError("its limits are fractions, so 0.3 is 30%")
        return self

    def group(self, name: str) -> Group:
        return Group(name, tuple(self.assets), self.min, self.max, None, self.active)


class _ExposureTable(_LimitTable):
    loadings: Annotated[dict[str, Finite], BeforeValidator(by_name), Field(min_length=1)]

    def group(self, name: str) -> Group:
        loadings = tuple(self.loadings.values())
        return Group(name, tuple(self.loadings), self.min, self.max, loadings, self.active)


def _keys(limit: object) -> Collection[str]:
    return limit if isinstance(limit, dict) else getattr(limit, "__dict__", ())


# A tag in brackets only picks a type, and is left out of messages.
_AnyTable = Annotated[
    Annotated[_GroupTable, Tag("[group]")] | Annotated[_ExposureTable, Tag("[loadings]")],
    Discriminator(lambda limit: "[loadings]" if "loadings" in _keys(limit) else "[group]"),
]
_Tables = Annotated[dict[str, _AnyTable], Accepts("Mapping[str, Mapping[str, Any]]", is_path=False)]
_TablesOrFile = Annotated[
    Annotated[dict[str, _ExposureTable], Tag("[limits]")] | Annotated[Source, Tag("[file]")],
    Discriminator(lambda given: "[limits]" if isinstance(given, dict) else "[file]"),
    Accepts("Data | Mapping[str, Mapping[str, Any]]"),
]


class GroupLimits(Term):
    """The limits of a config's tables, of groups and of exposures alike."""

    label, phrase, in_paper = "group limit", "group limits", True

    class Sources(Section):
        groups: _Tables = setting(
            {}, "Limits on groups, in a config: a table [groups.NAME] with assets, and min or max."
        )

    groups: tuple[Group, ...] = ()

    @property
    def in_force(self) -> bool:
        return bool(self.groups)

    def read(self, given: Sources, files: MandateFiles, mandate: Core) -> Self:
        """A limit that is given again replaces the stored one of its name."""
        tables = given.groups or {}
        fresh = [table.group(name) for name, table in tables.items()]
        for group in fresh:
            require_known(group.assets, files.known, f"The limit {group.name!r}")
        kept = [group for group in self.groups if group.name not in tables]
        unaware = [group.name for group in kept] + ["constraints"] * bool(mandate.custom)
        if unaware and (new := files.known[len(mandate.assets) :]):
            refuse_unless(
                files.given.get("confirm", ()),
                "universe",
                f"{quoted(new)} are new since training, so the limits {quoted(unaware)} would "
                "count them as 0, whatever their true exposure. Give those limits again, or leave "
                "these names out with --assets.",
            )
        return self.replace(groups=(*kept, *fresh))

    def linear_limits(self, scope: Scope) -> list[LinearLimit]:
        return [
            LinearLimit(g.name, g.row(scope.assets), g.min, g.max, g.active) for g in self.groups
        ]


class FactorLimits(Term):
    """One limit on each exposure of a file, such as beta."""

    label, phrase = "exposure limit", "limits on exposures"
    needs = {"max_exposure": "exposures", "exposures": "max_exposure"}

    class Sources(Section):
        exposures: _TablesOrFile = setting(
            None,
            "A file of asset, perhaps date, and a column for each factor, such as beta. Or, in a "
            "config, a table [exposures.NAME] with loadings, and min or max.",
        )

        @model_validator(mode="after")
        def _tables_are_groups(self) -> Self:
            if not isinstance(self.exposures, dict):
                return self
            return self.replace(exposures=None, groups=vars(self)["groups"] | self.exposures)

    exposures: dict[str, ByAsset] = {}  # the assets' loadings, by factor
    max_exposure: NotNegative | None = setting(
        None, "The furthest that each exposure of that file may be from the benchmark's, or from 0."
    )

    @property
    def in_force(self) -> bool:
        return bool(self.exposures)

    def read(self, given: Sources, files: MandateFiles, mandate: Core) -> Self:
        if given.exposures is None:
            return self
        table, fresh = data.read_exposures(given.exposures, **files.formats), {}
        for factor, loadings in files.columns(table):
            by_row = files.in_force(
                loadings.ffill() if loadings.ndim == 2 else loadings, "exposures"
            )
            _note_gaps(factor, files.known_values(by_row, "the exposures"), files, mandate)
            fresh[factor] = files.kept("exposures", by_row, factor if table.shape[1] > 1 else None)
        return self.replace(exposures=self.exposures | fresh)

    def loadings(self, scope: Scope) -> dict[str, np.ndarray]:
        """Each factor's, (n,) or (R, n), with NaN where an asset's is not known."""
        found = {factor: scope.values(table) for factor, table in self.exposures.items()}
        return {
            factor: np.where(scope.is_cash & ~np.isnan(own).all(-1, keepdims=True), 0, own)
            for factor, own in found.items()
        }

    def linear_limits(self, scope: Scope) -> list[LinearLimit]:
        reach, factors = self.max_exposure or 0.0, self.loadings(scope).items()
        return [LinearLimit(k, np.nan_to_num(own), -reach, reach, True) for k, own in factors]

    def latest(self) -> Self:
        return self.replace(
            exposures={k: x.replace(history=None) for k, x in self.exposures.items()}
        )


def _note_gaps(factor: str, known: np.ndarray, files: MandateFiles, mandate: Core) -> None:
    """Refuse or warn of loadings that are missing. `known` is (T + 1, n), or (1, n)."""
    panel, begun = files.panel, np.asarray(known.any(1))
    if not begun[-1]:
        raise DataError(
            f"No asset has an exposure to {factor!r} by {files.timeline.next_period}. Check the "
            "file's dates."
        )
    if not begun[0] and not files.is_update:
        first = panel.when(int(begun.argmax()))
        warn(f"The exposures to {factor!r} begin with {first}, and so does their limit.")
    traded = np.r_[np.zeros((1, known.shape[1]), bool), ~np.isnan(panel.returns)]
    lacking = (~known & begun[:, None] & traded)[-1 if files.is_update else 0 :]
    if names := [name for name in panel.names(lacking.any(0)) if name != mandate.cash]:
        warn(f"No bet is taken on {quoted(names)} while they lack an exposure to {factor!r}.")


class SectorLimits(Term):
    """Each asset's sector, and one limit on every sector's weight."""

    label, phrase = "sector limit", "sector limits"
    needs = {"max_sector_active": "sectors"}

    class Sources(Section):
        sectors: Table = setting(None, "A file of asset and sector, perhaps by date.")

    names: tuple[str, ...] = ()
    sectors: ByAsset = ByAsset()  # as places among the names, or −1 before an asset has one
    max_sector_active: Annotated[NotNegative, fraction_below(1.5)] | None = setting(
        None, "The furthest that a sector's weight may be from the benchmark's, or from zero."
    )

    @property
    def in_force(self) -> bool:
        return self.max_sector_active is not None

    def read(self, given: Sources, files: MandateFiles, mandate: Core) -> Self:
        if given.sectors is None:
            return self
        table = data.read_sectors(given.sectors, spellings=self.names, **files.options)
        places, names = files.numbered(table, self.names)
        sectors = files.kept("sectors", files.on_every_row(places, "sectors")).over(self.sectors)
        term = self.replace(names=names, sectors=sectors)
        if not files.is_update:
            term.by_sector(Scope(mandate, files.panel.assets))  # a report plots them, limit or not
        return term

    def of_assets(self, scope: Scope) -> np.ndarray:
        """The name of each asset's sector, (n,) or (R, n)."""
        places = np.nan_to_num(scope.values(self.sectors), nan=-1).astype(int)
        return np.where(
            scope.is_cash & (places < 0),
            "cash",
            np.array([*self.names, "no sector"], object)[places],
        )

    def by_sector(self, scope: Scope) -> list[LinearLimit]:
        """A limit for each sector that has an asset. It has no ends if the mandate sets none."""
        remedy = "Add them to --sectors, or leave them out with --assets"
        places, reach = scope.required(self.sectors, "sector", remedy), self.max_sector_active
        members = {name: places == place for place, name in enumerate(self.names)}
        least = None if reach is None else -reach
        return [
            LinearLimit(k, x, least, reach, True) for k, x in sorted(members.items()) if x.any()
        ]

    def linear_limits(self, scope: Scope) -> list[LinearLimit]:
        return [limit._replace(name=f"sector {limit.name}") for limit in self.by_sector(scope)]


@dataclass(frozen=True)
class CvxpyLimits:
    """Groups and constraints that were written for `assets`, on the cvxpy weights of `held`."""

    assets: tuple[str, ...]
    held: tuple[str, ...]
    groups: tuple[Group, ...]
    custom: Any

    def __call__(self, weights: Any) -> list[Any]:
        if self.held != self.assets:
            weights = np.equal.outer(self.assets, self.held).astype(float) @ weights
        limits = []
        for group in self.groups:
            total = group.row(self.assets) @ weights
            limits += [] if group.min is None else [total >= group.min]
            limits += [] if group.max is None else [total <= group.max]
        own = self.custom(weights) if self.custom else []
        return limits + (list(own) if isinstance(own, list | tuple) else [own])
