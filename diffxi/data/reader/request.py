"""What the user asked for, and how the steps speak back to them."""

import logging
import math
import os
import re
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, Self

from diffxi import size_limits
from diffxi.data.reader.cells import as_text, word
from diffxi.data.reader.choices import Choices, parse_choices
from diffxi.data.reader.vocabulary import (
    CASH_NAME,
    CURRENCY_NAME,
    FORECASTS,
    RETURNS,
    VALUE_FIELDS,
    role_of,
)
from diffxi.data.warnings import warn
from diffxi.errors import DataError, InputError, printable, quoted
from diffxi.labels import bare

log = logging.getLogger(__name__)

_CHOICES = {
    "frequency": ("weekly", "monthly", "quarterly", "yearly"),
    "date_order": ("day-first", "month-first"),
    "decimal": ("point", "comma"),
}
_COLUMNS_AN_ASSET = 10  # open, high, low, close and the like


@dataclass(frozen=True)
class Subject:
    """What a file is meant to hold."""

    name: str  # of its flag, by which --read knows it
    fields: Sequence[str] = ()  # the headings of its values, in order of preference
    kinds: Sequence[str] = ()  # the units that it may be in
    kind_flag: str = ""  # the flag that names the unit, if the commands have one
    roles: Sequence[str] = ()  # of the columns that can hold its values, as `role_of` has them
    listed: bool = False  # without dates, its rows are assets and never periods
    snapshot: bool = False  # it is wanted on one date only
    lasting: bool = False  # a row holds until its asset's next, and not only on its date
    additive: bool = False  # rows that name the same asset add up
    market_wide: bool = False  # it may list a whole market, of which only the known assets matter

    def heads_values(self, heading: str) -> bool:
        return word(heading) in self.fields or role_of(heading) in self.roles

    @property
    def advice(self) -> str:
        if self.listed:
            return "Give a file with a row for each asset."
        return "Give a column for each asset and a row for each date."


OF_RETURNS = Subject(
    "returns", VALUE_FIELDS, ("fractions", "percent", "gross", "prices", "log"), "kind"
)
OF_FORECASTS = Subject(
    "estimates",
    FORECASTS + RETURNS,
    ("fractions", "percent", "scores"),
    "estimates-kind",
    market_wide=True,
)


def shown(text: object, most: int = 60) -> str:
    """A user's cell or name, quoted and cut short."""
    whole = str(text)
    return repr(whole if len(whole) <= most else whole[:most] + "…")


def _for_shell(text: str) -> str:
    if re.fullmatch(r"[\w.,%/+-]+", text):
        return text
    return shlex.quote(text) if re.search(r'[$`"\\!]', text) else f'"{text}"'


def offer(file: str, role: str, *values: object) -> str:
    """The ways to settle a role, ready for a shell: --read holdings.amount="Current Value"."""
    flag = f"--read {_for_shell(file)}.{role}"
    return " or ".join(f"{flag}={_for_shell(str(value))}" for value in values[:12]) or flag


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


@dataclass
class ReadRequest:
    source: str
    subject: Subject
    kind: str | None = None
    table: str | int | None = None
    assets: str | Iterable[object] | None = None
    start: object = None
    end: Any = None
    frequency: str | None = None
    periods_per_year: float | None = None
    date_order: str | None = None
    decimal: str | None = None
    known: frozenset[str] = frozenset()  # the names of the assets that have returns
    choices: dict[str, str] = field(default_factory=dict)  # by role
    name: str = ""  # by which --read knows the file
    # Held back until the read succeeds, so that a refusal stands alone.
    warnings: list[str] = field(default_factory=list)
    unpacked_bytes: int = 0
    last_date: Any = None  # that the table has, even in a blank row, or that a snapshot is of

    @classmethod
    def of(
        cls,
        source: object,
        subject: Subject,
        date_order: str | None = None,
        decimal: str | None = None,
        known: Iterable[object] | None = None,
        read: Choices | None = None,
        *,
        name: str | None = None,
        **options: Any,
    ) -> Self:
        """From a reader's arguments. Messages call data in memory by its argument's name."""
        is_path = isinstance(source, str | os.PathLike)
        called = subject.name.replace("-", "_") + (f" {name!r}" if name else "")
        given = parse_choices(read, rivals=None)
        choices = {
            key.rpartition(".")[2]: value
            for file in (subject.name, name)
            for key, value in given.items()
            if key.rpartition(".")[0] == file
        }
        for option in ("kind", "table"):
            options[option] = choices.get(option, options.get(option))
        return cls(
            os.fsdecode(source) if is_path else called,  # type: ignore[arg-type]
            subject,
            date_order=date_order,
            decimal=decimal,
            known=frozenset(() if known is None else map(str, known)),
            choices=choices,
            name=name or subject.name,
            **options,
        )

    def __post_init__(self) -> None:
        for name, allowed in {"kind": self.subject.kinds, **_CHOICES}.items():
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
        if isinstance(self.assets, Iterable) and not isinstance(self.assets, str):
            self.assets = list(self.assets)  # an iterator could be read only once

    @property
    def of_returns(self) -> bool:
        """Only returns have options that choose among tables and assets."""
        return self.subject is OF_RETURNS

    def asked_assets(self, known: Sequence[str]) -> list[str]:
        """The names that `assets` gives, or all those known."""
        asked = self.assets
        if asked is None:
            return list(dict.fromkeys(known))
        if isinstance(asked, str):
            asked = [asked] if asked in known else asked.split(",")
        return list(dict.fromkeys(map(as_text, asked if isinstance(asked, list) else [asked])))

    def choose_assets(self, known: Sequence[str]) -> list[str]:
        assets, present = self.asked_assets(known), set(known)
        unknown = [name for name in assets if name not in present]
        if unknown or not assets:
            raise self.refusal(
                f"it has no asset called {quoted(unknown or [''])}. "
                f"Give {self.option('assets')} names from: {quoted(dict.fromkeys(known), 30)}."
            )
        if self.subject.market_wide and 0 < 2 * len(self.known & present) < len(assets):
            spellings = set(map(bare, self.known))  # a misspelt name stays, to be refused
            assets = [name for name in assets if bare(name) in spellings]
        self.require_within(len(assets), size_limits.MAX_ASSETS, "assets")
        return assets

    def option(self, name: str, *values: str) -> str:
        """An option as both a flag and a keyword: --kind percent (kind="percent")."""
        flag = self.subject.kind_flag if name == "kind" else name.replace("_", "-")
        if not flag or (name == "table" and not self.of_returns):
            return self.offer(name, *values)
        if not values:
            return f"--{flag} ({name}=)"
        return " or ".join(f'--{flag} {value} ({name}="{value}")' for value in values)

    def offer(self, role: str, *values: object) -> str:
        return offer(self.name, role, *values)

    def chosen(self, role: str, among: Sequence[str]) -> str | None:
        """What --read gives for a role, as it is spelled `among` those possible."""
        if (given := self.choices.get(role)) is None:
            return None
        alike = [each for each in among if word(each) == word(given)]
        if given not in among and len(alike) != 1:
            raise self.refusal(f"it has no {shown(given)}. Use {self.offer(role, *among)}.")
        return given if given in among else alike[0]

    def undecided(self, problem: str, role: str, readings: Iterable[object]) -> DataError:
        return self.refusal(f"{problem}. Say which with {self.offer(role, *readings)}.")

    def listed_in(self, role: str) -> set[str]:
        """The names, or rows as "row 7", that --read lists for a role."""
        given = self.choices.get(role, "")
        return {given, *map(str.strip, given.split(","))} - {""}

    @property
    def adds_repeats(self) -> bool:
        return self.subject.additive or self.chosen("repeats", ["add"]) is not None

    def is_cash(self, name: str) -> bool:
        """USD is also a fund's ticker, so only the known assets can show it to be cash."""
        is_stranger = bool(self.known) and name not in self.known
        return bool(CASH_NAME.fullmatch(name) or (is_stranger and CURRENCY_NAME.fullmatch(name)))

    def or_leave_out(self, others_are_sound: bool, name: str = "NAME") -> str:
        """The remedy of dropping a faulty asset, where that would leave something to read."""
        if self.of_returns and others_are_sound:
            return f", or leave the asset out with {self.option('assets')}"
        if self.subject.listed and others_are_sound:
            return f", or leave it out with {self.offer('skip', name)}"
        return ""

    def refusal(self, message: str) -> DataError:
        return DataError(printable(f"{self.source}: {message}"))

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def report(self, *facts: str) -> str:
        """Log one line that says what was understood, then the warnings. Gives that line."""
        summary = printable(f"{self.source}: {', '.join(filter(None, facts))}")
        log.info("%s", summary)
        for warning in self.warnings:
            warn(printable(f"{self.source}: {warning}"))
        return summary

    def require_within(self, count: int, limit: int, what: str) -> None:
        try:
            size_limits.require_within(
                count, limit, what, "Save the part that you need and read that."
            )
        except InputError as error:
            raise self.refusal(str(error)) from None

    def require_size(self, rows: int, columns: int) -> None:
        self.require_within(rows, size_limits.MAX_ROWS, "rows")
        self.require_within(rows * columns, size_limits.MAX_CELLS, "cells")
        self.require_within(columns, _COLUMNS_AN_ASSET * size_limits.MAX_ASSETS, "columns")

    def unpack(self, size: int) -> None:
        """Count bytes about to be unpacked. Archives within archives share one limit."""
        self.unpacked_bytes += size
        self.require_within(self.unpacked_bytes, size_limits.MAX_FILE_BYTES, "unpacked bytes")
