"""A term: one limit or one cost, with all that diffxi knows of it."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, NamedTuple, Self

from diffxi.errors import InputError, quoted
from diffxi.mandate.by_asset import ByAsset
from diffxi.mandate.core import Core
from diffxi.mandate.lazy import np
from diffxi.setting import Frozen, Section

if TYPE_CHECKING:
    from diffxi.mandate.files import MandateFiles

# A term's keyword that the layer lacks: the largest trade in each asset, as a fraction of wealth.
MAX_TRADE = "max_trade"


@dataclass(frozen=True)
class Scope:
    """The assets and the dates for which a term is asked.

    Attributes:
        rows: The positions (R,) of the dates in a `History`. None for the next period.
        benchmark: Its weights (R, n), or 0.
        listed: Whether each asset can be bought, (R, n).
    """

    mandate: Core
    assets: Sequence[str]
    rows: np.ndarray | None = None
    benchmark: Any = 0.0
    listed: Any = True

    @property
    def is_cash(self) -> np.ndarray:
        return np.array(self.assets, object) == self.mandate.cash

    def values(self, table: ByAsset) -> np.ndarray:
        """A table's values, (n,) or (R, n), with NaN where it has none."""
        return table.on(self.assets, self.rows)

    def required(self, table: ByAsset, what: str, remedy: str) -> np.ndarray:
        """The values of a table in which only cash may be missing."""
        if lacking := [name for name in table.lacking(self.assets) if name != self.mandate.cash]:
            raise InputError(f"There is no {what} for {quoted(lacking)}. {remedy}.")
        return self.values(table)


class LinearLimit(NamedTuple):
    """A limit on the sum of the weights times their loadings."""

    name: str
    loadings: np.ndarray  # (n,), or (R, n) if they change by date
    min: float | None
    max: float | None
    active: bool  # it is on the weights less the benchmark's


class Term(Frozen):
    """A limit or a cost. Its fields are its stored form, and those made by `setting` are settings.

    A subclass overrides only what applies to it. Its methods are called only while it is in force.

    Attributes:
        label: Its name, where it holds a weight or gives way.
        phrase: What a Ξ "was trained with".
        kind: Whether it limits the portfolio, is charged on it, or is charged on trades.
        charge: Its column of `Charges`, if the layer gives it one.
        kink: Where its charge can hold a weight still.
        in_paper: Whether the paper's problem, and so Theorem 3, allows it.
        needs: For some of its settings, another that must be given too.
        worst: For each table that an asset cannot do without, which value is the most cautious.
    """

    label: ClassVar[str]
    phrase: ClassVar[str]
    kind: ClassVar[Literal["limit", "penalty", "trading cost"]] = "limit"
    charge: ClassVar[str | None] = None
    kink: ClassVar[Literal["holding", "zero"] | None] = None
    in_paper: ClassVar[bool] = False
    needs: ClassVar[Mapping[str, str]] = {}
    worst: ClassVar[Mapping[str, Callable[..., float]]] = {}
    # The settings that are not stored as they were given, such as files, and that `read` takes.
    Sources: ClassVar[type[Section]] = Section

    @property
    def in_force(self) -> bool:
        """Whether it has any effect. By default, it does once it has a number or a table."""
        return any(x if isinstance(x, ByAsset) else x is not None for x in vars(self).values())

    @classmethod
    def own_settings(cls) -> dict[str, Any]:
        """The fields that are settings too."""
        return {name: field for name, field in cls.model_fields.items() if field.description}

    def updated(self, given: Mapping[str, Any], files: MandateFiles, mandate: Core) -> Self:
        """The term with these settings laid over it. The terms before it are already updated."""
        term = self.replace(**{name: given[name] for name in self.own_settings() if name in given})
        sources = {name: given.get(name) for name in self.Sources.model_fields}
        return term.read(self.Sources.model_construct(None, **sources), files, mandate)

    def read(self, given: Any, files: MandateFiles, mandate: Core) -> Self:
        """The term with its `Sources` read. One that was not given is None."""
        return self

    def narrowed(self, lower: Any, upper: Any, scope: Scope) -> tuple[np.ndarray, np.ndarray]:
        """The bounds on the weights, (n,) or (R, n), once this term has drawn them in."""
        return lower, upper

    def linear_limits(self, scope: Scope) -> list[LinearLimit]:
        return []

    def keywords(self, scope: Scope) -> dict[str, Any]:
        """Keywords of `robust_weights`, or `MAX_TRADE`: numbers, or arrays (n,) or (R, n)."""
        return {}

    def gave_way(self, weights: np.ndarray, holdings: Any, scope: Scope) -> str | None:
        """A sentence on how these weights (n,) pass the limit, if so. `holdings` may be None."""
        return None

    def tables(self) -> Iterator[tuple[str, ByAsset]]:
        return ((name, x) for name, x in vars(self).items() if isinstance(x, ByAsset))

    def latest(self) -> Self:
        """The term with the next period's values alone."""
        return self.replace(**{name: x.replace(history=None) for name, x in self.tables()})
