"""Which dates a walk trades on, and the strategies that take part."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from diffxi.data.panel import Panel
from diffxi.mandate.by_asset import ByAsset
from diffxi.mandate.mandate import Mandate
from diffxi.policy.policy import Policy
from diffxi.training.recipe import Recipe

MAIN = ("learned", "tuned_identity", "markowitz")
PUBLISHED_RULES = ("paper_rule", "inverse_variance", "chi_square")
PLAIN, FIXED = "plain", "fixed"
OPTIONAL = ("tuned_identity", "min_variance", *PUBLISHED_RULES, PLAIN)
RESERVED = (
    *MAIN,
    *PUBLISHED_RULES,
    PLAIN,
    FIXED,
    "equal_weight",
    "min_variance",
    "benchmark",
    "cash",
)


def references(mandate: Mandate) -> tuple[str, ...]:
    """The strategies that use no estimate and fit the mandate. The first is the one to beat."""
    if mandate.benchmark:
        return ("benchmark",)
    return ("equal_weight", "min_variance") if mandate.budget else ("cash",)


def usual_batch_size(panel: Panel) -> int:
    """Trials a step: fewer for many assets, of which those with no return yet do not count."""
    assets = int((~np.isnan(panel.returns)).any(0).sum())
    return min(max(2**17 // assets, 32), 2048)


@dataclass(frozen=True, eq=False)
class Plan:
    """The data, the untrained policy and the dates of a walk."""

    panel: Panel
    policy: Policy  # with no model yet
    recipe: Recipe
    first: int  # the first row traded
    history: int | None  # H, the rows seen on each date; None for all the earlier ones
    refit_every: int  # K
    missing: str = "auto"  # or what training leaves out: "drop-assets" or "drop-dates"
    left_out: tuple[str, ...] = ()  # of the `OPTIONAL` strategies
    fixed: Policy | None = None  # an export's, which is never refitted
    # The user's own weights: (n,) on every rebalance, or (T, n) with NaN rows where they drift.
    own_rivals: Mapping[str, np.ndarray] = field(default_factory=dict)
    sizes_batches: bool = False  # at each refit, as training on that past would
    given_xi: ByAsset | None = None  # the user's own, as one more strategy

    @property
    def strategies(self) -> list[str]:
        built_in = (*MAIN, *references(self.policy.mandate), *PUBLISHED_RULES, PLAIN)
        fixed = [FIXED] if self.fixed or self.given_xi else []
        return [*(name for name in built_in if name not in self.left_out), *fixed, *self.own_rivals]

    @property
    def rules(self) -> list[str]:
        return [name for name in PUBLISHED_RULES if name not in self.left_out]

    @property
    def stretches(self) -> list[range]:
        """The rows from one refit to the next. A refit that falls due waits for a rebalance."""
        end = len(self.panel)
        rebalances = np.r_[np.flatnonzero(self.policy.rebalances(self.panel, self.first)), end]
        due = np.r_[np.arange(self.first, end, self.refit_every), end]
        edges = np.unique(rebalances[np.searchsorted(rebalances, due)]).tolist()
        return list(map(range, edges, edges[1:]))

    def recipe_for(self, past: Panel) -> Recipe:
        size = usual_batch_size(past) if self.sizes_batches else self.recipe.batch_size
        return replace(self.recipe, batch_size=size)

    def past(self, row: int) -> Panel:
        """All that any strategy is told on that row."""
        return self.panel.past(row, self.history)
