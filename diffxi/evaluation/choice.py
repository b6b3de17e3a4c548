"""The backtest that, at each refit, follows whichever of several has the best record so far."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd
import torch

from diffxi.errors import InputError
from diffxi.evaluation.backtest import FOLLOWED, Backtest
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.walk import Stretch
from diffxi.policy.region import trade_limits
from diffxi.training.objectives import Objective

_BY_STRATEGY = ("weights", "variances", "relaxed")


def chosen_among(runs: Mapping[int, Backtest]) -> Backtest:
    """Hold the weights of the run whose Sharpe or information ratio has been the highest.

    It trades on the dates that all the runs have, and starts with the first. Every trade is booked
    afresh, so it pays for each switch.
    """
    plan, base = _shared_plan(runs)
    dates = base.returns.index[: len(plan.panel) - plan.first]
    records = {key: run.active_returns["learned"][dates].to_numpy() for key, run in runs.items()}
    wealth = {key: run.wealth["learned"][dates].to_numpy() for key, run in runs.items()}
    stretches = []
    for rows in plan.stretches:
        start, stop = rows.start - plan.first, rows.stop - plan.first
        scores = {k: _ratio(records[k][:start], wealth[k][:start]) for k in runs}
        key = max(scores, key=scores.__getitem__)
        stretch = _stretch_of(runs[key], dates[start:stop], plan)
        stretches.append(replace(stretch, refit={FOLLOWED: float(key), **stretch.refit}))
    result = Backtest.of(plan, stretches, base.doubts)
    warnings = [*result.warnings, *_of_switches(result), *_of_costs(runs, base)]
    return replace(result, warnings=warnings, notes=base.notes, settings=base.settings)


def _ratio(returns: np.ndarray, wealth: np.ndarray) -> float:
    if (wealth <= 0).any():
        return -np.inf
    return float(Objective("sharpe").score(torch.tensor(returns))) if len(returns) > 1 else 0.0


def _shared_plan(runs: Mapping[int, Backtest]) -> tuple[Plan, Backtest]:
    """The plan of the first run that starts last, cut to the dates and strategies of them all."""
    dates = reduce(pd.Index.intersection, (run.returns.index for run in runs.values()))
    if len(dates) < 2:
        raise InputError("These combinations share fewer than two dates. Give them more in common.")
    base = next(run for run in runs.values() if run.returns.index[0] == dates[0])
    plan = base.plan
    lacking = {k for k in plan.strategies for run in runs.values() if k not in run.weights}
    panel = plan.panel.past(plan.first + len(dates))
    return replace(plan, panel=panel, left_out=(*plan.left_out, *sorted(lacking))), base


def _stretch_of(run: Backtest, dates: pd.Index, plan: Plan) -> Stretch:
    """What a run held on some of its dates, laid out as the plan has its strategies."""
    first, parts = run.returns.index.get_indexer(dates[:1])[0], dict[str, Any]()
    rows, by_strategy = (
        slice(first, first + len(dates)),
        [*map(run.plan.strategies.index, plan.strategies)],
    )
    for name in (field.name for field in fields(Stretch) if field.name != "refit"):
        values = np.concatenate([getattr(stretch, name) for stretch in run.stretches])[rows]
        parts[name] = values[:, by_strategy] if name in _BY_STRATEGY else values
    refit = run.stretches[run.refits.index.searchsorted(dates[0], "right") - 1].refit
    return Stretch(**parts, refit=refit)


def _of_switches(result: Backtest) -> Iterator[str]:
    """Each run kept to its limits on trades from its own holdings, and not from another's."""
    followed, scope = result.refits[FOLLOWED], result.scope
    assert scope.rows is not None
    switches = result.returns.index.get_indexer(followed.index[followed.diff().fillna(0) != 0])
    weights, holdings = result.weights["learned"].to_numpy(), result.holdings.to_numpy()
    for term in trade_limits(result.mandate, scope):
        scopes = (replace(scope, rows=scope.rows[[row]]) for row in switches)
        breaches = map(term.gave_way, weights[switches], holdings[switches], scopes)
        if count := sum(map(bool, breaches)):
            yield (
                f"{count} of {len(switches)} switches between combinations passed the "
                f"{term.label}. They are paid for, but a desk would spread them over more dates."
            )


def _of_costs(runs: Mapping[int, Backtest], base: Backtest) -> Iterator[str]:
    def rates(run: Backtest) -> list[Any]:
        costs = run.plan.policy.costs(run.panel, slice(-2, -1))
        return [np.asarray(each).tolist() for each in vars(costs).values()]

    if any(rates(run) != rates(base) for run in runs.values()):
        row = next(key for key, run in runs.items() if run is base)
        yield f"The combinations pay different costs. The choice among them pays row {row}'s."
