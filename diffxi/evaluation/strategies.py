"""From the past and the holdings to each optimised strategy's weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffxi.data import averages
from diffxi.errors import DataError, quoted
from diffxi.evaluation.plan import FIXED, PLAIN, Plan
from diffxi.evaluation.refits import Refit
from diffxi.mandate.by_asset import ByAsset
from diffxi.models import rules
from diffxi.policy.problems import Problems


@dataclass(frozen=True)
class Targets:
    """What one strategy wants to hold at each of R rebalances."""

    weights: np.ndarray  # (R, n), over all of the panel's assets
    variances: np.ndarray  # (R,): of its active weights, as each date's Σ has it
    relaxed: np.ndarray  # (R,)
    gaps: np.ndarray  # (R,): the most of the objective that limits on names and sizes cost


class Leg:
    """Consecutive rebalances over one list of assets, which the kernels walk in one go.

    Attributes:
        problems: With the model's terms and each date's risk scale.
        xi: The learned ξ (R, n).
        policy: As it stands once the leg is over, with a longer record of its risk.
    """

    def __init__(
        self, plan: Plan, fitted: Refit, rows: Sequence[int], until: int, held: np.ndarray
    ) -> None:
        """The last of the rebalances on `rows` is held `until` a row. `held` is a mask (n,)."""
        self._plan, self._fitted, self.rows, self._until = plan, fitted, rows, until
        self._pasts = [plan.past(row) for row in rows]
        self._held = held | fitted.policy.held(plan.panel)
        self._as_given, problems, self.xi = fitted.policy.in_turn(self._pasts, self._held)
        self.scales, self.policy = fitted.policy.after(problems, self.xi, plan.panel, rows, until)
        self.problems = problems.scaled(problems.engine.tensor(self.scales))

    def targets(self, holdings: Mapping[str, np.ndarray], opening: bool) -> dict[str, Targets]:
        """Those of each optimised strategy that has `holdings` (n,) as the leg begins."""
        plan, problems, nothing = self._plan, self.problems, 0 * self.xi
        walk = partial(self._walked, holdings=holdings, opening=opening)
        found = walk(problems, {name: xi for name, xi in self._xis().items() if name in holdings})
        if PLAIN not in plan.left_out:
            found |= walk(self._as_given.with_terms(aversion=1.0), {PLAIN: nothing})
        if "min_variance" in holdings:
            (least,) = walk(problems.least_risky(), {"min_variance": nothing}).values()
            is_over = least.variances > problems.caps.cpu().numpy() * (1 + 1e-9)
            found["min_variance"] = replace(least, relaxed=least.relaxed | is_over)
        if plan.fixed:
            _, own, xi = plan.fixed.in_turn(self._pasts, self._held)
            found |= walk(own.scaled(own.engine.tensor(self.scales)), {FIXED: xi})
        return found

    def _xis(self) -> dict[str, Tensor]:
        """The ξ (R, n) of each strategy that shares the learned one's other terms."""
        plan, fitted, problems = self._plan, self._fitted, self.problems
        window = fitted.policy.estimators.window
        by_rule = {name: partial(rule, window=window) for name, rule in rules.RULES.items()}
        by_rule["inverse_variance"] = partial(
            rules.inverse_variance_xi, kappa=fitted.inverse_variance_kappa
        )
        return {
            "learned": self.xi,
            "tuned_identity": fitted.kappa**2 * problems.uncertain.to(self.xi),
            **{name: problems.by_rule(by_rule[name]) for name in ("markowitz", *plan.rules)},
            **({FIXED: self._given_xi(plan.given_xi)} if plan.given_xi else {}),
        }

    def _given_xi(self, given: ByAsset) -> Tensor:
        problems, rows = self.problems, self._plan.panel.as_read(np.array(self.rows))
        xi = problems.engine.tensor(given.on(problems.assets, rows)).expand_as(self.xi)
        for date, lacking in zip(
            problems.dates, (xi.isnan() & problems.uncertain).tolist(), strict=True
        ):
            if any(lacking):
                raise DataError(
                    f"--xi has no ξ for {quoted(compress(problems.assets, lacking))} on {date}, "
                    "when they can be bought. Fill that in: 0 is full trust."
                )
        return xi.where(problems.uncertain, 0)

    def _walked(
        self,
        problems: Problems,
        xis: dict[str, Tensor],
        holdings: Mapping[str, np.ndarray],
        opening: bool,
    ) -> dict[str, Targets]:
        panel, tensor, first = self._plan.panel, problems.engine.tensor, self.rows[0]
        columns = panel.columns(problems.assets)
        returns = panel.returns[first : self._until, columns]
        growth = tensor(averages.compounded(returns, np.subtract(self.rows, first)))
        held = tensor([holdings[name][None, columns] for name in xis])
        course = torch.stack([*xis.values()]), held, growth, opening
        if problems.region.sizes:
            dates: Any = [(x.weights, x.relaxed, x.gaps) for x in problems.sized().in_turn(*course)]
            weights, relaxed, gaps = (torch.cat(each, 1) for each in zip(*dates, strict=True))
        else:
            weights, relaxed = problems.walk(*course)
            gaps = torch.zeros_like(weights[..., 0])
        variances = problems.risks.variance(problems.active(weights))
        parts = (
            self.spread_out(weights, problems),
            *(x.cpu().numpy() for x in (variances, relaxed, gaps)),
        )
        return {name: Targets(*own) for name, *own in zip(xis, *parts, strict=True)}

    def spread_out(self, values: Tensor, problems: Problems | None = None) -> np.ndarray:
        """Values (..., n) of the problems' assets, over all of the panel's."""
        panel = self._plan.panel
        whole = np.zeros((*values.shape[:-1], len(panel.assets)))
        whole[..., panel.columns((problems or self.problems).assets)] = values.cpu().numpy()
        return whole
