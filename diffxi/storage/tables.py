"""ξ as a CSV table, for spreadsheets and other programs."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd

from diffxi.errors import StorageError
from diffxi.storage import files, records
from diffxi.storage.units import Units

_CORNER = "xi in "


def vector_table(xi: pd.Series) -> pd.DataFrame:
    return pd.DataFrame({"xi": xi, "sqrt_xi": np.sqrt(xi)}).rename_axis("asset")


def export_table(record: records.Record) -> pd.DataFrame:
    """Ξ with its units in the corner, or ξ followed by its units, the cap and the rows of Σ."""
    assets, xi = record["assets"], record["xi"]
    if xi.ndim == 2:
        return pd.DataFrame(xi, assets, assets).rename_axis(_CORNER + record["units"])
    table = vector_table(pd.Series(xi, assets)).assign(units=record["units"])
    if record["max_variance"] is not None:
        table["max_variance"] = record["max_variance"]
    if record["sigma"] is None:
        return table
    return table.join(pd.DataFrame(record["sigma"], assets, assets).add_prefix("sigma:"))


def read_xi(path: Path) -> pd.Series:
    """ξ in per-period fractions, from any table above."""
    with records.reading(path):
        text = path.read_text("utf-8-sig")
        if not text.endswith("\n"):
            raise StorageError("its last line is cut short")
        with path.open(encoding="utf-8-sig", newline="") as file:
            header, *rows = filter(None, csv.reader(file))
        if not rows or any(len(row) != len(header) for row in rows):
            raise StorageError("a row is missing or incomplete")
        if header[0].startswith(_CORNER):
            if [row[0] for row in rows] != header[1:]:
                raise StorageError("its rows and columns name different assets")
            units = Units.parse(header[0].removeprefix(_CORNER))
            values = [row[position] for position, row in enumerate(rows, 1)]
        elif header[:2] == ["asset", "xi"]:
            units = Units.parse(rows[0][header.index("units")]) if "units" in header else Units()
            values = [row[1] for row in rows]
        else:
            raise StorageError("its first columns are not asset and xi")
        names = [files.from_cell(row[0]) for row in rows]
        xi = pd.Series([float(value) / units.of_xi for value in values], names, name="xi")
        if not (np.isfinite(xi) & (xi >= 0)).all() or xi.index.has_duplicates:
            raise StorageError("each asset must have one finite ξ of at least zero")
        return xi
