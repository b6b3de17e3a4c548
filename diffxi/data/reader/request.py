"""What the user asked for, and how the steps speak back to them."""

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Real

from diffxi import limits
from diffxi.errors import DataError, InputError, printable

log = logging.getLogger(__name__)

CHOICES = {
    "kind": ("fractions", "percent", "gross", "prices", "log"),
    "frequency": ("weekly", "monthly", "quarterly", "yearly"),
    "date_order": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
}
_COLUMNS_AN_ASSET = 10  # open, high, low, close and the like


def shown(text: object, most: int = 60) -> str:
    """A user's cell or name, quoted and cut short."""
    whole = str(text)
    return repr(whole if len(whole) <= most else whole[:most] + "…")


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


@dataclass
class Request:
    source: str
    estimates: bool = False
    kind: str | None = None
    table: str | int | None = None
    assets: str | Iterable[object] | None = None
    start: object = None
    end: object = None
    frequency: str | None = None
    periods_per_year: float | None = None
    date_order: str | None = None
    decimal: str | None = None
    # Held back until the read succeeds, so that a refusal stands alone.
    notices: list[str] = field(default_factory=list)
    unpacked_bytes: int = 0

    def __post_init__(self) -> None:
        for name, choices in CHOICES.items():
            allowed = choices[:2] if self.estimates and name == "kind" else choices
            value = getattr(self, name)
            if value is not None and value not in allowed:
                raise InputError(
                    f"{self.option(name)} is {shown(value)}. Choose from {', '.join(allowed)}."
                )
        periods = self.periods_per_year
        if periods is not None and not (isinstance(periods, Real) and 0 < periods < math.inf):
            raise InputError(
                f"{self.option('periods_per_year')} is {shown(periods)}. "
                "Give a positive number, such as 12 or 252."
            )

    def option(self, name: str, *values: str) -> str:
        """An option as both a flag and a keyword: --kind percent (kind="percent")."""
        flag = "estimates-kind" if self.estimates and name == "kind" else name.replace("_", "-")
        if not values:
            return f"--{flag} ({name}=)"
        return " or ".join(f'--{flag} {value} ({name}="{value}")' for value in values)

    def or_leave_out(self) -> str:
        return "" if self.estimates else f", or leave the asset out with {self.option('assets')}"

    def refusal(self, message: str) -> DataError:
        return DataError(printable(f"{self.source}: {message}"))

    def warn(self, message: str) -> None:
        self.notices.append(message)

    def report(self, summary: str) -> None:
        log.info("%s", summary)
        for notice in self.notices:
            log.warning("%s", printable(f"{self.source}: {notice}"))

    def require_within(self, count: int, limit: int, what: str) -> None:
        try:
            limits.require_within(count, limit, what, "Save the part that you need and read that.")
        except InputError as error:
            raise self.refusal(str(error)) from None

    def require_size(self, rows: int, columns: int) -> None:
        self.require_within(rows, limits.MAX_ROWS, "rows")
        self.require_within(rows * columns, limits.MAX_CELLS, "cells")
        self.require_within(columns, _COLUMNS_AN_ASSET * limits.MAX_ASSETS, "columns")

    def unpack(self, size: int) -> None:
        """Count bytes about to be unpacked. Archives within archives share one limit."""
        self.unpacked_bytes += size
        self.require_within(self.unpacked_bytes, limits.MAX_FILE_BYTES, "unpacked bytes")
