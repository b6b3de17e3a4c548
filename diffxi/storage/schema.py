"""What an export and a finished backtest store. pydantic writes these, and checks them on loading.

To change either, raise `records.FORMAT_VERSION` and add a migration.
"""

import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, ConfigDict, PlainSerializer, field_serializer, field_validator

from diffxi.data.estimators import Estimators
from diffxi.data.panel import Panel
from diffxi.mandate.by_asset import ByAsset
from diffxi.mandate.mandate import Mandate
from diffxi.policy.risk_scale import RiskRecord
from diffxi.setting import Frozen
from diffxi.storage.origin import Origin
from diffxi.training.objectives import Objective


def _table_fields(table: pd.DataFrame) -> dict[str, Any]:
    known = table.replace([math.inf, -math.inf], math.nan)
    cells = known.astype(object).where(known.notna(), None).to_numpy().tolist()
    return {"name": table.index.name, "index": [*table.index], "columns": [*table], "data": cells}


def _table_from(fields: Any) -> Any:
    if not isinstance(fields, dict):
        return fields
    cells = [[math.nan if cell is None else cell for cell in row] for row in fields["data"]]
    return pd.DataFrame(cells, pd.Index(fields["index"], name=fields["name"]), fields["columns"])


Table = Annotated[pd.DataFrame, BeforeValidator(_table_from), PlainSerializer(_table_fields)]


class _WithMandate(Frozen):
    model_config = ConfigDict(extra="ignore")

    mandate: Mandate
    unstored_constraints: bool


class StoredXi(_WithMandate):
    """An export, in its `units`. The fields of `origin` are stored beside these, not within one."""

    assets: list[str]
    units: str
    max_variance: float | None  # None for no cap
    period: str | None
    origin: Origin
    caveats: list[str]
    model: dict[str, Any] | None = None
    risk_scale: float = 1.0
    risk_record: RiskRecord | None = None
    effects: Table | None = None
    features: Table | None = None
    passive: tuple[str, ...] = ()
    xi: np.ndarray
    next_estimate: np.ndarray | None
    benchmark: np.ndarray | None = None
    sigma: np.ndarray | None
    loadings: np.ndarray | None = None
    specific_variance: np.ndarray | None = None


class StoredBacktest(_WithMandate):
    """A backtest's data, its plan and its trades, from which all its figures are booked again."""

    panel: Panel
    estimators: Estimators
    objective: Objective
    candidate: str
    seed: int
    first: int
    history: int | None
    refit_every: int
    missing: str
    left_out: tuple[str, ...]
    own_rivals: list[str]
    has_fixed: bool
    given_xi: ByAsset | None
    walked: dict[str, np.ndarray]  # each field of `Stretch` that is by date, over all the dates
    refits: list[dict[str, Any]]
    verdict: str
    headline: str
    settings: str  # as TOML, since a bound may be infinite
    doubts: list[str]
    warnings: list[str]
    notes: list[str]

    @field_serializer("panel", mode="wrap")
    def _with_dates_as_text(self, panel: Panel, dump: Any) -> dict[str, Any]:
        """Features and signals are left out, since only the models read them."""
        dates = panel.dates
        fields = {"labels": dates.tolist(), "name": dates.name}
        if isinstance(dates, pd.DatetimeIndex):
            fields |= {"labels": [*map(str, dates)], "unit": dates.unit}
            fields |= {"zone": dates.tz and str(dates.tz)}
        return dump(replace(panel, features={}, signals={})) | {"dates": fields}

    @field_validator("panel", mode="before")
    @classmethod
    def _with_dates_as_index(cls, panel: Any) -> Any:
        if isinstance(panel, Panel):
            return panel
        fields = panel["dates"]
        dates = pd.Index(fields["labels"], name=fields["name"])
        if isinstance(dates[0], str):
            dates = pd.to_datetime(dates, utc=bool(fields["zone"]), format="ISO8601")
            dates = dates.as_unit(fields["unit"] or dates.unit)
            dates = dates.tz_convert(fields["zone"]) if fields["zone"] else dates
        return panel | {"dates": dates}
