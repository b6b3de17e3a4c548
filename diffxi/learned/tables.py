"""ξ as a CSV table, for spreadsheets and other programs."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd

from diffxi import records, storage
from diffxi.errors import StorageError
from diffxi.learned.model import LearnedXi
from diffxi.learned.units import Units

_CORNER = "xi in "


def vector_table(learned: LearnedXi, units: Units) -> pd.DataFrame:
    xi = learned.xi * units.of_xi
    return pd.DataFrame({"xi": xi, "sqrt_xi": np.sqrt(xi)}).rename_axis("asset")


def export_table(learned: LearnedXi, units: Units, matrix: bool) -> pd.DataFrame:
    """Ξ with its units in the corner, or ξ followed by its units, the cap and the rows of Σ."""
    table = vector_table(learned, units)
    if matrix:
        square = pd.DataFrame(np.diag(table["xi"]), learned.assets, learned.assets)
        return square.rename_axis(_CORNER + str(units))
    table["units"] = str(units)
    if learned.sigma is None or learned.max_variance is None:
        return table
    table["max_variance"] = learned.max_variance * units.of_variance
    return table.join((learned.sigma * units.of_variance).add_prefix("sigma:"))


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
        names = [storage.from_cell(row[0]) for row in rows]
        xi = pd.Series([float(value) / units.of_xi for value in values], names, name="xi")
        if not (np.isfinite(xi) & (xi >= 0)).all() or xi.index.has_duplicates:
            raise StorageError("each asset must have one finite ξ of at least zero")
        return xi
