"""The units of an export. Returns and variances grow with time, and ξ with its square."""

import re
from dataclasses import dataclass

from diffxi.errors import InputError, StorageError


@dataclass(frozen=True)
class Units:
    percent: bool = False
    periods: float | None = None  # in the year, if the figures are yearly

    @classmethod
    def of(cls, yearly: bool, percent: bool, periods_per_year: float | None) -> "Units":
        if yearly and periods_per_year is None:
            raise InputError(
                "This Ξ was trained on undated data, so it has no year. Export it without "
                "--yearly, or train with --periods-per-year."
            )
        return cls(percent, periods_per_year if yearly else None)

    @classmethod
    def parse(cls, text: str) -> "Units":
        found = re.fullmatch(r"(fractions|percent) (?:per period|a year of (\S+) periods)", text)
        if not found:
            raise StorageError(f"its units are {text!r}, which diffxi never writes")
        return cls(found[1] == "percent", float(found[2]) if found[2] else None)

    def __str__(self) -> str:
        time = f"a year of {self.periods:.17g} periods" if self.periods else "per period"
        return f"{'percent' if self.percent else 'fractions'} {time}"

    @property
    def of_return(self) -> float:
        return (100 if self.percent else 1) * (self.periods or 1)

    @property
    def of_variance(self) -> float:
        return (100**2 if self.percent else 1) * (self.periods or 1)

    @property
    def of_xi(self) -> float:
        return self.of_return**2
