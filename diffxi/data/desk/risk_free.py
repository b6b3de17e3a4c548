"""The risk-free rate, which people keep by the period or by the year, in fractions or percent."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.data.reader.choices import Choices
from diffxi.data.reader.convert import blank_missing_codes
from diffxi.data.reader.fields import choose_field
from diffxi.data.reader.periods import infer_spacing, oldest_first
from diffxi.data.reader.pipeline import TableSource, open_layout, simple_returns
from diffxi.data.reader.request import ReadRequest, Subject, shown
from diffxi.data.reader.result import Parsed, as_parsed
from diffxi.data.reader.stages import ValueTable
from diffxi.data.reader.vocabulary import RATE_NAME, VALUE_FIELDS

_KINDS = ("fractions", "percent", "yearly-fractions", "yearly-percent", "prices")
_OF_RATES = Subject("risk-free", ["rf", "rate", "yield", *VALUE_FIELDS], _KINDS)
_YEARLY = re.compile(r"(?i)yield|annual|year|\bp\.?a\b|^(d?tb|d?gs)\d|sofr|libor|euribor|funds|irx")
_EXCESS = re.compile(r"(?i)\w ?[-−] ?rf\b|excess")  # Mkt-RF
_IN_PERCENT = re.compile(r"(?i)^(d?tb|d?gs)\d|fedfunds|irx")  # as FRED and Yahoo publish them
_HIGHEST = 0.2  # a year; no bill in a major currency has paid more for long
_HIGH_RATES_END, _HIGHEST_RECENT = 1991, 0.07  # the year since which none has averaged more
_LOWEST = 0.001  # a mean that is believed, where another unit would give a likelier one


@np.errstate(all="ignore")
def read_risk_free(
    source: TableSource,
    *,
    kind: str | None = None,
    frequency: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    known: Iterable[str] | None = None,
    read: Choices | None = None,
) -> Parsed[pd.Series]:
    """The risk-free return of each period, as a fraction, by date.

    Args:
        source: A series of rates, or a table in which one column is headed as RF is.
        kind: fractions or percent (of a period), yearly-fractions, yearly-percent, or prices (an
            index of bills). If absent, it is inferred if only one fits.
        frequency: weekly, monthly, quarterly or yearly, to compound to.
        date_order: day-first or month-first.
        decimal: point or comma.
        known: Accepted as every reader's is. A rate has no use for it.
        read: What `--read` settles, as `{"risk-free.kind": "yearly-percent"}`.
    """
    request = ReadRequest.of(
        source, _OF_RATES, date_order, decimal, None, read, kind=kind, frequency=frequency
    )
    layout, _ = open_layout(source, request)
    # Its columns may be fields of one series, or each a series.
    whole = layout.read(
        choose_field(layout.fields, None, request) if layout.fields[1:] else layout.fields[0]
    )
    whole = oldest_first(blank_missing_codes(whole, request), request)
    table = oldest_first(_rate_column(whole, request), request)
    given = infer_spacing(table)
    per_year = given.per_year or (365 / given.days if given.days else 12)
    if not request.kind and re.search(r"(?i)(?<![a-z])bps?\b|basis p", table.assets[0]):
        raise request.refusal(
            f"{shown(table.assets[0])} is in basis points. Give the rates in percent, under a "
            "heading that says so."
        )
    kind = request.kind or _infer_kind(table, whole, per_year, request)
    if kind != "prices":
        table = replace(table, values=table.values / _divisor(kind, per_year))
    if given.name == "daily":  # a rate is quoted on its own market's days
        table = table.rows(~np.isnan(table.values[:, 0]))
    table, final = simple_returns(
        table, given, "prices" if kind == "prices" else "fractions", request
    )
    if not len(table.values):
        raise request.refusal("it has too few rows for a single return. Give more rows.")
    parsed = as_parsed(table, final, kind, request)
    return Parsed(
        parsed.values.iloc[:, 0], kind, parsed.periods_per_year, final.name, parsed.summary
    )


def _rate_column(table: ValueTable, request: ReadRequest) -> ValueTable:
    named = [name for name in table.assets if RATE_NAME.search(name) and not _EXCESS.search(name)]
    possible = named or table.assets
    chosen = request.chosen("rate", table.assets) if len(table.assets) > 1 else None
    if not chosen and len(possible) > 1:
        raise request.undecided("several columns could hold the rate", "rate", possible)
    return table.columns(np.array(table.assets) == (chosen or possible[0]))


def _divisor(kind: str, per_year: float) -> float:
    return (100 if kind.endswith("percent") else 1) * (per_year if kind.startswith("yearly") else 1)


def _infer_kind(table: ValueTable, whole: ValueTable, per_year: float, request: ReadRequest) -> str:
    """Fractions of a period if the rates could be that, and else the one other unit that fits."""
    rates = table.values[~np.isnan(table.values)]
    if rates.min() > 25:
        return "prices"
    kinds = list(_KINDS[:4])
    # In French's files, the factors beside RF show that all are in percent.
    if (
        table.marked is not None
        or _IN_PERCENT.search(table.assets[0])
        or (len(whole.assets) > 1 and np.nanmin(whole.values) < -1)
    ):
        kinds = [kind for kind in kinds if kind.endswith("percent")]
    if _YEARLY.search(table.assets[0]) or _YEARLY.search(table.field):
        kinds = [kind for kind in kinds if kind.startswith("yearly")]
    if per_year > 4 and rates.any() and np.allclose(rates, rates.round(2), rtol=0, atol=1e-12):
        kinds = [kind for kind in kinds if kind != "fractions"]  # steps of 1% a period
    yearly = {kind: np.abs(rates) * per_year / _divisor(kind, per_year) for kind in kinds}
    kinds = [kind for kind in kinds if np.quantile(yearly[kind], 0.9) <= _HIGHEST] or kinds[-1:]
    is_french = table.assets[0].upper() == "RF" and np.allclose(rates, rates.round(3))
    if is_french and kinds[0] == "percent":
        kinds = ["percent"]  # as French publishes it
    means = {kind: float(yearly[kind].mean()) for kind in kinds}
    is_recent = table.dates is None or table.dates[len(table.dates) // 4].year >= _HIGH_RATES_END
    if kinds[0] == "fractions" and not (is_recent and means["fractions"] > _HIGHEST_RECENT):
        return "fractions"
    if kinds[0] != "yearly-fractions":  # which may as well be yields near zero, in percent
        kinds = [kind for kind in kinds if means[kind] >= _LOWEST] or kinds[:1]
    if len(kinds) > 1:
        readings = " or ".join(f"{means[kind]:.2%}" for kind in kinds)
        problem = f"rates of about {rates.mean():.2g} may be {readings} a year, by their unit"
        raise request.undecided(problem, "kind", kinds)
    request.warn(f"{shown(table.assets[0])} was read as {kinds[0]}: {means[kinds[0]]:.2%} a year.")
    return kinds[0]
