"""Learn which columns hold a position's weight, its amount of money, its shares and its price."""

import re
from dataclasses import dataclass
from itertools import product

import numpy as np

from diffxi.data.reader.cells import CURRENCY, word
from diffxi.data.reader.layouts import Layout
from diffxi.data.reader.long import LongLayout
from diffxi.data.reader.request import ReadRequest, shown
from diffxi.data.reader.stages import distinct
from diffxi.data.reader.vocabulary import PORTFOLIOS, role_of
from diffxi.errors import quoted

_RELATIVE = "active|relative|diff|overweight|underweight|excess"
_OF_BENCHMARK = "bench|bmk|^bm|index"
_OF_PORTFOLIO = "^(port|fund|current|actual|account)"
# The weights and amounts that are plainly not a file's own.
_FOREIGN = {
    "holdings": f"{_RELATIVE}|{_OF_BENCHMARK}|target|model|^new|proposed|cap$|capitali|^me$",
    "rival": f"{_RELATIVE}|{_OF_BENCHMARK}",
    "benchmark": _RELATIVE,
}
_LESSER_AMOUNT = "notional|exposure|local|lokal"
_ROLES = ("weight", "amount", "shares", "price")
_MOST_FIELDS = 24  # past this, no products are looked for
_SAMPLE = 300  # rows


@dataclass
class PositionColumns:
    weight: str | None = None
    amount: str | None = None
    shares: str | None = None
    price: str | None = None
    unsaid: str | None = None  # the only column of values, whose heading does not give its unit


def one_field(layout: Layout, role: str, fields: list[str], request: ReadRequest) -> str | None:
    """The field that --read names for a role, or the only one of `fields` but for copies."""
    if chosen := request.chosen(role, [*layout.fields, "none"]):
        return None if chosen == "none" else chosen
    if len(fields) > 1 and not all(_are_copies(layout, fields[0], each) for each in fields[1:]):
        raise request.undecided(f"any of {quoted(fields)} could be the {role}", role, fields)
    return next(iter(fields), None)


def headed(layout: Layout, role: str) -> list[str]:
    return [field for field in layout.fields if role_of(field) == role]


def find_position_columns(layout: Layout, request: ReadRequest) -> PositionColumns:
    asked = {role: one_field(layout, role, [], request) for role in _ROLES}
    if asked["weight"] and not (asked["amount"] or asked["shares"] or request.kind == "amounts"):
        return PositionColumns(weight=asked["weight"])
    free = [field for field in layout.fields if field not in asked.values()]
    unknown = [field for field in free if role_of(field) is None]
    roles = {role: _own([f for f in free if role_of(f) == role], request) for role in _ROLES}
    if asked["shares"]:  # what --read names is read, whatever stands beside it
        roles["amount"] = roles["weight"] = []
    roles |= {role: [f] if f else [] for role, f in asked.items() if role in request.choices}
    if isinstance(layout, LongLayout) and not asked["shares"]:
        _apply_products(layout, roles, unknown, request)
    roles["amount"] = _unlike(roles["amount"], _LESSER_AMOUNT) or roles["amount"]
    # Only the column that is read must be certain. The others are evidence.
    by_amount = request.subject.additive or request.kind == "amounts" or not roles["weight"]
    main = "amount" if by_amount and roles["amount"] else "weight" if roles["weight"] else None
    roles = {role: each if main in (role, None) else each[:1] for role, each in roles.items()}
    found = PositionColumns(*(one_field(layout, role, roles[role], request) for role in _ROLES))
    if not (main or found.shares):
        found.unsaid = _lone_field(
            layout, [field for field in free if field != found.price], request
        )
    if isinstance(layout, LongLayout):
        _warn_of_the_rest(layout, found, request)
    return found


def _own(fields: list[str], request: ReadRequest) -> list[str]:
    fields = _unlike(fields, _FOREIGN[request.subject.name])
    if request.subject.name != "benchmark":
        return fields
    # A fund's file can stand for its index, but beside the index's weights the fund's are not it.
    indexed = [field for field in fields if re.search(_OF_BENCHMARK, word(field))]
    return indexed or _unlike(fields, _OF_PORTFOLIO) or fields


def _unlike(fields: list[str], pattern: str) -> list[str]:
    return [field for field in fields if not re.search(pattern, word(field))]


def _lone_field(layout: Layout, fields: list[str], request: ReadRequest) -> str:
    """The column of values, where none is headed as the file's own weights or amounts are."""
    portfolios = [field for field in fields if word(field) in PORTFOLIOS]
    possible = _own(portfolios, request) or [f for f in fields if role_of(f) != "other"]
    if len(possible) == 1:
        return possible[0]
    if not fields:
        raise request.refusal("it has only prices. Give a file with weights, amounts or shares.")
    possible = possible or fields
    are_small = isinstance(layout, LongLayout) and not (layout.glance(possible[0]) > 100).any()
    likely, other = ("weight", "amount") if are_small else ("amount", "weight")
    raise request.refusal(
        "no column is headed as its weights, amounts or shares are. Name one with "
        f"{request.offer(likely, *possible)}, or likewise with "
        f"{request.offer(other)} or {request.offer('shares')}."
    )


def _warn_of_the_rest(layout: LongLayout, found: PositionColumns, request: ReadRequest) -> None:
    """Name the columns that are not read, if they could change the answer."""
    taken = found.weight or found.amount or found.shares or found.unsaid
    rest = [field for field in layout.fields if field not in vars(found).values()]
    dates = 1 if layout.dates is None else len(np.unique(layout.dates))

    def are_weights(field: str) -> bool:
        adds_up = np.isclose(np.nansum(layout.glance(field)) / dates, [1, 100], rtol=0.01).any()
        return role_of(field) == "weight" or (role_of(field) in (None, "account") and bool(adds_up))

    if not request.choices and not (found.amount and request.subject.additive):
        weights = [f for f in rest if are_weights(f) and not _are_copies(layout, f, str(taken))]
        if weights:
            request.warn(
                f"took {shown(taken)}, and not {quoted(weights)}. "
                f"For that, use {request.offer('weight', weights[0])}."
            )
    if taken == found.shares:
        factors = [f for f in rest if re.search("mult|contractsize|^fx|exchangerate", word(f))]
        factors = [f for f in factors if np.nanmax(np.abs(layout.glance(f) - 1), initial=0) > 0]
        if (factors or _has_several_currencies(layout)) and "shares" not in request.choices:
            raise request.refusal(
                f"shares × price takes no account of {quoted(factors) or 'its currencies'}. Give "
                "a column of market values. If each price is that of one unit in the portfolio's "
                f"currency, use {request.offer('shares', taken)}."
            )


def _apply_products(
    layout: LongLayout, roles: dict[str, list[str]], unknown: list[str], request: ReadRequest
) -> None:
    """Narrow the fields for each role to those for which shares × price = amount."""
    if not 3 <= len(layout.fields) <= _MOST_FIELDS:
        return
    amounts = roles["amount"] if "amount" in request.choices else [*roles["amount"], *unknown]
    counts = roles["shares"] or [*unknown, *roles["amount"]]  # some brokers head them "Amount"
    prices = roles["price"] or unknown
    values = {f: np.abs(layout.glance(f)[:_SAMPLE]) for f in {*counts, *prices, *amounts}}
    products = [
        (count, price, amount)
        for count, price, amount in product(counts, prices, amounts)
        if len({count, price, amount}) == 3
        and _is_product(values[count], values[price], values[amount])
        and (roles["shares"] or roles["price"] or not (values[count] % 1 > 0).any())
    ]
    if not products:
        return
    counted, priced, valued = (list(dict.fromkeys(each)) for each in zip(*products, strict=True))
    if len(counted) == 1:
        roles["shares"], roles["price"] = counted, priced
    said = [field for field in roles["amount"] if field not in counted]
    # Shares × price is in each share's own currency, and another column may convert it.
    converts = _has_several_currencies(layout)
    roles["amount"] = [field for field in said if (field in valued) != converts] or said or valued
    taken = roles["amount"][0]
    if (
        converts
        and request.subject.additive
        and taken in valued
        and not request.choices.get("amount")
    ):
        raise request.refusal(
            f"its rows are in several currencies, and {shown(taken)} is in each row's own. Give "
            f"--prices in one currency, with {request.offer('shares', counted[0])}. If they are "
            f"all in one, use {request.offer('amount', taken)}."
        )
    passed = [f for f in _unlike(said, _LESSER_AMOUNT) if not _are_copies(layout, f, taken)]
    if passed and len(roles["amount"]) == 1:
        request.warn(
            f"by shares × price, took {shown(taken)} and not {quoted(passed)}. "
            f"For that, use {request.offer('amount', passed[0])}."
        )


def _is_product(count: np.ndarray, price: np.ndarray, amount: np.ndarray) -> bool:
    """On most rows, since options and bonds have multipliers. A column of ones proves nothing."""
    telling = (count * price * amount > 0) & (count != 1) & (price != 1)
    agree = np.isclose(count * price, amount, rtol=0.005)[telling]
    return bool(telling.any() and agree.mean() > 0.5)


def _are_copies(layout: Layout, one: str, other: str) -> bool:
    return isinstance(layout, LongLayout) and np.allclose(
        layout.glance(one), layout.glance(other), rtol=1e-6, equal_nan=True
    )


def _has_several_currencies(layout: LongLayout) -> bool:
    for position in set(layout.roles.labels) - {layout.roles.key}:
        cells = list(filter(word, distinct(layout.table.columns[position])[1]))
        if len(cells) > 1 and all(re.fullmatch(CURRENCY, cell) for cell in cells):
            return True
    return False


def half_unit(values: np.ndarray, fewest: int = 2) -> float:
    """Half of the last decimal place that the values are written to, from the `fewest` on."""
    written = values[np.isfinite(values)]
    places = (
        d for d in range(fewest, 12) if np.allclose(written, written.round(d), rtol=0, atol=1e-13)
    )
    return 0.5 * 10.0 ** -next(places, 12) + 1e-12
