"""An export, held fixed through a backtest."""

from dataclasses import dataclass, replace

import pandas as pd

from diffxi import labels
from diffxi.learned import LearnedXi
from diffxi.learned.files import opened
from diffxi.learned.model import UNSTORED
from diffxi.learning.task import Task
from diffxi.studies.backtest.plan import Plan


@dataclass(frozen=True)
class Fixed:
    learned: LearnedXi
    task: Task  # the backtest's, held also to the export's own bounds and constraints

    @classmethod
    def of(cls, source: object, task: Task) -> "Fixed":
        learned = opened(source)
        if task.mandate.custom is None:
            learned.require_constraints()
        learned.require_period(task.periods_per_year)
        # Assets that its training left out may be in the data. It never holds them.
        named = [asset for asset in task.history.assets if asset not in learned.left_out]
        labels.positions(named, learned.assets, "the returns")
        mandate = task.mandate.within(learned.mandate)
        backend = "cvxpylayers" if mandate.needs_cvxpy else task.backend
        return cls(learned, replace(task, mandate=mandate, backend=backend))

    def warnings(self, plan: Plan) -> list[str]:
        origin, history = self.learned.origin, plan.task.history
        found = [caveat for caveat in self.learned.caveats if caveat != UNSTORED]
        if self.learned.lacks_constraints:
            found.append(
                "The fixed Ξ was trained under Python constraints that its file could not hold. "
                "It is held to this backtest's constraints in their place."
            )
        dates = history.returns.index[plan.history :]
        if origin.last_date is None or not history.dated:
            found.append(
                "The fixed Ξ or these returns have no dates, so it may have been trained on the "
                "very periods that it is tested on. If so, its result is in-sample, and flatters."
            )
        elif seen := int((dates <= pd.Timestamp(origin.last_date)).sum()):
            found.append(
                f"The fixed Ξ was trained on dates up to {origin.last_date}, so {seen} of the "
                f"{len(dates)} dates tested are in-sample for it, and its result flatters. "
                "Train it with an earlier --end."
            )
        window = plan.task.window if history.forecasts is None else None
        if origin.estimates and origin.window != window:
            found.append(
                f"The fixed Ξ was trained on {_estimates(origin.window)}, and is used here on "
                f"{_estimates(window)}, whose errors differ."
            )
        return found


def _estimates(window: int | None) -> str:
    return f"means of {window} periods" if window else "forecasts"
