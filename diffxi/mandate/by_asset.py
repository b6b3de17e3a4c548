"""One value for every input that is a number, or by asset, or by asset and date."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from diffxi.mandate.lazy import np
from diffxi.setting import Frozen


@dataclass(frozen=True, eq=False)
class History:
    """A value for each period of the returns as they were read, and for the next."""

    assets: list[str]
    values: Any  # an array (T + 1, n)

    @cached_property
    def columns(self) -> dict[str, int]:
        return {name: column for column, name in enumerate(self.assets)}


class ByAsset(Frozen):
    """Each asset's value: its own on that date, or else its own, or else that of all others.

    Attributes:
        named: The next period's values, by asset.
        others: The value of any asset that is not named. None leaves it unknown.
        history: The values of every period, if they change by date. An export has none.
    """

    named: dict[str, float] = {}
    others: float | None = None
    history: History | None = None

    def __bool__(self) -> bool:
        return bool(self.named or self.others or self.history)

    def on(self, assets: Sequence[str], rows: np.ndarray | None = None) -> np.ndarray:
        """The values (n,), or (R, n) on these rows of a history. NaN stands for an unknown one."""
        latest = np.array([self.named.get(name, self.others) for name in assets], float)
        if self.history is None or rows is None:
            return latest
        columns = np.array([self.history.columns.get(name, -1) for name in assets])
        return np.where(columns >= 0, self.history.values[rows][:, columns], latest)

    def lacking(self, assets: Iterable[str]) -> list[str]:
        return [name for name in assets if name not in self.named] if self.others is None else []

    def over(self, earlier: ByAsset) -> ByAsset:
        """These values, with the earlier ones for any asset that they lack.

        An earlier 0 for all assets is dropped, lest a name that a new file lacks come free.
        """
        return self.replace(named=earlier.named | self.named, others=earlier.others or None)

    def covering(self, assets: Iterable[str], worst: Callable[..., float]) -> ByAsset:
        """A copy in which these assets have the `worst` of the known values, if they have none."""
        filler = worst(self.named.values(), default=np.nan)
        return self.replace(named=self.named | dict.fromkeys(self.lacking(assets), filler))
