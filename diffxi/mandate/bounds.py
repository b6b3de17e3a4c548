"""Bounds on each weight: from flags, from a file, and about the benchmark."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import AfterValidator, BeforeValidator

from diffxi import data
from diffxi.data.warnings import warn
from diffxi.errors import InfeasibleError, InputError, quoted
from diffxi.mandate.by_asset import ByAsset
from diffxi.mandate.core import Core
from diffxi.mandate.lazy import np
from diffxi.mandate.term import Scope, Term
from diffxi.setting import Accepts, NotNegative, Section, as_table, fraction_below, setting
from diffxi.size_limits import SURELY_PERCENT

if TYPE_CHECKING:
    from diffxi.mandate.files import MandateFiles

OTHERS = "*"  # in a table of bounds, every asset that is not named


def by_name(value: Any) -> Any:
    """A number, a list, or a table by name, which a flag spells as 0.3,Tech=0.1."""
    if isinstance(value, str):
        pairs = [part.rpartition("=") for part in value.split(",")]
        table = {name.strip() or OTHERS: float(number) for name, _, number in pairs}
        return table[OTHERS] if list(table) == [OTHERS] else table
    if hasattr(value, "items"):
        return {str(name): bound for name, bound in value.items()}
    return value.tolist() if hasattr(value, "tolist") else value


def _in_fractions(bound: Any) -> Any:
    numbers = bound.values() if isinstance(bound, dict) else bound
    for number in [bound] if isinstance(bound, float) else numbers or []:
        if math.isnan(number) or SURELY_PERCENT <= abs(number) < math.inf:
            raise ValueError("it looks like a percentage. Give a fraction: 0.3 is 30%")
    return bound


Bound = Annotated[
    float | list[float] | dict[str, float] | None,
    BeforeValidator(by_name),
    AfterValidator(_in_fractions),
    Accepts("WeightBound", "WEIGHT", False),
]
BoundsFile = Annotated[Any, BeforeValidator(as_table), Accepts("Table | Sequence[str]")]


class WeightBounds(Term):
    """The least and the greatest weight of each asset."""

    label, phrase, in_paper = "weight", "bounds on the weights", True

    class Sources(Section):
        min_weight: Bound = setting(
            None,
            "The least weight, a fraction: 0.01, or 0.01,Tech=0.05 to name assets. Default: 0.",
        )
        max_weight: Bound = setting(
            None, "The greatest weight, a fraction: 0.3, or 0.3,Tech=0.1 to name assets."
        )

    lower: ByAsset = ByAsset(others=0.0)
    upper: ByAsset = ByAsset(others=math.inf)
    restated: bool = False  # since training, so that they prevail over the active limit

    @classmethod
    def of(cls, assets: Sequence[str], least: Any, most: Any, budget: float | None) -> Self:
        """Each bound is a number, one number for each asset, or a table by name."""
        floor = -math.inf if budget == 0 else 0.0
        lower = _stated(least, assets, assets, "min_weight", floor)
        upper = _stated(most, assets, assets, "max_weight", math.inf)
        _require_ordered(lower, upper, assets)
        return cls(lower=lower, upper=upper)

    @property
    def in_force(self) -> bool:
        return any(self.lower.named.values()) or min(self.upper.named.values()) < 1

    def read(self, given: Sources, files: MandateFiles, mandate: Core) -> Self:
        assets, bounds = files.panel.assets, self
        if not files.is_update:
            bounds = self.of(assets, given.min_weight, given.max_weight, mandate.budget)
        elif given.min_weight is not None or given.max_weight is not None:
            least = _stated(given.min_weight, assets, files.known, "min_weight", math.nan)
            most = _stated(given.max_weight, assets, files.known, "max_weight", math.nan)
            _require_ordered(least, most, assets)
            ends = _overruled(*(x.on(assets) for x in (self.lower, self.upper, least, most)))
            lower, upper = (dict(zip(assets, x.tolist(), strict=True)) for x in ends)
            bounds = self.replace(
                lower=self.lower.replace(named=lower),
                upper=self.upper.replace(named=upper),
                restated=True,
            )
        floor, ceiling = min(bounds.lower.named.values()), max(bounds.upper.named.values())
        if files.given.get("budget") == 0 and (floor >= 0 or ceiling <= 0):
            raise InputError(
                "A --budget of 0 needs both long and short positions, and these bounds allow only "
                "an empty portfolio. Give a --min-weight below 0 and a --max-weight above it."
            )
        return bounds


class ListedBounds(Term):
    """Bounds from a file, which take the place of the usual ones for the assets that it lists."""

    label, phrase = "weight", "a file of bounds"

    class Sources(Section):
        bounds: BoundsFile = setting(
            None,
            "A file of asset, min_weight and max_weight, perhaps by date. Names alone are a "
            "restricted list.",
        )

    least: ByAsset = ByAsset()
    most: ByAsset = ByAsset()

    def read(self, given: Sources, files: MandateFiles, mandate: Core) -> Self:
        """A new file replaces the stored one whole."""
        if (source := given.bounds) is None:
            return self
        if isinstance(source, list | tuple | set):
            table = files.zeros(sorted(set(map(str, source))), ["min_weight", "max_weight"])
        else:
            table = data.read_bounds(source, **files.options)
        if outside := files.unknown_names(table, "the bounds"):
            warn(f"{quoted(outside)} in the bounds cannot be held anyway.")
        least, most = (
            files.kept("bounds", files.in_force(end, "bounds")) for _, end in files.columns(table)
        )
        listed = least.named | most.named
        if lifted := [name for name in self.least.named | self.most.named if name not in listed]:
            warn(f"{quoted(lifted)} were in training's --bounds but not today's, so are freed.")
        return self.replace(least=least, most=most)


class ActiveWeightLimit(Term):
    """A limit on each weight's distance from the benchmark's."""

    label, phrase = "active weight limit", "an active weight limit"
    needs = {"max_active_weight": "benchmark"}

    max_active_weight: Annotated[NotNegative, fraction_below(1.5)] | None = setting(
        None, "The furthest that a weight may be from the benchmark's, a fraction."
    )

    def narrowed(self, lower: Any, upper: Any, scope: Scope) -> tuple[np.ndarray, np.ndarray]:
        reach, neutral, term = self.max_active_weight, scope.benchmark, scope.mandate.term
        crossed = (lower > neutral + reach + 1e-12) | (upper < neutral - reach - 1e-12)
        crossed &= scope.listed | (neutral != 0)
        if crossed.any() and not (term(WeightBounds).restated or term(ListedBounds).in_force):
            raise InfeasibleError(
                f"The bounds of {quoted(np.array(scope.assets)[crossed.any(0)])} keep them further "
                f"than {reach:g} from the benchmark. Loosen them, or --max-active-weight."
            )
        return (neutral - reach).clip(lower, upper), (neutral + reach).clip(lower, upper)

    def gave_way(self, weights: np.ndarray, holdings: Any, scope: Scope) -> str | None:
        reach = self.max_active_weight
        if not (beyond := abs(weights - scope.benchmark) - reach > 1e-7).any():
            return None
        names = quoted(np.array(scope.assets)[beyond])
        return f"The bounds of {names} keep them further than {reach:g} from the benchmark."


def stated_bounds(scope: Scope) -> tuple[np.ndarray, np.ndarray]:
    """The bounds (n,) or (R, n) that the flags and the file state."""
    mandate = scope.mandate
    usual, listed = mandate.term(WeightBounds), mandate.term(ListedBounds)
    lower, upper = scope.values(usual.lower), scope.values(usual.upper)
    if listed.in_force:
        lower, upper = _overruled(
            lower, upper, scope.values(listed.least), scope.values(listed.most)
        )
    if mandate.cash and not mandate.holds_cash:
        lower[..., scope.is_cash] = upper[..., scope.is_cash] = 0
    return lower, upper


def require_known(names: Sequence[str], assets: Sequence[str], what: str) -> None:
    known = set(assets)
    if unknown := [name for name in names if name not in known]:
        raise InputError(
            f"{what} names {quoted(unknown)}, but the assets are {quoted(assets)}. "
            "Correct or remove these names."
        )


def _stated(
    bound: Any, assets: Sequence[str], known: Sequence[str], what: str, default: float
) -> ByAsset:
    """A flag's bound, written out for each of the assets."""
    if isinstance(bound, Sequence):
        if len(bound) != len(assets):
            raise InputError(
                f"{what} has {len(bound)} numbers for {len(assets)} assets. Give one number, "
                "one for each asset, or a table by name."
            )
        bound = dict(zip(assets, bound, strict=True))
    elif not isinstance(bound, Mapping):
        bound = {} if bound is None else {OTHERS: bound}
    require_known([name for name in bound if name != OTHERS], known, what)
    others = bound.get(OTHERS, default)
    return ByAsset(named={name: bound.get(name, others) for name in assets}, others=others)


def _require_ordered(lower: ByAsset, upper: ByAsset, assets: Sequence[str]) -> None:
    if crossed := [name for name in assets if lower.named[name] > upper.named[name]]:
        raise InputError(
            f"min_weight is above max_weight for {quoted(crossed)}. Lower the one or raise the "
            "other."
        )


def _overruled(
    lower: np.ndarray, upper: np.ndarray, least: np.ndarray, most: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The bounds, with `least` and `most` in their place wherever those are not NaN."""
    return (
        np.where(np.isnan(least), np.fmin(lower, most), least),
        np.where(np.isnan(most), np.fmax(upper, least), most),
    )
