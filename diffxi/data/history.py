"""Returns with the forecasts made for them, and what to leave out where values are missing."""

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from diffxi.errors import DataError, quoted


@dataclass(frozen=True)
class History:
    returns: pd.DataFrame
    forecasts: pd.DataFrame | None = None  # same rows and columns; NaN where there is none
    upcoming: pd.Series | None = None  # the forecast for the period after the last return

    @property
    def assets(self) -> list[str]:
        return list(self.returns.columns)

    @property
    def dated(self) -> bool:
        return isinstance(self.returns.index, pd.DatetimeIndex)

    def when(self, row: int) -> str:
        """A row's date, or its number counted from 1."""
        label = self.returns.index[row]
        return str(label).removesuffix(" 00:00:00") if self.dated else f"row {label + 1}"

    def part(self, rows: slice | np.ndarray, assets: slice | np.ndarray) -> "History":
        return History(
            self.returns.iloc[rows].iloc[:, assets],
            None if self.forecasts is None else self.forecasts.iloc[rows].iloc[:, assets],
            None if self.upcoming is None else self.upcoming.iloc[assets],
        )

    def complete(self, choice: str, warm_up: int = 0) -> tuple["History", str | None]:
        """The history without missing values, and a notice of what that left out.

        `choice` is "drop-assets", "drop-dates", or "auto" for whichever leaves more to learn from,
        given that the first `warm_up` dates make no trial.
        """
        missing = self.returns.isna().to_numpy()
        if self.forecasts is not None:
            unforecast = self.forecasts.isna().to_numpy()
            # A date with no forecast at all is no trial, and still serves to estimate Σ.
            missing = missing | (unforecast & ~unforecast.all(1, keepdims=True))
        if not missing.any():
            return self, None
        assets, dates = missing.sum(0) == 0, missing.sum(1) == 0
        if choice == "auto":
            # One asset alone offers no choice of portfolio.
            by_assets = (assets.sum() - 1) * (len(dates) - warm_up)
            by_dates = (len(assets) - 1) * (dates.sum() - warm_up)
            choice = "drop-assets" if by_assets >= max(by_dates, 1) else "drop-dates"
        gappy = quoted(self.returns.columns[~assets])
        lost = np.flatnonzero(~dates)
        span = (
            f"{len(lost)} of {len(dates)} dates, from {self.when(lost[0])} to {self.when(lost[-1])}"
        )
        if not (assets if choice == "drop-assets" else dates).any():
            raise DataError(
                f"Values are missing for {gappy} on {span}, so --missing {choice} leaves nothing. "
                "Choose assets and dates that overlap, with --assets, --start and --end."
            )
        if choice == "drop-assets":
            offer = f" To keep every asset and leave out {span} instead, pass --missing drop-dates."
            notice = f"Left out {gappy}, for missing values." + offer * bool(dates.any())
            return self.part(slice(None), assets), notice
        offer = f" To keep every date and leave out {gappy} instead, pass --missing drop-assets."
        notice = f"Left out {span}, where values are missing." + offer * bool(assets.any())
        return self.part(dates, slice(None)), notice


def cash_like(returns: pd.DataFrame) -> list[str]:
    """The assets that earn a steady return with almost no risk."""
    volatility = returns.std()
    calm = volatility < 0.1 * volatility.max()
    return list(returns.columns[calm & (returns.mean() > 0.7 * volatility)])


def digest_of(*tables: pd.DataFrame | pd.Series | None) -> str:
    """A SHA-256 of every name, date and value."""
    digest = hashlib.sha256()
    for table in tables:
        if table is not None:
            digest.update(repr([axis.astype(str).tolist() for axis in table.axes]).encode())
            digest.update(table.fillna(np.inf).to_numpy(float).tobytes())
    return digest.hexdigest()
