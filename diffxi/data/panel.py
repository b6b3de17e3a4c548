"""Dates × assets: the returns, and all that was known before each of them."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from diffxi.data.risk import RiskModel


@dataclass(frozen=True, eq=False)
class Panel:
    """T periods of n assets, in per-period fractions, with NaN where a value is missing.

    Whatever is known in advance has T + 1 rows. Row t is for the return in row t, and the last is
    for the next period, whose return nobody knows yet.
    """

    dates: pd.Index  # (T,): dates, or positions if the data has none
    assets: list[str]
    returns: np.ndarray  # (T, n)
    periods_per_year: float | None = None
    forecasts: np.ndarray | None = None  # (T + 1, n)
    features: Mapping[str, np.ndarray] = field(default_factory=dict)  # each (T + 1, n)
    benchmark: np.ndarray | None = None  # (T + 1, n); a row of NaN before it begins
    risk_model: RiskModel | None = None
    risk_free: np.ndarray | None = None  # (T,)
    positions: np.ndarray | None = None  # (T + 1,): each row's as it was read, if some were cut
    renewed: np.ndarray | None = None  # (T + 1,): whether each row begins a new forecast
    # Each (T + 1, n). Until their blend is known, the forecasts are 0 wherever one is given.
    signals: Mapping[str, np.ndarray] = field(default_factory=dict)
    next_period: str | None = None  # what messages call it, if its date is known
    delisted: np.ndarray | None = None  # (T, n): whether the file marks that return as the last

    @classmethod
    def of(cls, returns: pd.DataFrame, periods_per_year: float | None = None) -> "Panel":
        values = np.ascontiguousarray(returns.to_numpy(float))
        panel = cls(returns.index, list(returns.columns), values, periods_per_year)
        if not (marks := json.loads(returns.attrs.get("delistings", "{}"))):
            return panel
        last_dates = pd.to_datetime([marks.get(name) for name in panel.assets]).to_numpy()
        return replace(panel, delisted=returns.index.to_numpy()[:, None] == last_dates)

    def __len__(self) -> int:
        return len(self.returns)

    @property
    def dated(self) -> bool:
        return isinstance(self.dates, pd.DatetimeIndex)

    def when(self, row: int) -> str:
        """A row's date, or its number counted from 1."""
        if row == len(self):
            return self.next_period or f"the period after {self.when(-1)}"
        label = self.dates[row]
        return str(label).removesuffix(" 00:00:00") if self.dated else f"row {label + 1}"

    def survived(self, rows: int | np.ndarray | slice = slice(None)) -> np.ndarray:
        """Whether each asset has a return on these rows, and is not known to have ended with it."""
        lives = self.returns[rows] > -1
        return lives if self.delisted is None else lives & ~self.delisted[rows]

    def with_newcomers(self, names: list[str]) -> "Panel":
        """With more assets, which have no returns. Nothing else may be by asset yet."""
        room = (0, 0), (0, len(names))
        return replace(
            self,
            assets=self.assets + names,
            returns=np.pad(self.returns, room, constant_values=np.nan),
            delisted=None if self.delisted is None else np.pad(self.delisted, room),
        )

    def names(self, chosen: ArrayLike) -> list[str]:
        """The assets that a mask, or a list of positions, picks out."""
        return np.array(self.assets, object)[np.asarray(chosen)].tolist()

    def columns(self, names: list[str]) -> np.ndarray:
        """Where each of these assets stands."""
        place = {name: position for position, name in enumerate(self.assets)}
        return np.array([place[name] for name in names], int)

    def frame(self, values: np.ndarray) -> pd.DataFrame:
        """Values (T, n) or (T + 1, n) on the dates that have a return."""
        return pd.DataFrame(values[: len(self)], self.dates, self.assets)

    def as_read(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Where these rows stood when the panel was read, as a mandate's histories count them."""
        return (np.arange(len(self) + 1) if self.positions is None else self.positions)[rows]

    def past(self, row: int, length: int | None = None) -> "Panel":
        """What was known before period `row` began, going back at most `length` periods."""
        first = 0 if length is None else max(row - length, 0)
        past = self._taken(slice(first, row), slice(first, row + 1))
        return replace(past, next_period=self.when(row))

    def on_dates(self, kept: np.ndarray) -> "Panel":
        """The dates that a mask (T,) keeps. The next period stays what it was."""
        return self._taken(kept, np.r_[kept, True])

    def of_assets(self, kept: np.ndarray) -> "Panel":
        def taken(values: np.ndarray | None) -> np.ndarray | None:
            return None if values is None else values[:, kept]

        return replace(
            self,
            assets=self.names(kept),
            returns=self.returns[:, kept],
            forecasts=taken(self.forecasts),
            features={name: values[:, kept] for name, values in self.features.items()},
            signals={name: values[:, kept] for name, values in self.signals.items()},
            benchmark=taken(self.benchmark),
            delisted=taken(self.delisted),
            risk_model=self.risk_model and self.risk_model.of_assets(kept),
        )

    def _taken(self, realised: slice | np.ndarray, known: slice | np.ndarray) -> "Panel":
        return replace(
            self,
            dates=self.dates[realised],
            returns=self.returns[realised],
            forecasts=None if self.forecasts is None else self.forecasts[known],
            features={name: values[known] for name, values in self.features.items()},
            signals={name: values[known] for name, values in self.signals.items()},
            benchmark=None if self.benchmark is None else self.benchmark[known],
            positions=self.as_read(known),
            renewed=None if self.renewed is None else self.renewed[known],
            risk_model=self.risk_model and self.risk_model.on_rows(known),
            risk_free=None if self.risk_free is None else self.risk_free[realised],
            delisted=None if self.delisted is None else self.delisted[realised],
        )

    def digest(self) -> str:
        """A SHA-256 of every name, date and value."""
        tables: list[pd.DataFrame | pd.Series] = [self.frame(self.returns)]
        if self.forecasts is not None:
            tables.append(self.frame(self.forecasts))
            if not np.isnan(self.forecasts[-1]).all():
                tables.append(pd.Series(self.forecasts[-1], self.assets))
        if self.risk_model:
            tables += self.risk_model.tables()
        others = {**self.features, "(benchmark)": self.benchmark, "(risk-free)": self.risk_free}
        others |= {"(delisted)": self.delisted}
        others |= {f"({name})": values for name, values in self.signals.items()}
        tables += [
            pd.DataFrame(values).add_prefix(name)
            for name, values in others.items()
            if values is not None
        ]
        return digest_of(*tables)


def digest_of(*tables: pd.DataFrame | pd.Series) -> str:
    digest = hashlib.sha256()
    for table in tables:
        digest.update(repr([axis.astype(str).tolist() for axis in table.axes]).encode())
        digest.update(table.fillna(np.inf).to_numpy(float).tobytes())
    return digest.hexdigest()
