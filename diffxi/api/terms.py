"""The files of a mandate, each of which is by asset and may also be by date."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi import data
from diffxi.api.settings import ProblemSettings
from diffxi.data import liquidity
from diffxi.data.matching import Timeline, by_name, matching_rows, shown, unknown_names
from diffxi.data.panel import (
    BORROW,
    COST,
    EXPOSURE,
    GIVEN_XI,
    MAX_WEIGHT,
    MIN_WEIGHT,
    SECTOR,
    VOLATILITY,
    VOLUME,
    Panel,
)
from diffxi.data.warnings import warn
from diffxi.errors import DataError, InputError, quoted
from diffxi.policy.mandate import Mandate

_PERISHABLE = ("volumes", "exposures", "values of ξ")  # which cannot be taken to stay as they are
_SETTINGS: dict[str, str | tuple[str, ...]] = {
    "cost_bps": COST,
    "borrow_bps": BORROW,
    "volumes": VOLUME,
    "sectors": SECTOR,
    "bounds": (MIN_WEIGHT, MAX_WEIGHT),
    "exposures": EXPOSURE,
}


def dated_settings(panel: Panel) -> list[str]:
    """Those of the mandate whose files were by date."""
    return [k for k, start in _SETTINGS.items() if any(x.startswith(start) for x in panel.terms)]


@dataclass
class MandateFiles:
    """What they say of each row of a panel and of the next period, keyed as `Panel.terms` is.

    Attributes:
        stored: The mandate of the export that is to allocate, if they are not read for training.
    """

    panel: Panel
    timeline: Timeline
    settings: ProblemSettings
    cash: str | None
    stored: Mandate | None
    upcoming: dict[str, pd.Series] = field(default_factory=dict)  # by asset, without NaN
    doubts: list[str] = field(default_factory=list)

    def read(self) -> "MandateFiles":
        settings, stored = self.settings, self.stored
        if not isinstance(settings.cost_bps, float):
            costs = data.read_costs(settings.cost_bps, **self._options)
            self._keep(COST, self._on_every_row(costs / 1e4, "cost"))
        if not isinstance(settings.borrow_bps, float):
            fees = data.read_borrow_fees(settings.borrow_bps, **self._options)
            fees = fees / 1e4 / require_year(self.panel, "--borrow-bps")
            self._keep(BORROW, self._on_every_row(fees, "borrowing fee"))
        if size := settings.fund_size or (stored and stored.costs.fund_size):
            self._read_liquidity(size)
        if settings.sectors is not None:
            spellings = dict(stored.sectors).values() if stored else ()
            sectors = data.read_sectors(settings.sectors, spellings=spellings, **self._options)
            self._keep(SECTOR, self._on_every_row(sectors, "sector"))
        if settings.bounds is not None:
            self._read_bounds(settings.bounds)
        if settings.exposures_file is not None:
            self._read_exposures(settings.exposures_file)
        return self

    def with_xi(self, source: Any) -> Panel:
        """The panel with the user's own ξ, of which each date's row holds until the next."""
        ((_, given),) = _tables(data.read_xi(source, **self.settings.formats(self.panel.assets)))
        table = by_name(self._in_force(given, "values of ξ"), self.panel.assets, "--xi", quiet=True)
        xi = np.broadcast_to(table.to_numpy(float), (len(self.panel) + 1, table.shape[1]))
        return replace(self.panel, terms={**self.panel.terms, GIVEN_XI: xi})

    @property
    def _options(self) -> dict[str, Any]:
        known = [*self.panel.assets, *(self.stored.assets if self.stored else ())]
        return self.settings.formats(dict.fromkeys(known)) | {"by_date": self.timeline.dated}

    def _keep(self, term: str, table: pd.DataFrame) -> None:
        """Of a table with a row for each of the panel's and the next, or one for them all."""
        self.upcoming[term] = table.iloc[-1].dropna()
        if len(table) > 1:
            own = table.reindex(columns=self.panel.assets)
            if self.stored and term in (COST, BORROW, VOLUME):  # a file may have dropped a name
                lacking = own.columns.difference(table.columns).tolist()
                costs, _ = self.stored.costs.at_its_dearest(lacking)
                own = own.fillna(
                    dict(zip(lacking, costs.by_name(term, lacking, None), strict=True))
                )
            values = own.to_numpy(object if term == SECTOR else float)
            self.panel = replace(self.panel, terms={**self.panel.terms, term: values})

    def _in_force(self, given: pd.Series | pd.DataFrame, what: str) -> pd.DataFrame:
        """Each date's row holds until the next. A table of one date holds on them all."""
        if isinstance(given, pd.DataFrame) and not self.stored:
            self._note_span(Timeline(given.index), what)
        if isinstance(given, pd.Series) or len(given) == 1:
            return pd.DataFrame([given if given.ndim == 1 else given.iloc[0]], [0])
        own = Timeline(given.index)
        rows = matching_rows(own, self.timeline.resumed_by(own, what), what, lasting=True)
        if self.stored and rows[-1] < len(given) - 1 and self.timeline.dated:
            warn(
                f"The {what} dated after {shown(given.index[max(rows[-1], 0)])} are for later "
                f"periods than {self.timeline.next_period}, and are not used."
            )
        return given.reset_index(drop=True).reindex(rows).reset_index(drop=True)

    def _note_span(self, own: Timeline, what: str) -> None:
        if not self.timeline.dated or what not in (*_PERISHABLE, "bounds"):
            return
        last, dates = self.timeline.dates_of(own)[-1], self.timeline.dates
        if len(own.labels) == 1 and last > dates[len(dates) // 2]:
            warn(f"The {what} of {shown(last)} are used on every date, though not known before it.")
        elif what in _PERISHABLE and last < dates[-1] - pd.DateOffset(years=1):
            warn(f"The {what} end on {shown(last)}, and that row is used from then on.")

    def _on_every_row(self, given: pd.Series | pd.DataFrame, what: str) -> pd.DataFrame:
        """As `_in_force`, where a blank repeats the asset's last figure or else its first."""
        if isinstance(given, pd.DataFrame):
            given = given.dropna(axis=1, how="all").ffill()
        table = self._in_force(given, f"{what}s")
        if len(table) == 1:
            return table
        traded = pd.DataFrame(~np.isnan(self.panel.returns), columns=self.panel.assets)
        early = (table.isna().shift(-1, fill_value=False) & traded).reindex_like(traded).eq(True)
        if early.any(axis=None) and not self.timeline.stands_for:
            warn(
                f"The {what}s of {quoted(early.columns[early.any()])} begin after their returns, "
                f"so their first {what} is used on the dates before."
            )
        return table.fillna(given.bfill().iloc[0])

    def _read_liquidity(self, fund_size: float) -> None:
        settings, panel = self.settings, self.panel
        require_year(panel, "Market impact needs a day's volatility, so --fund-size")
        if not self.timeline.stands_for:
            self._keep(
                VOLATILITY, pd.DataFrame(liquidity.daily_volatilities(panel), None, panel.assets)
            )
        if settings.volumes is not None:
            given = data.read_volumes(settings.volumes, **self._options)
            if isinstance(given, pd.DataFrame) and (gaps := _gaps(given)).any():
                warn(f"{quoted(given.columns[gaps])} lack some volumes, and keep their last.")
            volumes = self._on_every_row(given, "volume").drop(
                columns=self.cash or [], errors="ignore"
            )
            self._keep(VOLUME, volumes := liquidity.without_free_trades(volumes))
        elif self.stored and self.stored.costs.volumes and settings.fund_size:
            volumes = pd.DataFrame([dict(self.stored.costs.volumes)])
        else:
            return
        if len(own := volumes.columns.intersection(panel.assets)):
            self.doubts += liquidity.doubts(panel, volumes[own], fund_size)

    def _read_bounds(self, source: Any) -> None:
        if isinstance(source, list | tuple | set):
            given = pd.DataFrame(0.0, sorted(set(map(str, source))), [MIN_WEIGHT, MAX_WEIGHT])
        else:
            given = data.read_bounds(source, **self._options)
        named = given.index.get_level_values(-1).unique()
        if outside := unknown_names(named, self.panel.assets, "the bounds"):
            warn(f"{quoted(outside)} in the bounds cannot be held anyway.")
        for term, table in _tables(given):
            self._keep(term, self._in_force(table, "bounds"))

    def _read_exposures(self, source: Any) -> None:
        options = {k: v for k, v in self._options.items() if k != "by_date"}
        for factor, given in _tables(data.read_exposures(source, **options)):
            table = self._in_force(given.ffill() if given.ndim == 2 else given, "exposures")
            known = by_name(table, self.panel.assets, "the exposures", quiet=True).notna()
            if not known.iloc[-1].any():
                raise DataError(
                    f"No asset has an exposure to {factor!r} by {self.timeline.next_period}. Check "
                    "the file's dates."
                )
            begun = known.any(axis=1).to_numpy()
            if not begun[0] and not self.stored:
                first = self.panel.when(int(begun.argmax()))
                warn(f"The exposures to {factor!r} begin with {first}, and so does their limit.")
            traded = np.r_[np.zeros((1, known.shape[1]), bool), ~np.isnan(self.panel.returns)]
            lacking = ~known.to_numpy() & begun[:, None] & traded
            lacking = lacking[-1:] if self.stored else lacking
            if names := [name for name in self.panel.names(lacking.any(0)) if name != self.cash]:
                warn(
                    f"No bet is taken on {quoted(names)} while they lack an exposure to {factor!r}."
                )
            self._keep(EXPOSURE + factor, table)


def _tables(long: pd.DataFrame) -> Iterator[tuple[str, pd.Series | pd.DataFrame]]:
    """Each column, as dates × assets if it has dates."""
    for name, column in long.items():
        yield str(name), column.unstack() if long.index.nlevels > 1 else column


def _gaps(table: pd.DataFrame) -> pd.Series:
    """Whether each column has a blank between two of its values."""
    return (table.isna() & table.ffill().notna() & table.bfill().notna()).any()


def require_year(panel: Panel, what: str) -> float:
    if not panel.periods_per_year:
        raise InputError(f"{what} needs returns that have a year. Give --periods-per-year.")
    return panel.periods_per_year
