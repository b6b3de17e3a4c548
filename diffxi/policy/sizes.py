"""Limits on names and sizes, which reach the layer as the bounds that a search has chosen."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from diffxi.mandate.term import MAX_TRADE
from diffxi.policy.region import Region
from diffxi.policy.trade_bounds import Keywords
from diffxi.problem import Solution
from diffxi.solvers.discrete.pieces import Pieces, SizeLimits
from diffxi.solvers.discrete.rounding import Bounds, rounded

CAP_NOT_FOUND = (
    "No portfolio was found that meets the risk cap together with the limits on names and sizes. "
    "Raise the cap, or loosen --max-names, --min-position or --min-trade."
)


@dataclass(frozen=True)
class Sizes:
    """The limits of a problem of one row. Each mask is (n,)."""

    limits: SizeLimits
    may_close: np.ndarray  # the mandate's own bounds allow a weight of 0
    passive: np.ndarray  # held only to match the benchmark, and so the first to go
    outermost: Bounds | None  # the mandate's own bounds, if limits on trades draw them in

    @classmethod
    def of(cls, region: Region, listed: np.ndarray, is_cash: np.ndarray) -> "Sizes":
        lower, upper = (end[0].cpu().double().numpy() for end in (region.lower, region.upper))
        may_close = (lower <= 0) & (upper >= 0)
        outermost = (lower, upper) if MAX_TRADE in region.terms else None
        return cls(SizeLimits(is_cash, **region.sizes), may_close, ~listed[0], outermost)

    def solved(
        self, solve: Callable[..., Solution], convex: Solution, keywords: Keywords
    ) -> tuple[Solution, Keywords, Tensor]:
        """The solution that meets them, its keywords, and how far its objective falls short.

        `convex` is what the layer, `solve`, gave for the `keywords`.
        """
        found = rounded(convex, self.limits, self.may_close, self.passive, self.outermost)
        lower, upper, gaps = (torch.from_numpy(each).to(convex.weights) for each in found)
        lower, upper = lower.view_as(convex.weights), upper.view_as(convex.weights)
        bounded = keywords | {"min_weight": lower, "max_weight": upper}
        solution = solve(**bounded)
        # A cone solver leaves dust where a weight is fixed, which would count as a name.
        exact = replace(solution, weights=solution.weights.clamp(lower, upper))
        return exact, bounded, gaps.view(convex.weights.shape[:-1])

    def around(self, weights: Tensor, holdings: Tensor, keywords: Keywords) -> Keywords:
        """The keywords with the bounds under which a search once found these weights."""
        x, held, lower, upper = (
            each.reshape(-1).numpy()
            for each in (weights, holdings, keywords["min_weight"], keywords["max_weight"])
        )
        # A limit on trades may have given way, so the bounds reach to the weights.
        lower, upper = np.minimum(lower, x), np.maximum(upper, x)
        pieces = Pieces.of(replace(self.limits, frees_closing=True), lower, upper, held)
        lower, upper = pieces.bounds(pieces.distances(x).argmin(0))
        lower, upper = (torch.tensor(np.where(self.passive, x, end)) for end in (lower, upper))
        return keywords | {"min_weight": lower, "max_weight": upper}

    def breaches(self, weights: np.ndarray, holdings: np.ndarray, slack: float) -> Iterator[str]:
        """Each limit that some weights (n,) break by more than `slack`, in words."""
        limits, counted = self.limits, ~self.limits.exempt
        if (names := (abs(weights[counted]) > slack).sum()) > limits.max_names:
            yield f"{names} names are held, above the limit of {limits.max_names:g}"
        for noun, sizes, least in (
            ("position", abs(weights), limits.min_position),
            ("trade", abs(weights - holdings) * (abs(weights) > slack), limits.min_trade),
        ):
            if (small := counted & (sizes > slack) & (sizes < least - slack)).any():
                yield f"a {noun} is {sizes[small].min():.4%}, below its limit of {least:.4%}"
