"""Today's holdings."""

import logging
from dataclasses import replace

import pandas as pd

from diffxi.api.allocate.mandate import unknown_names
from diffxi.api.allocate.settings import AllocationSettings
from diffxi.data import read_holdings
from diffxi.errors import DataError, quoted
from diffxi.policy.allocation import Book
from diffxi.policy.mandate import Mandate

logger = logging.getLogger(__name__)


def read_book(
    settings: AllocationSettings, mandate: Mandate, assets: list[str], earlier: list[str]
) -> Book | None:
    """The holdings. `assets` can be held next period, and `earlier` were known to training."""
    if settings.holdings is None:
        if mandate.links_dates:
            logger.warning(
                "No --holdings were given, so the weights take no account of costs or of any "
                "turnover limit."
            )
        return None
    is_empty = hasattr(settings.holdings, "keys") and not len(settings.holdings)
    parsed = read_holdings({"Cash": 1.0} if is_empty else settings.holdings, **settings.formats)
    weights, value = parsed.values, settings.portfolio_value or parsed.total
    if parsed.total and value:
        weights = weights * (parsed.total / value)
    if mandate.cash in weights and not mandate.holds_cash:
        weights = weights.drop(mandate.cash)  # it is collateral
    if parsed.cash and parsed.cash not in assets:
        weights = _with_money_placed(weights, parsed.cash, mandate)
    elif mandate.budget is not None and abs(weights.sum() - mandate.budget) > 0.05:
        logger.warning(
            "The holdings sum to %.1f%% of wealth, and the new weights to %g%%. The difference "
            "is traded against cash.",
            100 * weights.sum(),
            100 * mandate.budget,
        )
    weights = weights[weights.fillna(0) != 0]
    if 0 < len(unknown_names(weights.index, [*assets, *earlier], "the holdings")) == len(weights):
        raise DataError(
            f"The holdings are {quoted(weights.index)}, and none is among the assets "
            f"{quoted(assets)}. Name each holding as the returns do."
        )
    gone = weights.drop(assets, errors="ignore")
    if len(gone):
        logger.warning(
            "%s cannot be held next period, so the position is closed: %.2f%% of wealth.",
            quoted(gone.index),
            100 * gone.abs().sum(),
        )
    return Book(weights, _rates(mandate, list(gone.index)), value)


def _with_money_placed(weights: pd.Series, row: str, mandate: Mandate) -> pd.Series:
    """Money is a position only beside others, and if the mandate has an asset for it."""
    invested = weights.drop(row, errors="ignore")
    if not (mandate.holds_cash and invested.any()):
        return invested
    return weights.rename({row: mandate.cash}).groupby(level=0, sort=False).sum()


def _rates(mandate: Mandate, names: list[str]) -> pd.Series:
    """The cost of closing each name. A list of costs may have dropped one that has left."""
    costs = mandate.costs
    named = dict(costs.named)
    if costs.flat is None and (lacking := [name for name in names if name not in named]):
        costs = replace(costs, flat=max(named.values()))
        logger.warning("%s have no cost, so the highest of the others is used.", quoted(lacking))
    return pd.Series(replace(mandate, costs=costs).cost_rates(names), names)
