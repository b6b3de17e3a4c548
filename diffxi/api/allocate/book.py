"""Today's holdings."""

import logging
from dataclasses import replace

import pandas as pd

from diffxi.api.settings import AllocationSettings
from diffxi.data import read_holdings, read_prices
from diffxi.data.matching import unknown_names
from diffxi.data.warnings import warn
from diffxi.errors import DataError, InputError, quoted
from diffxi.mandate.mandate import Mandate
from diffxi.policy.allocation import Book
from diffxi.policy.problems import Problems

logger = logging.getLogger(__name__)


def read_book(settings: AllocationSettings, problem: Problems, earlier: list[str]) -> Book | None:
    """The holdings, of the problem's assets or of the `earlier` ones that training knew."""
    holdings, mandate, assets = settings.holdings, problem.mandate, problem.assets
    if holdings is None and settings.prices is not None:
        holdings = {}  # a first purchase
    if holdings is None:
        if problem.region.trade_limits or mandate.market_impact.in_force:
            warn(
                "No --holdings were given, so the weights take no account of costs or of any "
                "limit on trades."
            )
        elif mandate.cost_aversion:
            logger.info("No --holdings were given, so no trade's cost is weighed.")
        return None
    is_empty = hasattr(holdings, "keys") and not len(holdings)
    formats = settings.formats(dict.fromkeys([*assets, *earlier]))
    prices = None if settings.prices is None else read_prices(settings.prices, **formats)
    value = settings.portfolio_value
    parsed = read_holdings(
        {"Cash": 1.0} if is_empty else holdings, prices=prices, value=value, **formats
    )
    weights, value = parsed.values, value or parsed.total
    if mandate.cash in weights and not mandate.holds_cash:
        weights = weights.drop(mandate.cash)  # it is collateral
    if parsed.cash and parsed.cash not in assets:
        weights = _with_money_placed(weights, parsed.cash, mandate)
    elif mandate.budget is not None and abs(weights.sum() - mandate.budget) > 0.05:
        warn(
            f"The holdings sum to {weights.sum():.1%} of wealth, and the new weights to "
            f"{100 * mandate.budget:g}%. The difference is traded against cash."
        )
    weights = weights[weights.fillna(0) != 0]
    if 0 < len(unknown_names(weights.index, [*assets, *earlier], "the holdings")) == len(weights):
        raise DataError(
            f"The holdings are {quoted(weights.index)}, and none is among the assets "
            f"{quoted(assets)}. Name each holding as the returns do."
        )
    gone = weights.drop(assets, errors="ignore")
    if len(gone):
        warn(
            f"{quoted(gone.index)} cannot be held next period, so the position is closed: "
            f"{gone.abs().sum():.2%} of wealth."
        )
    if value and (size := mandate.market_impact.fund_size) and not 2 / 3 < value / size < 3 / 2:
        warn(
            f"The portfolio is worth {value:,.0f}, and market impact is that of a fund of "
            f"{size:,.0f}. Give today's --fund-size."
        )
    if lacking := mandate.covering(list(gone.index))[1]:  # a list may drop a name that has left
        warn(f"{quoted(lacking)} have no cost, so the highest of the others is used.")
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


def _with_money_placed(weights: pd.Series, row: str, mandate: Mandate) -> pd.Series:
    """Money is a position only beside others, and if the mandate has an asset for it."""
    invested = weights.drop(row, errors="ignore")
    if not (mandate.holds_cash and invested.any()):
        return invested
    return weights.rename({row: mandate.cash}).groupby(level=0, sort=False).sum()
