"""A limit on each trade, as a share of the asset's daily volume."""

from __future__ import annotations

from typing import Annotated, Any

from diffxi.errors import quoted
from diffxi.mandate.costs import MarketImpact
from diffxi.mandate.lazy import np
from diffxi.mandate.term import MAX_TRADE, Scope, Term
from diffxi.setting import Positive, fraction_below, setting


class ParticipationLimit(Term):
    """A limit on the share of a day's volume that the fund trades in any asset but cash."""

    label, phrase = "participation limit", "a participation limit"
    needs = {"max_participation": "fund_size"}

    max_participation: Annotated[Positive, fraction_below(1, or_at=True)] | None = setting(
        None,
        "The largest trade in an asset, as a fraction of its daily volume: 0.1 is 10%. It needs "
        "--fund-size and --volumes.",
    )

    def keywords(self, scope: Scope) -> dict[str, Any]:
        days = scope.mandate.term(MarketImpact).days_of_volume(scope)
        with np.errstate(divide="ignore"):
            return {MAX_TRADE: self.max_participation / days}

    def gave_way(self, weights: np.ndarray, holdings: Any, scope: Scope) -> str | None:
        if holdings is None:
            return None
        days = scope.mandate.term(MarketImpact).days_of_volume(scope).reshape(-1)
        traded, limit = abs(weights - holdings), self.max_participation or 0.0
        if not (beyond := (traded - 1e-8) * days > limit).any():
            return None
        reason = "since smaller trades do not meet the other limits"
        if not (weights * beyond).any():
            reason = "since they must be sold out"
        return (
            f"The trades in {quoted(np.array(scope.assets)[beyond])} are up to "
            f"{(traded * days).max():.1%} of a day's volume, above the participation limit of "
            f"{100 * limit:g}%, {reason}."
        )
