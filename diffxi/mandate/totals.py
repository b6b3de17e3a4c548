"""Limits on a whole book: on its gross weight, and on its turnover."""

from __future__ import annotations

from typing import Annotated, Any

from diffxi.mandate.lazy import np
from diffxi.mandate.sizes import SizeLimit
from diffxi.mandate.term import Scope, Term
from diffxi.setting import NotNegative, Positive, fraction_below, setting


class GrossLimit(Term):
    """A limit on the long weights plus the short ones."""

    label, phrase, charge, kink = "gross limit", "a gross limit", "gross", "zero"

    max_gross: Annotated[Positive, fraction_below(50)] | None = setting(
        None, "The most that long plus short weights may sum to."
    )

    def keywords(self, scope: Scope) -> dict[str, Any]:
        return {"max_gross": self.max_gross}


class TurnoverLimit(Term):
    """A limit on what is bought plus sold at a rebalance."""

    label, phrase, charge, kink = "turnover limit", "a turnover limit", "turnover", "holding"

    max_turnover: Annotated[NotNegative, fraction_below(10)] | None = setting(
        None, "The most that is bought plus sold at a rebalance, a fraction of wealth."
    )

    def keywords(self, scope: Scope) -> dict[str, Any]:
        return {"max_turnover": self.max_turnover}

    def gave_way(self, weights: np.ndarray, holdings: Any, scope: Scope) -> str | None:
        limit = self.max_turnover or 0.0
        if holdings is None or (turnover := abs(weights - holdings).sum()) <= limit + 1e-7:
            return None
        is_searched = any(isinstance(x, SizeLimit) and x.in_force for _, x in scope.mandate)
        reason = f"since nothing less {'was found that ' * is_searched}meets the other limits"
        reason = reason if holdings.any() else "which a first purchase is exempt from"
        return f"The turnover is {turnover:.2%}, above the limit of {100 * limit:g}%, {reason}."
