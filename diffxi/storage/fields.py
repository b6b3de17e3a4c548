"""Mandates and small tables as JSON values, which have no infinity and no NaN."""

import math
from dataclasses import asdict
from typing import Any

import pandas as pd

from diffxi.policy.costs import CostModel
from diffxi.policy.mandate import Group, Mandate

_PLAIN = (
    "budget",
    "max_variance",
    "benchmark",
    "max_active_weight",
    "max_sector_active",
    "max_gross",
    "max_turnover",
    "cash",
    "rebalance_every",
    "risk_aversion",
    "max_exposure",
)
_BY_NAME = ("sectors", "benchmark_weights", "exposures")


def mandate_fields(mandate: Mandate) -> dict[str, Any]:
    def finite(bounds: tuple[float, ...]) -> list[float | None]:
        return [bound if math.isfinite(bound) else None for bound in bounds]

    return {
        "assets": mandate.assets,
        "min_weight": finite(mandate.lower),
        "max_weight": finite(mandate.upper),
        "other_bounds": finite(mandate.other_bounds),
        "groups": [asdict(group) for group in mandate.groups],
        **{name: getattr(mandate, name) for name in _BY_NAME},
        # As text, since an end may be open, or not given.
        "listed_bounds": [[name, *map(str, ends)] for name, *ends in mandate.listed_bounds],
        "costs": asdict(mandate.costs),
        **{name: getattr(mandate, name) for name in _PLAIN},
    }


def mandate_from(fields: dict[str, Any]) -> Mandate:
    """Terms that an earlier format lacks take their defaults."""

    def bounds(values: list[float | None], absent: float) -> tuple[float, ...]:
        return tuple(absent if bound is None else bound for bound in values)

    def end(text: str) -> float | None:
        return None if text == "None" else float(text)

    other = fields.get("other_bounds", [0.0, None])
    return Mandate(
        tuple(fields["assets"]),
        bounds(fields["min_weight"], -math.inf),
        bounds(fields["max_weight"], math.inf),
        tuple(Group(**frozen(group)) for group in fields["groups"]),
        other_bounds=(bounds(other, -math.inf)[0], bounds(other, math.inf)[1]),
        **{name: frozen(fields.get(name, [])) for name in _BY_NAME},
        listed_bounds=tuple(
            (name, end(least), end(most)) for name, least, most in fields.get("listed_bounds", [])
        ),
        costs=CostModel(**frozen(fields.get("costs", {}))),
        **{name: fields[name] for name in _PLAIN if name in fields},
    )


def frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: frozen(item) for key, item in value.items()}
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value


def table_fields(table: pd.DataFrame | None) -> dict[str, Any] | None:
    if table is None:
        return None
    known = table.replace([math.inf, -math.inf], math.nan)
    cells = known.astype(object).where(known.notna(), None).to_numpy().tolist()
    return {"name": table.index.name, "index": [*table.index], "columns": [*table], "data": cells}


def table_from(fields: dict[str, Any] | None) -> pd.DataFrame | None:
    if fields is None:
        return None
    cells = [[math.nan if cell is None else cell for cell in row] for row in fields["data"]]
    return pd.DataFrame(cells, pd.Index(fields["index"], name=fields["name"]), fields["columns"])
