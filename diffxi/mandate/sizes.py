"""Limits on the number of names and on the least sizes. Training learns without them."""

from __future__ import annotations

from typing import Annotated, Any

from diffxi.errors import quoted
from diffxi.mandate.lazy import np
from diffxi.mandate.term import Scope, Term
from diffxi.setting import Count, Positive, fraction_below, setting

Size = Annotated[Positive, fraction_below(1)]


class SizeLimit(Term):
    """A limit that is not convex. Its one setting is its keyword, which a search takes."""

    in_paper = True

    def keywords(self, scope: Scope) -> dict[str, Any]:
        return dict(vars(self))


class NameLimit(SizeLimit):
    label, phrase = "name limit", "a limit on names"

    max_names: Count | None = setting(None, "The most assets that are held, cash aside.")


class LeastPosition(SizeLimit):
    label, phrase = "min position", "a minimum position"

    min_position: Size | None = setting(
        None, "The least size of a position, long or short, as a fraction: 0.005 is 0.5%."
    )


class LeastTrade(SizeLimit):
    label, phrase = "min trade", "a minimum trade"

    min_trade: Size | None = setting(None, "The least size of a trade, a fraction of wealth.")

    def gave_way(self, weights: np.ndarray, holdings: Any, scope: Scope) -> str | None:
        if holdings is None:
            return None
        traded, least = abs(weights - holdings), self.min_trade or 0.0
        if not (small := (traded > 1e-9) & (traded < least - 1e-9) & ~scope.is_cash).any():
            return None
        return (
            f"The trades in {quoted(np.array(scope.assets)[small])} are below the minimum of "
            f"{100 * least:g}%, since positions that small had to be closed."
        )


SIZE_KEYWORDS = tuple(name for term in SizeLimit.__subclasses__() for name in term.model_fields)
