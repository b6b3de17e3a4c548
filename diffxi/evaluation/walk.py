"""Walking forward: each strategy trades from what it holds, and its weights drift in between."""

from collections import deque
from collections.abc import Generator, Mapping
from contextlib import closing
from dataclasses import dataclass, replace

import numpy as np
import torch

from diffxi.constants import RUIN
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.refits import Refit, refits
from diffxi.evaluation.strategies import Leg
from diffxi.policy import ledger
from diffxi.policy.risks import dates_at_once

# In the table of refits: the most of a date's objective that limits on names and sizes cost.
SIZE_GAP = "size_gap"


@dataclass(frozen=True)
class Stretch:
    """The D dates from one refit to the next, for S strategies. Flags are 0 or 1, to be stored."""

    weights: np.ndarray  # (D, S, n)
    variances: np.ndarray  # (D, S), as predicted at a rebalance; NaN if not optimised
    relaxed: np.ndarray  # (D, S)
    xi: np.ndarray  # (D, n), the learned strategy's; NaN off a rebalance, or if not listed
    listed: np.ndarray  # (D, n); none are, off a rebalance
    caps: np.ndarray  # (D,); NaN off a rebalance
    uninvested: np.ndarray  # (D,): the part of the budget that the listed assets could not fill
    estimates: np.ndarray  # (D, n): μ̂ as the model left it; NaN as for ξ
    risk_scales: np.ndarray  # (D,); NaN off a rebalance
    cost_aversions: np.ndarray  # (D,), likewise
    refit: dict[str, str | float | bool]


class Walk:
    """The strategies' holdings, which are all that one stretch hands on to the next."""

    def __init__(self, plan: Plan) -> None:
        self.plan, self.names, panel = plan, plan.strategies, plan.panel
        self._rebalances = plan.policy.rebalances(panel, plan.first)
        self._costs = plan.policy.costs(panel, slice(plan.first, -1))
        self._solvent = np.ones(len(self.names), bool)
        self._holdings = np.tile(opening_holdings(plan), (len(self.names), 1))
        self._opening = not self._holdings.any()

    def trade(self, rows: range, fitted: Refit) -> Stretch:
        dates, (strategies, assets) = len(rows), self._holdings.shape
        stretch = Stretch(
            weights=np.zeros((dates, strategies, assets)),
            variances=np.full((dates, strategies), np.nan),
            relaxed=np.zeros((dates, strategies)),
            xi=np.full((dates, assets), np.nan),
            listed=np.zeros((dates, assets)),
            caps=np.full(dates, np.nan),
            uninvested=np.zeros(dates),
            estimates=np.full((dates, assets), np.nan),
            risk_scales=np.full(dates, np.nan),
            cost_aversions=np.full(dates, np.nan),
            refit=dict(fitted.facts),
        )
        listed = {row: own for row in rows if (own := self._listed(row)).any()}
        upcoming, targets = deque(listed), dict[int, dict[str, np.ndarray]]()
        for date, row in enumerate(rows):
            if upcoming and row == upcoming[0]:
                leg_rows = self._next_leg(upcoming, listed)
                until, held = upcoming[0] if upcoming else rows.stop, self._holdings.any(0)
                leg = Leg(self.plan, fitted, leg_rows, until, np.asarray(held))
                fitted = replace(fitted, policy=leg.policy)
                targets = self._decided(leg, stretch, np.subtract(leg_rows, rows.start), listed)
            wanted = dict(zip(self.names, self._holdings, strict=True))
            wanted |= targets.get(row, {}) | self._passive(row, listed.get(row))
            stretch.weights[date] = [wanted[name] for name in self.names]
            stretch.weights[date, ~self._solvent] = stretch.relaxed[date, ~self._solvent] = 0
            self._hold(row, stretch.weights[date])
        return stretch

    def replay(self, rows: range, stretch: Stretch) -> None:
        """Move on over a stretch that was traded earlier."""
        for row, weights in zip(rows, stretch.weights, strict=True):
            self._hold(row, weights)

    def _listed(self, row: int) -> np.ndarray:
        """A mask (n,) of the assets that can be bought on a row. None can, off a rebalance."""
        if not self._rebalances[row]:
            return np.zeros(len(self.plan.panel.assets), bool)
        past = self.plan.past(row)
        return self.plan.policy.listed_next(past)

    def _next_leg(self, upcoming: deque[int], listed: dict[int, np.ndarray]) -> list[int]:
        """Take the rebalances up to the next that brings in an asset, or another form of Σ.

        No date's problem then depends on a later date, even through rounding.
        """
        plan, rows = self.plan, [upcoming.popleft()]

        def form(row: int) -> tuple[np.ndarray, bool]:
            needed = listed[row] | (benchmark_on(plan, row) != 0)
            return needed, plan.policy.estimators.uses_factors(plan.past(row))

        kept, as_factors = form(rows[0])
        count = int((kept | self._holdings.any(0)).sum())
        # A first purchase is free of the turnover limit, and may be put off from date to date.
        while upcoming and not self._opening and len(rows) < dates_at_once(count, as_factors):
            needed, has_factors = form(upcoming[0])
            if (needed & ~kept).any() or has_factors != as_factors:
                break
            rows.append(upcoming.popleft())
        return rows

    def _decided(
        self, leg: Leg, stretch: Stretch, dates: np.ndarray, listed: dict[int, np.ndarray]
    ) -> dict[int, dict[str, np.ndarray]]:
        """Fill in all but the weights of a leg's `dates`. Returns those, by row and strategy."""
        problems, budget = leg.problems, self.plan.policy.mandate.budget
        targets = leg.targets(dict(zip(self.names, self._holdings, strict=True)), self._opening)
        for name, own in targets.items():
            place = dates, self.names.index(name)
            stretch.variances[place], stretch.relaxed[place] = own.variances, own.relaxed
        if problems.region.sizes:
            widest = float(stretch.refit.get(SIZE_GAP, 0.0)), *targets["learned"].gaps.tolist()
            stretch.refit[SIZE_GAP] = max(widest)
        stretch.listed[dates] = is_listed = np.array([listed[row] for row in leg.rows])
        for table, values in ((stretch.xi, leg.xi), (stretch.estimates, problems.estimates)):
            table[dates] = np.where(is_listed, leg.spread_out(values), np.nan)
        stretch.caps[dates], stretch.risk_scales[dates] = problems.caps.tolist(), leg.scales
        stretch.cost_aversions[dates] = problems.cost_aversions
        if budget and (filled := problems.region.budget) is not None:
            stretch.uninvested[dates] = np.round(budget - np.array(filled.tolist()), 6)
        return {
            row: {name: own.weights[place] for name, own in targets.items()}
            for place, row in enumerate(leg.rows)
        }

    def _passive(self, row: int, listed: np.ndarray | None) -> dict[str, np.ndarray]:
        """The weights of those strategies that need no optimiser, and that trade on this row."""
        mandate, wanted = self.plan.policy.mandate, {}
        if mandate.budget and listed is not None:
            wanted["equal_weight"] = mandate.budget * listed / listed.sum()
        is_reset = self._rebalances[row] or mandate.benchmark == "dated"
        if is_reset and (benchmark := benchmark_on(self.plan, row)).any():
            wanted["benchmark"] = benchmark
        for name, own in self.plan.own_rivals.items():
            if own.ndim == 1 and self._rebalances[row]:
                wanted[name] = own
            elif own.ndim == 2 and not np.isnan(own[row]).all():
                wanted[name] = own[row]
        return wanted

    def _hold(self, row: int, weights: np.ndarray) -> None:
        held, returns = (
            torch.tensor(weights),
            torch.tensor(self.plan.panel.returns[row]).nan_to_num(),
        )
        costs = self._costs.changed(lambda x: x[row - self.plan.first] if x.ndim == 2 else x)
        net = ledger.settle(held, torch.tensor(self._holdings), returns, costs).net
        self._solvent &= net.numpy() > RUIN
        self._holdings = ledger.drift(held, returns).numpy() * self._solvent[:, None]
        self._opening = self._opening and not weights.any()


def walked(
    plan: Plan, stored: Mapping[range, Stretch], may_fork: bool = True
) -> Generator[tuple[range, Stretch], None, None]:
    """Each stretch of a plan in turn, traded unless it is one of those `stored`."""
    walk, spans = Walk(plan), plan.stretches
    wanted = [rows[0] for rows in spans if rows not in stored]
    with closing(refits(plan, wanted, may_fork)) as fitted:
        for rows in spans:
            if stretch := stored.get(rows):
                walk.replay(rows, stretch)
            yield rows, stretch or walk.trade(rows, next(fitted))


def benchmark_on(plan: Plan, row: int) -> np.ndarray:
    """The benchmark's weights (n,) as a row begins, or zeros if there is no benchmark."""
    past = plan.past(row)
    benchmark = plan.policy.benchmark(past, np.array([len(past)]))
    return np.zeros(len(past.assets)) if benchmark is None else benchmark[0]


def opening_holdings(plan: Plan) -> np.ndarray:
    """What every strategy holds (n,) before its first trade: the benchmark, or nothing."""
    return benchmark_on(plan, plan.first)
