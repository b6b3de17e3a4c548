"""Which dates a backtest trades on, and all that is known before each."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from diffxi.data.history import History
from diffxi.errors import DataError
from diffxi.learning.selection import FEWEST_TRIALS
from diffxi.learning.settings import BacktestSettings
from diffxi.learning.task import Task

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Plan:
    task: Task
    history: int  # H
    refit_every: int  # K

    @classmethod
    def of(cls, settings: BacktestSettings) -> "Plan":
        task = _within_forecasts(Task.of(settings))
        rows, per_year = len(task.history.returns), task.periods_per_year
        history = settings.history or min(round(20 * per_year) if per_year else rows, rows // 2)
        refit_every = settings.refit_every or max(round(per_year or 12), 1)
        window = task.window if task.history.forecasts is None else 0
        if history < window + FEWEST_TRIALS:
            raise DataError(
                f"A history of {history} periods must hold "
                + f"the window of {window} and " * bool(window)
                + f"{FEWEST_TRIALS} trials. Raise --history, lower --window, or give more dates."
            )
        if rows - history < 2:
            raise DataError(
                f"A history of {history} periods leaves fewer than 2 of the {rows} dates to trade "
                "on. Lower --history, or give more dates."
            )
        resolved = task.settings.model_copy(update={"history": history, "refit_every": refit_every})
        return cls(replace(task, settings=resolved), history, refit_every)

    @property
    def stretches(self) -> list[range]:
        """The rows traded on between one refit and the next."""
        rows = range(self.history, len(self.task.history.returns))
        return [
            rows[first : first + self.refit_every]
            for first in range(0, len(rows), self.refit_every)
        ]

    def past(self, row: int) -> History:
        """The last H rows before `row`, of the assets that can be bought then.

        Strategies are handed nothing else, so none can look ahead. An asset can be bought once
        it has a window's worth of returns, for as long as its latest return is present.
        """
        whole = self.task.history
        rows = slice(row - self.history, row)
        present = whole.returns.iloc[rows].notna().to_numpy()
        listed = present[-1] & (present.sum(0) >= max(min(self.task.window, self.history), 3))
        upcoming = None if whole.forecasts is None else whole.forecasts.iloc[row]
        if upcoming is not None:
            listed = listed & upcoming.notna().to_numpy()
        if not listed.any():
            raise DataError(
                "No asset has both an estimate and enough past returns. Fill that gap, or keep "
                "to one side of it with --start or --end."
            )
        return replace(whole, upcoming=upcoming).part(rows, listed)


def _within_forecasts(task: Task) -> Task:
    history = task.history
    if history.forecasts is None:
        return task
    first, last = np.flatnonzero(history.forecasts.notna().any(axis=1))[[0, -1]]
    if last - first + 1 < len(history.returns):
        logger.warning(
            "Only %s to %s have forecasts, so the backtest keeps to those dates.",
            history.when(first),
            history.when(last),
        )
    return replace(task, history=history.part(slice(first, last + 1), slice(None)))
