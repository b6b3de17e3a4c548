"""Today's holdings."""

import logging
from dataclasses import replace
from typing import Any

import pandas as pd

from diffxi.api.allocate.period import moment_of, require_recent
from diffxi.api.settings import AllocationSettings
from diffxi.data import Holdings, read_holdings, read_prices
from diffxi.data.desk.holdings import held_names
from diffxi.data.matching import Timeline, unknown_names
from diffxi.data.warnings import refuse_unless, warn
from diffxi.errors import DataError, InputError, quoted
from diffxi.mandate.mandate import Mandate
from diffxi.mandate.term import Scope
from diffxi.policy.allocation import Book
from diffxi.policy.problems import Problems
from diffxi.policy.region import trade_limits

logger = logging.getLogger(__name__)

_MOST_UNLISTED_CASH = 0.25  # of the wealth, that a list of weights is believed to leave out
_MOST_CLOSED = 0.25  # of the book, that names leave at once. A single name may be twice that


def read_book(
    settings: AllocationSettings, problem: Problems, earlier: list[str], timeline: Timeline
) -> Book | None:
    """The holdings, of the problem's assets or of the `earlier` ones that training knew."""
    holdings, mandate, assets = settings.holdings, problem.mandate, problem.assets
    if holdings is None and settings.prices is not None:
        holdings = {}  # a first purchase
    if holdings is None:
        if trade_limits(mandate, Scope(mandate, assets)) or mandate.market_impact.in_force:
            warn(
                "No --holdings were given, so the weights take no account of costs or of any "
                "limit on trades."
            )
        elif mandate.cost_aversion:
            logger.info("No --holdings were given, so no trade's cost is weighed.")
        return None
    parsed = _read(settings, holdings, [*assets, *earlier], timeline)
    value, confirmed = settings.portfolio_value, settings.confirm
    weights, value = parsed.values, value or parsed.total
    if mandate.cash in weights and not mandate.holds_cash:
        weights = weights.drop(mandate.cash)  # it is collateral
    if parsed.cash and parsed.cash not in assets:
        weights = _with_money_placed(weights, parsed.cash, mandate)
    elif mandate.budget is not None and (lacking := abs(weights.sum() - mandate.budget)) > 0.05:
        fault = (
            f"The holdings sum to {weights.sum():.1%} of wealth, and the new weights to "
            f"{100 * mandate.budget:g}%, so the difference would be traded against cash. Check "
            "that the list is whole, and give any cash a row called Cash."
        )
        may_be_cut_short = isinstance(holdings, str) and weights.any()
        is_likely_cash = lacking < _MOST_UNLISTED_CASH or not may_be_cut_short
        refuse_unless(confirmed, "universe", fault, is_explained=is_likely_cash)
    weights = weights[weights.fillna(0) != 0]
    if 0 < len(unknown_names(weights.index, [*assets, *earlier], "the holdings")) == len(weights):
        raise DataError(
            f"The holdings are {quoted(weights.index)}, and none is among the assets "
            f"{quoted(assets)}. Name each holding as the returns do."
        )
    gone = weights.drop(assets, errors="ignore")
    if len(gone):
        fault = (
            f"With no return or no forecast, {quoted(gone.index)} cannot be held next period, so "
            f"the position is closed: {gone.abs().sum():.2%} of wealth."
        )
        share = gone.abs().sum() / weights.abs().sum()
        is_small = share <= _MOST_CLOSED * (2 if len(gone) == 1 else 1)
        refuse_unless(confirmed, "universe", fault, is_explained=is_small)
    if value and (size := mandate.market_impact.fund_size) and not 2 / 3 < value / size < 3 / 2:
        fault = (
            f"The portfolio is worth {value:,.0f}, and market impact is that of a fund of "
            f"{size:,.0f}. Give today's with --fund-size {value:.0f}."
        )
        refuse_unless(confirmed, "scale", fault)
    if unpriced := mandate.covering(list(gone.index))[1]:  # a list may drop a name that has left
        warn(f"{quoted(unpriced)} have no cost, so the highest of the others is used.")
    book = Book(weights, value)
    if not (asked := settings.given("prices", "lot_size")):
        return book
    if parsed.prices is None:
        raise InputError("--lot-size needs the price of each share. Give --prices.")
    if value is None:
        raise InputError(
            f"{asked} needs the portfolio's value, and the holdings are weights. Give "
            "--portfolio-value."
        )
    placed = weights.get(mandate.cash, 0.0) - parsed.values.get(mandate.cash, 0.0)
    return replace(
        book, prices=parsed.prices, lot_size=settings.lot_size or 1, placed=max(placed, 0)
    )


def _read(
    settings: AllocationSettings, source: Any, known: list[str], timeline: Timeline
) -> Holdings:
    source = {"Cash": 1.0} if hasattr(source, "keys") and not len(source) else source
    formats, prices = settings.formats(known), None
    formats["end"] = moment_of(settings.as_of)
    if settings.prices is not None:  # which may list a whole market
        priced: dict[str, Any] = dict(formats, known=[*known, *held_names(source, **formats)])
        prices = read_prices(settings.prices, **priced)
        require_recent("prices", prices.attrs.get("date"), timeline, settings.confirm)
    parsed = read_holdings(source, prices=prices, value=settings.portfolio_value, **formats)
    require_recent("holdings", parsed.date, timeline, settings.confirm)
    return parsed


def _with_money_placed(weights: pd.Series, row: str, mandate: Mandate) -> pd.Series:
    """Money is a position only beside others, and if the mandate has an asset for it."""
    invested = weights.drop(row, errors="ignore")
    if not (mandate.holds_cash and invested.any()):
        return invested
    return weights.rename({row: mandate.cash}).groupby(level=0, sort=False).sum()
