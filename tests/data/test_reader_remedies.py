"""Every option that a refusal offers works on the file that was refused."""

import re
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from diffxi.data import read_estimates, read_returns
from diffxi.errors import DataError
from tests.data import test_reader_shapes as shapes
from tests.data import test_reader_values as values

OFFER = re.compile(r'(Leave out |leave out )?--[a-z-]+(?: [a-z-]+)? \((\w+)=(?:"([a-z-]+)")?\)')
CHOICE = re.compile(r"--read ([\w.-]+=\w+)")


def dated(table, pattern):
    return table.set_axis(table.index.strftime(pattern)).rename_axis("Date")


def percent_signs(table):
    return table.map("{:.2%}".format)


# Each makes a table or a file's text from a market, and has the options that it is read with.
CASES = {
    **{cause: (make, {}) for cause, make in values.REFUSED.items()},
    **{cause: (lambda m, make=make: make(m.returns), {}) for cause, make in shapes.REFUSED.items()},
    "prices beside signs": (
        lambda m: m.prices[1:].assign(X=percent_signs(m.returns.iloc[:, 0])),
        {},
    ),
    "percent beside signs": (lambda m: (100 * m.returns).assign(X="1%"), {}),
    "prices beside percent": (lambda m: (100 * m.returns).assign(X=m.prices.iloc[:, 0] + 99), {}),
    "gross with signs": (lambda m: percent_signs(1 + m.returns), {}),
    "small percent": (lambda m: 4 * m.returns.round(2), {"periods_per_year": 252}),
    "near one": (lambda m: 1 + m.returns[:5], {}),
    "small and positive": (lambda m: m.prices / 50_000, {}),
    "jumpy": (lambda m: (m.returns.abs() + 0.001) * 100, {}),
    "jumpy and large": (lambda m: (m.returns.abs() + 0.001) * 1e6, {}),
    "large and cumulative": (lambda m: 50 * (m.prices - m.prices.mean()), {}),
    "returns as prices": (lambda m: m.returns, {"kind": "prices"}),
    "signs as prices": (lambda m: percent_signs(m.returns), {"kind": "prices"}),
    "percent as fractions": (lambda m: 100 * m.returns, {"kind": "fractions"}),
    "returns as gross": (lambda m: m.returns, {"kind": "gross"}),
    "one price": (lambda m: m.prices[:1], {}),
    "under a year": (lambda m: m.returns[:5], {"frequency": "yearly"}),
    "finer": (lambda m: m.returns, {"frequency": "weekly"}),
    "no dates": (lambda m: m.returns.to_csv(index=False), {"start": 2016}),
    "out of range": (lambda m: m.returns, {"start": 2030}),
    "no such table": (lambda m: m.returns, {"table": "Net"}),
    "no such asset": (lambda m: m.returns, {"assets": "Road"}),
    "day or month": (lambda m: dated(m.returns[:8], "01/%m/%Y"), {}),
    "wrong order": (lambda m: dated(m.returns, "%d/%m/%Y"), {"date_order": "month-first"}),
    "both orders": (
        lambda m: pd.concat([dated(m.returns[:9], "%d/%m/%Y"), dated(m.returns[9:], "%m/%d/%Y")]),
        {},
    ),
    "thousands": (lambda m: m.prices.mul(2).map("{:,.0f}".format).to_csv(sep=";"), {}),
    "one comma": (lambda m: values.planted(m.returns, "0,01").to_csv(sep=";"), {}),
    "wrong mark": (lambda m: m.returns.to_csv(sep=";"), {"decimal": "comma"}),
    "text in each asset": (lambda m: m.returns.astype(str).mask(m.returns > 0.05, "up"), {}),
    "zero in each asset": (lambda m: m.prices.mask(m.returns > 0.08, 0), {}),
    "text in a long table": (lambda m: shapes.long(values.planted(m.returns, "x1")), {}),
    "one asset": (lambda m: values.planted(m.prices, 0)[["Mines"]], {}),
    "only repeats": (lambda m: m.returns.set_axis(4 * ["A"], axis=1), {}),
}


def sensible(read):
    """Returns that some market could have had, or forecasts of them."""
    return read.size and read.abs().median().max() < 1 and read.min().min() >= -1


def ways_to_follow(message, options):
    """For each offer, the options that would take it up. One of each list must work."""
    names = list(dict.fromkeys(re.findall(r"'([^']+)'", message)))
    for leave_out, option, value in OFFER.findall(message):
        if leave_out:
            yield [options | {option: None}]
        elif value:
            yield [options | {option: value}]
        elif option == "assets":
            pool = ["Énergie", "Food", "Mines", "Rail", "X"]
            groups = (list(group) for size in (3, 2) for group in combinations(pool, size))
            yield [options | {option: group} for group in groups]
        elif option == "table":
            yield from ([options | {option: name}] for name in names)
        else:
            assert option in ("start", "end"), f"{option} is offered without a value: {message}"


def works(read, path, options, further=1):
    """Whether the options give sense, or lead on to another matter whose remedy does."""
    try:
        return sensible(read(path, **options)) or options.get("kind") == "scores"
    except DataError as error:
        offers = [way for ways in ways_to_follow(str(error), options) for way in ways]
        offers += [options | {"read": choice} for choice in CHOICE.findall(str(error))]
        fresh = [way for way in offers if way.keys() > options.keys()]
        return further > 0 and any(works(read, path, way, further - 1) for way in fresh)


@pytest.mark.parametrize("case", CASES)
def test_every_remedy_works(monthly, saved, case):
    make, options = CASES[case]
    table = make(monthly)
    path = saved(table if isinstance(table, str) else table.to_csv())
    with pytest.raises(DataError):
        read_returns(path, **options)
    for read in (read_returns,) if options else (read_returns, read_estimates):
        try:
            read(path, **options)
        except DataError as error:
            message = str(error).removeprefix(str(path))
            for choice in CHOICE.findall(message):
                assert works(read, path, {"read": choice}), (message, choice)
            message = CHOICE.sub("", message)
            assert message.count("--") == len(OFFER.findall(message)), message
            for ways in ways_to_follow(message, options):
                assert any(works(read, path, way) for way in ways), (message, ways[0])


def test_prices_beside_returns_are_named_and_no_unit_is_offered(monthly):
    table = monthly.prices[1:].assign(Rail=percent_signs(monthly.returns.Rail))
    with pytest.raises(
        DataError, match=r"'Mines' seem to hold prices, but 'Rail' returns"
    ) as error:
        read_returns(table)
    assert "--kind" not in str(error.value)
    np.testing.assert_allclose(read_returns(table, assets="Rail"), monthly.returns[["Rail"]])
