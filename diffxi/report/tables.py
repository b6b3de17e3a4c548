"""Results as tables of text, the same in the terminal and on the page."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from diffxi.errors import printable

if TYPE_CHECKING:
    import pandas as pd

LABELS = {
    "learned": "Learned Ξ",
    "tuned_identity": "Tuned κI",
    "markowitz": "Markowitz",
    "equal_weight": "Equal weight",
    "min_variance": "Minimum variance",
    "theorem3": "Theorem 3",
    "true_optimum": "True optimum",
    "paper_rule": "κ = 0.5/N",
    "inverse_variance": "ξ ∝ 1/σ²",
    "chi_square": "χ² ellipsoid",
    "plain": "Plain optimiser",
    "fixed": "Fixed ξ",
    "benchmark": "Benchmark",
    "cash": "Cash",
}


def label(strategy: object, own: Collection[str] = ()) -> str:
    """A strategy's name for people. One of the user's `own` keeps the name that it was given."""
    return str(strategy) if strategy in own else LABELS.get(str(strategy), str(strategy))


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]
    note: str = ""  # under the table
    ends_in_text: bool = False  # the last column holds words, as the first does

    def shortened(self, most: int) -> "Table":
        """Its first and last rows, about a row of dots."""
        if len(self.rows) <= most + 1:
            return self
        dots = ["…", *[""] * (len(self.header) - 1)]
        return replace(self, rows=[*self.rows[: most // 2], dots, *self.rows[-most // 2 :]])


def lines(table: Table) -> list[str]:
    """A table as text, unwrapped and uncut."""
    from rich.cells import cell_len

    rows = [[printable(cell) for cell in row] for row in (table.header, *table.rows)]
    widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
    shown = [printable(f"{table.title}:")]
    for name, *figures in rows:
        cells = [name + " " * (widths[0] - cell_len(name))]
        cells += [
            " " * (w - cell_len(cell)) + cell for cell, w in zip(figures, widths[1:], strict=True)
        ]
        if table.ends_in_text:
            cells[-1] = figures[-1]
        shown.append("  " + "  ".join(cells))
    return [*shown, printable(table.note)] if table.note else shown


def sentences(text: str) -> list[str]:
    return re.split(r"(?<=[.:])\s(?=[A-Z])", text)


def number(value: float, spec: str = ".2f") -> str:
    unsigned_zero = "+z" + spec[1:] if spec.startswith("+") else "z" + spec
    return format(value, unsigned_zero) if math.isfinite(value) else "–"


def with_error(value: float, error: float, spec: str) -> str:
    return f"{number(value, spec)} ± {number(error, spec)}" if math.isfinite(value) else "–"


def intervals(table: "pd.DataFrame", column: str, factor: float) -> "pd.Series":
    """Each row's figure with its interval, in as many decimals as the column needs."""
    figures = factor * table[[column, f"{column}_low", f"{column}_high"]]
    spec = "+.2f" if figures.abs().max().max() >= 0.1 else "+.4f"

    def text(row: "pd.Series") -> str:
        if row.isna().all():
            return "–"
        return "{} [{}, {}]".format(*(number(x, spec) for x in row)) if row.any() else "0"

    return figures.apply(text, axis=1)
