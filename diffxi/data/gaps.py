"""Leaving out assets or dates, for the uses that need a table without gaps."""

import numpy as np

from diffxi.data.panel import Panel
from diffxi.errors import DataError, quoted


def without_gaps(panel: Panel, choice: str = "auto") -> tuple[Panel, str | None]:
    """The panel without missing values, and a warning of what that left out.

    `choice` is "drop-assets", "drop-dates", or "auto" for whichever leaves more to learn from.
    """
    missing = np.isnan(panel.returns)
    if panel.forecasts is not None:
        unforecast = np.isnan(panel.forecasts[:-1])
        # A date with no forecast at all is no trial, and still serves to estimate Σ.
        missing = missing | (unforecast & ~unforecast.all(1, keepdims=True))
    if not missing.any():
        return panel, None
    assets, dates = ~missing.any(0), ~missing.any(1)
    if choice == "auto":
        # One asset alone offers no choice of portfolio.
        by_assets, by_dates = (assets.sum() - 1) * len(dates), (len(assets) - 1) * dates.sum()
        choice = "drop-assets" if by_assets >= max(by_dates, 1) else "drop-dates"
    gappy, lost = quoted(panel.names(~assets)), np.flatnonzero(~dates)
    span = (
        f"{len(lost)} of {len(dates)} dates, from {panel.when(lost[0])} to {panel.when(lost[-1])}"
    )
    if not (assets if choice == "drop-assets" else dates).any():
        raise DataError(
            f"Values are missing for {gappy} on {span}, so --missing {choice} leaves nothing. "
            "Choose assets and dates that overlap, with --assets, --start and --end."
        )
    if choice == "drop-assets":
        warning = f"Left out {gappy}, for missing values."
        if dates.any():
            warning += f" To keep every asset and leave out {span}, pass --missing drop-dates."
        return panel.of_assets(assets), warning
    warning = f"Left out {span}, where values are missing."
    if assets.any():
        warning += f" To keep every date and leave out {gappy}, pass --missing drop-assets."
    return panel.on_dates(dates), warning
