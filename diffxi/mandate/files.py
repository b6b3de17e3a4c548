"""Putting a term's file on the rows of the returns. Each is by asset, and may be by date."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from diffxi.data import matching
from diffxi.data.dating import ALWAYS, Alignment, noun
from diffxi.data.matching import Timeline, shown
from diffxi.data.panel import Panel
from diffxi.data.warnings import refuse_unless, warn
from diffxi.errors import InputError, quoted
from diffxi.mandate.by_asset import ByAsset, History

# By asset, or dates × assets, as a reader gives it.
Given: TypeAlias = pd.Series | pd.DataFrame

_PERISHABLE = ("volumes", "exposures", "xi")  # which cannot be taken to stay as they are


@dataclass
class MandateFiles:
    """What the terms read their files against, and a record of what they read.

    Attributes:
        given: The settings that were given, by name. In training that is all of them.
        trained_on: The assets of the mandate that is being updated. In training there are none.
        tables: What each setting's file came to, with one row or one for each period.
    """

    panel: Panel
    alignment: Alignment
    given: Mapping[str, Any]
    reading: Mapping[str, Any]  # the options that every reader takes
    trained_on: Sequence[str] = ()
    tables: list[tuple[str, pd.DataFrame]] = field(default_factory=list)

    @property
    def is_update(self) -> bool:
        return bool(self.trained_on)

    @property
    def known(self) -> list[str]:
        """The assets of training, and then any new ones."""
        return list(dict.fromkeys([*self.trained_on, *self.panel.assets]))

    @property
    def formats(self) -> dict[str, Any]:
        return {**self.reading, "known": self.known}

    @property
    def options(self) -> dict[str, Any]:
        """The keywords of a reader that may keep to a table's last date."""
        return self.formats | {"by_date": self.timeline.dated}

    def year(self, asker: str) -> float:
        """The periods in a year, which the `asker` cannot do without."""
        if not self.panel.periods_per_year:
            raise InputError(f"{asker} needs returns that have a year. Give --periods-per-year.")
        return self.panel.periods_per_year

    @property
    def timeline(self) -> Timeline:
        return self.alignment.timeline

    def refuse_unit(self, fault: str | None) -> None:
        """Refuse a value that looks to be in the wrong unit, unless the user has confirmed it."""
        refuse_unless(self.given.get("confirm", ()), "units", fault)

    def in_force(self, given: Given, setting: str) -> pd.DataFrame:
        """A row for each period and the next, where each date's row holds until another's.

        A table without dates holds on them all, and keeps its one row.
        """
        file = setting.replace("_", "-")
        if isinstance(given, pd.DataFrame) and len(given) == 1:
            is_fixed = self.alignment.dating(file) == ALWAYS or not self.timeline.dated
            given = given.iloc[0] if is_fixed else given
        if isinstance(given, pd.Series):
            return pd.DataFrame([given], [0])
        rows = self.alignment.rows(Timeline(given.index), file, lasting=True)
        last, dates = given.index[-1], self.timeline.labels
        if (
            file in _PERISHABLE
            and self.timeline.dated
            and (dates[-1].date() - last.date()).days > 366
        ):
            warn(f"The {noun(file)} end on {shown(last)}, and that row is used from then on.")
        return given.reset_index(drop=True).reindex(rows).reset_index(drop=True)

    def on_every_row(self, given: Given, setting: str, worst: str | None = None) -> pd.DataFrame:
        """The rows of `in_force`, in which a blank keeps the asset's last value.

        Before an asset has had any, it takes the `worst` of that date's: their "max" or "min".
        Before the table begins, which is before any backtest does, its first row stands in.
        """
        if isinstance(given, pd.DataFrame):
            given = given.dropna(axis=1, how="all").ffill()
        table = self.in_force(given, setting)
        if len(table) == 1:
            return table
        has_begun, what = table.notna().any(axis=1), noun(setting.replace("_", "-"))
        if not (has_begun.iloc[1] or self.is_update):
            warn(
                f"The {what} begin on {shown(given.index[0])}. Training before then uses that row."
            )
        table[~has_begun] = given.iloc[0].to_numpy()
        traded = pd.DataFrame(~np.isnan(self.panel.returns), columns=self.panel.assets)
        early = (table.isna().shift(-1, fill_value=False) & traded).reindex_like(traded).eq(True)
        if early.any(axis=None) and not self.is_update:
            stand_in = "the least favourable of the others'" if worst else "none"
            warn(
                f"The {what} of {quoted(early.columns[early.any()])} "
                f"begin after their returns. Until then they have {stand_in}."
            )
        return table.mask(table.isna(), table.agg(worst, axis=1) if worst else -1, axis=0)

    def kept(self, setting: str, table: pd.DataFrame, column: str | None = None) -> ByAsset:
        """A result of `in_force` as a value, with a record that it came from that setting."""
        self.alignment.require_honest(setting.replace("_", "-"), table, column)
        self.tables.append((setting, table))
        return self.by_asset(table)

    def by_asset(self, table: pd.DataFrame) -> ByAsset:
        latest, own = table.iloc[-1].dropna().astype(float), table.filter(self.panel.assets)
        is_dated = len(table) > 1 and own.shape[1]
        history = History(list(own.columns), own.to_numpy(float)) if is_dated else None
        return ByAsset(named=dict(zip(latest.index, latest.tolist(), strict=True)), history=history)

    def known_values(self, table: pd.DataFrame, what: str) -> np.ndarray:
        """Whether each asset has a value on each row. A misspelt name is refused."""
        return matching.by_name(table, self.panel.assets, what, quiet=True).notna().to_numpy()

    def unknown_names(self, long: pd.DataFrame, what: str) -> list[str]:
        named = long.index.get_level_values(-1).unique()
        return matching.unknown_names(named, self.panel.assets, what)

    @staticmethod
    def columns(long: pd.DataFrame) -> Iterator[tuple[str, Given]]:
        """Each column of a long table, as dates × assets if it has dates."""
        for name, column in long.items():
            yield str(name), column.unstack() if long.index.nlevels > 1 else column

    @staticmethod
    def zeros(assets: list[str], columns: list[str]) -> pd.DataFrame:
        return pd.DataFrame(0.0, assets, columns)

    @staticmethod
    def numbered(given: Given, names: Sequence[str]) -> tuple[Given, tuple[str, ...]]:
        """A table of texts as places among the names, and the names with any new ones added."""
        found = pd.Series(np.ravel(given.to_numpy(object))).dropna().unique()
        places = {name: place for place, name in enumerate(dict.fromkeys([*names, *found]))}
        return given.map(places.get).astype(float), tuple(places)
