"""The intervals in which each weight may lie, under limits on names and sizes."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

ROUNDING = 1e-12  # of a weight


@dataclass(frozen=True)
class SizeLimits:
    """The limits that are not convex. None of them counts or holds an asset that is `exempt`."""

    exempt: np.ndarray  # (n,)
    max_names: float = math.inf
    min_position: float = 0.0
    min_trade: float = 0.0
    frees_closing: bool = False  # whether a position of any size may be sold out


@dataclass(frozen=True)
class Pieces:
    """P intervals for each of n assets, in tables (P, n). The last is the hull of the others.

    A *choice* (n,) gives each asset's piece. One that is `undecided` has the hull.
    """

    lower: np.ndarray
    upper: np.ndarray
    counts: np.ndarray  # whether it takes up one of the names
    exists: np.ndarray  # which the hull never does, so that no move goes there
    max_names: float

    @classmethod
    def of(
        cls, limits: SizeLimits, lower: np.ndarray, upper: np.ndarray, holdings: np.ndarray
    ) -> "Pieces":
        """Each is where an interval for the position meets one for the trade, and the bounds."""
        size, step, anywhere = limits.min_position, limits.min_trade, (-math.inf, math.inf)
        held = [(size, math.inf), (-math.inf, -size)] if size else [anywhere]
        trades: list = [anywhere]
        if step:
            trades = [
                (holdings, holdings),
                (holdings + step, math.inf),
                (-math.inf, holdings - step),
            ]
        must_close = (lower == 0) & (upper == 0)
        can_close = limits.frees_closing | must_close | (abs(holdings) >= step) | (holdings == 0)
        ends = [(np.where(can_close, lower.clip(0), math.inf), upper.clip(max=0))]
        for position, trade in product(held, trades):
            least, most = np.maximum(position[0], trade[0]), np.minimum(position[1], trade[1])
            ends.append((np.maximum(least, lower), np.minimum(most, upper)))
        floors, ceilings = np.array(ends).swapaxes(0, 1)
        # A holding on its limit may have drifted past it by rounding, and can still be kept.
        exists = floors <= ceilings + ROUNDING
        exists[1:] &= (floors[1:] != 0) | (ceilings[1:] != 0)
        exists[:, limits.exempt] = (np.arange(len(ends)) == 1)[:, None]
        floors[1, limits.exempt], ceilings[1, limits.exempt] = (
            lower[limits.exempt],
            upper[limits.exempt],
        )
        counts = (np.arange(len(ends)) > 0)[:, None] & ~limits.exempt
        # Pieces that exist come first, so that the tables are short.
        order = np.argsort(~exists, 0, kind="stable")[: max(exists.sum(0).max(), 1)]
        floors, ceilings, counts, exists = (
            np.take_along_axis(each, order, 0) for each in (floors, ceilings, counts, exists)
        )
        floors, ceilings = (
            np.where(exists, floors, floors[0]),
            np.where(exists, ceilings, ceilings[0]),
        )
        ceilings, nothing = np.maximum(floors, ceilings), np.zeros((1, len(lower)), bool)
        return cls(
            np.vstack([floors, floors.min(0)]),
            np.vstack([ceilings, ceilings.max(0)]),
            np.vstack([counts, nothing]),
            np.vstack([exists, nothing]),
            limits.max_names,
        )

    @property
    def undecided(self) -> int:
        return len(self.lower) - 1

    @property
    def assets(self) -> np.ndarray:
        return np.arange(self.lower.shape[1])

    def bounds(self, choices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bounds (..., n) of some choices (..., n)."""
        return self.lower[choices, self.assets], self.upper[choices, self.assets]

    def names(self, choices: np.ndarray) -> np.ndarray:
        """How many names each choice (..., n) takes up."""
        return self.counts[choices, self.assets].sum(-1)

    def distances(self, weights: np.ndarray) -> np.ndarray:
        """From each weight (n,) to each of its pieces, (P, n)."""
        beyond = np.maximum(self.lower - weights, weights - self.upper)
        return np.where(self.exists, np.where(beyond > ROUNDING, beyond, 0), math.inf)

    def holding(self, weights: np.ndarray) -> np.ndarray | None:
        """The choice that holds these weights with the fewest names, or None if none does."""
        distances = self.distances(weights)
        choice = distances.argmin(0)
        is_within = not distances[choice, self.assets].any()
        return choice if is_within and self.names(choice) <= self.max_names else None
