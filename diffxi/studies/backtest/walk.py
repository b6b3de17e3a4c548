"""One stretch of a backtest: a refit, and the dates that trade on it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from diffxi.errors import DiffxiError
from diffxi.studies.backtest import strategies
from diffxi.studies.backtest.fixed import Fixed
from diffxi.studies.backtest.plan import Plan


@dataclass(frozen=True)
class Stretch:
    """It depends on no other stretch, so a backtest resumes by doing those that it lacks."""

    weights: np.ndarray  # (date, strategy, asset)
    caps: np.ndarray  # (date,)
    fell_back: np.ndarray  # (date,), 1 where the cap was infeasible
    candidate: str
    kappa: float
    left_out: bool


def strategy_names(fixed: Fixed | None) -> list[str]:
    return [*strategies.STRATEGIES, *[strategies.FIXED] * (fixed is not None)]


def walk(plan: Plan, rows: range, fixed: Fixed | None) -> Stretch:
    task, names = plan.task, strategy_names(fixed)
    columns = task.history.returns.columns
    weights = np.zeros((len(rows), len(names), len(columns)))
    caps, fell_back = np.zeros(len(rows)), np.zeros(len(rows))
    with dated_errors(plan, rows[0]):
        fitted = strategies.refit(task, plan.past(rows[0]))
    for position, row in enumerate(rows):
        with dated_errors(plan, row):
            past = plan.past(row)
            decision = strategies.decide(task, past, fitted, fixed)
        held = columns.get_indexer(past.returns.columns)
        weights[position][:, held] = [decision.weights[name] for name in names]
        caps[position], fell_back[position] = decision.cap, decision.fell_back
    return Stretch(weights, caps, fell_back, fitted.candidate, fitted.kappa, fitted.left_out)


@contextmanager
def dated_errors(plan: Plan, row: int) -> Iterator[None]:
    try:
        yield
    except DiffxiError as error:
        raise type(error)(f"On {plan.task.history.when(row)}: {error}") from None
