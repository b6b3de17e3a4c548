"""What a portfolio may hold: bounds, group limits and the user's own constraints, by asset."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from diffxi.errors import InputError, quoted
from diffxi.problem.terms import Constraints

OTHERS = "*"  # in a table of bounds, every asset that is not named


@dataclass(frozen=True)
class Group:
    name: str
    assets: tuple[str, ...]
    min: float | None = None
    max: float | None = None


@dataclass(frozen=True)
class Mandate:
    """`custom` is handed weights over all of `assets`, with zero for any that cannot be held."""

    assets: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    groups: tuple[Group, ...] = ()
    custom: Constraints | None = None

    @classmethod
    def of(
        cls,
        assets: Sequence[str],
        min_weight: Any = None,
        max_weight: Any = None,
        groups: Sequence[Group] = (),
        custom: Constraints | None = None,
    ) -> "Mandate":
        """Each bound is a number, one number for each asset, or a table by name."""
        for group in groups:
            _require_known(group.assets, assets, f"The group {group.name!r}")
        lower = _by_asset(min_weight, assets, 0.0, "min_weight")
        upper = _by_asset(max_weight, assets, math.inf, "max_weight")
        if crossed := [a for a, low, high in zip(assets, lower, upper, strict=True) if low > high]:
            raise InputError(
                f"min_weight is above max_weight for {quoted(crossed)}. Lower the one or raise "
                "the other."
            )
        return cls(tuple(assets), lower, upper, tuple(groups), custom)

    @property
    def needs_cvxpy(self) -> bool:
        return bool(self.groups) or self.custom is not None

    @property
    def is_plain(self) -> bool:
        """Whether it asks only that weights be long and sum to one."""
        return self == Mandate.of(self.assets)

    def fingerprint(self) -> str:
        """The same for any two functions that give the same cone program."""
        from diffxi.solvers.cvxpylayers_backend.mandate import read_mandate

        constraints = self.options(self.assets)["constraints"]
        return read_mandate(constraints, len(self.assets)).digest.hex()[:16]

    def within(self, other: "Mandate") -> "Mandate":
        """This mandate, held also to another, which must know all of its assets."""
        theirs = other.options(self.assets)
        customs = list(filter(None, (self.custom, theirs["constraints"])))
        return replace(
            self,
            lower=tuple(np.maximum(self.lower, theirs["min_weight"])),
            upper=tuple(np.minimum(self.upper, theirs["max_weight"])),
            custom=(lambda x: [c for own in customs for c in _listed(own(x))]) if customs else None,
        )

    def options(self, held: Sequence[str]) -> dict[str, Any]:
        """The layer's keywords for a portfolio of these assets, in this order."""
        place = {name: position for position, name in enumerate(self.assets)}
        positions = [place[name] for name in held]
        return {
            "min_weight": np.take(self.lower, positions),
            "max_weight": np.take(self.upper, positions),
            "constraints": _Limits(self, tuple(positions)) if self.needs_cvxpy else None,
        }


@dataclass(frozen=True)
class _Limits:
    """A mandate's cvxpy constraints on some of its assets."""

    mandate: Mandate
    positions: tuple[int, ...]

    def __call__(self, held: Any) -> list[Any]:
        assets = self.mandate.assets
        everyone = self.positions == tuple(range(len(assets)))
        weights = held if everyone else np.eye(len(assets))[:, self.positions] @ held
        limits = []
        for group in self.mandate.groups:
            total = np.isin(assets, group.assets).astype(float) @ weights
            limits += [] if group.min is None else [total >= group.min]
            limits += [] if group.max is None else [total <= group.max]
        return limits + (_listed(self.mandate.custom(weights)) if self.mandate.custom else [])


def _listed(constraints: Any) -> list[Any]:
    return list(constraints) if isinstance(constraints, list | tuple) else [constraints]


def _require_known(names: Sequence[str], assets: Sequence[str], what: str) -> None:
    if unknown := [name for name in names if name not in assets]:
        raise InputError(
            f"{what} names {quoted(unknown)}, but the assets are {quoted(assets)}. "
            "Correct or remove these names."
        )


def _by_asset(bound: Any, assets: Sequence[str], default: float, what: str) -> tuple[float, ...]:
    if isinstance(bound, Mapping):
        _require_known([name for name in bound if name != OTHERS], assets, what)
        return tuple(float(bound.get(name, bound.get(OTHERS, default))) for name in assets)
    if not isinstance(bound, Sequence):
        return (default if bound is None else float(bound),) * len(assets)
    if len(bound) != len(assets):
        raise InputError(
            f"{what} has {len(bound)} numbers for {len(assets)} assets. Give one number, "
            "one for each asset, or a table by name."
        )
    return tuple(map(float, bound))
