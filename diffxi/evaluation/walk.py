"""Walking forward: each strategy trades from what it holds, and its weights drift in between."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from diffxi.constants import RUIN
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.strategies import Rebalance, Refit
from diffxi.policy import ledger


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
            refit=fitted.facts,
        )
        for date, row in enumerate(rows):
            fitted = self._decide(row, fitted, stretch, date)
            stretch.weights[date, ~self._solvent] = stretch.relaxed[date, ~self._solvent] = 0
            self._hold(row, stretch.weights[date])
        return stretch

    def replay(self, rows: range, stretch: Stretch) -> None:
        """Move on over a stretch that was traded earlier."""
        for row, weights in zip(rows, stretch.weights, strict=True):
            self._hold(row, weights)

    def _decide(self, row: int, fitted: Refit, stretch: Stretch, date: int) -> Refit:
        """Fill in one date. Whatever a strategy does not set, it goes on holding.

        Returns the fit as it will stand at the next rebalance, with a longer record of its risk.
        """
        plan, policy, past = self.plan, fitted.policy, self.plan.past(row)
        wanted = dict(zip(self.names, self._holdings, strict=True))
        upcoming = np.array([len(past)])
        listed = policy.listed(past, upcoming)
        if self._rebalances[row] and listed.any():
            rebalance = Rebalance(plan, fitted, past, dict(wanted), self._opening)
            for name, target in rebalance.targets.items():
                place = date, self.names.index(name)
                wanted[name], stretch.variances[place] = target.weights, target.variance
                stretch.relaxed[place] = target.relaxed
            budget = policy.mandate.budget
            if budget and "equal_weight" in wanted:
                wanted["equal_weight"] = budget * listed[0] / listed.sum()
            if budget and (filled := rebalance.problems.region.budget) is not None:
                stretch.uninvested[date] = round(budget - float(filled[0]), 6)
            problems = rebalance.problems
            for table, values in (
                (stretch.xi, rebalance.xi),
                (stretch.estimates, problems.estimates),
            ):
                table[date] = np.where(listed[0], rebalance.spread_out(values), np.nan)
            stretch.risk_scales[date] = problems.risk_scale
            stretch.cost_aversions[date] = problems.cost_aversion
            until = row + 1 + np.r_[self._rebalances[row + 1 :], True].argmax()
            later = policy.after(problems, rebalance.xi, plan.panel, slice(row, until))
            fitted = replace(fitted, policy=later)
            stretch.listed[date], stretch.caps[date] = listed[0], rebalance.cap
        benchmark = policy.benchmark(past, upcoming)
        is_reset = self._rebalances[row] or policy.mandate.benchmark == "dated"
        if benchmark is not None and benchmark.any() and is_reset:
            wanted["benchmark"] = benchmark[0]
        for name, own in plan.own_rivals.items():
            if own.ndim == 1 and self._rebalances[row]:
                wanted[name] = own
            elif own.ndim == 2 and not np.isnan(own[row]).all():
                wanted[name] = own[row]
        stretch.weights[date] = [wanted[name] for name in self.names]
        return fitted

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


def opening_holdings(plan: Plan) -> np.ndarray:
    """What every strategy holds (n,) before its first trade: the benchmark, or nothing."""
    past = plan.past(plan.first)
    benchmark = plan.policy.benchmark(past, np.array([len(past)]))
    return np.zeros(len(past.assets)) if benchmark is None else benchmark[0]
