"""The flags of `diffxi allocate`, which are the keywords of `diffxi.allocate`."""

from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from diffxi.api.fields import (
    Bound,
    Cost,
    NotNegative,
    Positive,
    Section,
    Source,
    Table,
    flag,
    setting,
)
from diffxi.api.sections import Desk, Forecasting, Limits, Reading, Trading


class Portfolio(Section):
    """What is held today"""

    holdings: Table = setting(
        None, "A file of today's weights or amounts of money. The result then lists the trades."
    )
    portfolio_value: Positive | None = setting(
        None, "The portfolio's value in money, to give amounts where the holdings are weights."
    )


class Refreshing(Section):
    """In place of what training stored"""

    refresh_sigma: bool = setting(False, "Estimate Σ from RETURNS, not the stored one.")
    benchmark: Table = setting(None, "A file of the benchmark's weights, fixed or by date.")
    risk_model: Table = setting(None, "A folder with your own risk model, fixed or by date.")
    sectors: Table = setting(None, "A file of asset and sector, for new names or new sectors.")
    cost_bps: Cost = setting(None, "The cost of trading in basis points, or a file of them.")


class Overriding(Section):
    """In place of the mandate's limits"""

    bounds: Table = setting(
        None, "A file of asset, min_weight and max_weight. Names alone are a restricted list."
    )
    min_weight: Bound = setting(None, "The least weight: 0.01 for all, or Tech=0.05 by name.")
    max_weight: Bound = setting(None, "The greatest weight: 0.3 for all, or Tech=0 by name.")
    max_variance: Annotated[float, Field(ge=0)] | None = setting(
        None, "The cap, as a variance per period."
    )
    max_volatility: Positive | None = setting(None, "The cap, as a yearly volatility.")
    max_tracking_error: Positive | None = setting(None, "The same, under a benchmark.")
    max_active_weight: NotNegative | None = setting(None, "From the benchmark, for each asset.")
    max_sector_active: NotNegative | None = setting(None, "The same, for each sector.")
    max_turnover: NotNegative | None = setting(None, "Bought plus sold, a fraction of wealth.")


class AllocationSettings(Portfolio, Refreshing, Overriding, Forecasting, Reading):
    """All that an allocation needs beside the export."""

    returns: Source = setting(None, "A file of returns or prices, or a named data set.")

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        # Training's own checks, that a limit is not in percent for instance.
        for section in (Limits, Desk, Trading):
            shared = section.model_fields.keys() & Overriding.model_fields.keys() - {"max_variance"}
            section.of({name: getattr(self, name) for name in shared})
        caps = "max_variance", "max_volatility", "max_tracking_error"
        if len(given := [flag(name) for name in caps if getattr(self, name) is not None]) > 1:
            raise ValueError(f"{' and '.join(given)} each set the cap. Give one.")
        if self.refresh_sigma and self.returns is None:
            raise ValueError("--refresh-sigma estimates Σ from returns. Give a file of them.")
        if self.refresh_sigma and self.risk_model is not None:
            raise ValueError("--refresh-sigma and --risk-model each give Σ. Choose one.")
        return self

    @property
    def formats(self) -> dict[str, Any]:
        return {"date_order": self.date_order, "decimal": self.decimal}
