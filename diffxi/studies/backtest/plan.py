"""Which dates a backtest trades on, and all that is known before each."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from diffxi.data.history import History
from diffxi.errors import DataError
from diffxi.learning.selection import FEWEST_TRIALS
from diffxi.learning.settings import BacktestSettings
from diffxi.learning.task import Task

logger = logging.getLogger(__name__)

FEWEST_FOR_SIGMA = 24  # returns that an asset needs when forecasts replace the window


@dataclass(frozen=True)
class Plan:
    task: Task
    history: int  # H
    refit_every: int  # K

    @classmethod
    def of(cls, settings: BacktestSettings) -> "Plan":
        task = _on_tradable_dates(Task.of(settings))
        rows, per_year = len(task.history.returns), task.periods_per_year
        history = settings.history or min(round(20 * per_year) if per_year else rows, rows // 2)
        refit_every = settings.refit_every or max(round(per_year or 12), 1)
        window = task.warm_up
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

    @cached_property
    def listed(self) -> np.ndarray:
        """Whether each asset can be bought on each row. Row t depends on earlier returns only.

        It can once it has enough returns for an estimate of μ and Σ, while its latest is present.
        """
        history = self.task.history
        present = history.returns.notna().shift(1, fill_value=False)
        enough = max(self.task.warm_up or min(FEWEST_FOR_SIGMA, self.history // 2), 3)
        listed = present & (present.rolling(self.history, min_periods=0).sum() >= enough)
        return (
            listed if history.forecasts is None else listed & history.forecasts.notna()
        ).to_numpy()

    def past(self, row: int) -> History:
        """The last H rows before `row`, of the assets listed then. Strategies get nothing else."""
        whole = self.task.history
        if not self.listed[row].any():
            raise DataError(
                "No asset has both an estimate for this date and enough past returns. Fill that "
                "gap, or keep to one side of it with --start or --end."
            )
        upcoming = None if whole.forecasts is None else whole.forecasts.iloc[row]
        return replace(whole, upcoming=upcoming).part(
            slice(row - self.history, row), self.listed[row]
        )


def _on_tradable_dates(task: Task) -> Task:
    """Without the dates on which nothing traded, such as holidays, or beyond the forecasts."""
    history = task.history
    kept = history.returns.notna().any(axis=1).to_numpy()
    if not kept.all():
        first = history.when(int(kept.argmin()))
        logger.warning(
            "%d dates have no return at all and are passed over, from %s.", (~kept).sum(), first
        )
    if history.forecasts is not None:
        forecast = history.forecasts.notna().any(axis=1)
        covered = (forecast.cummax() & forecast[::-1].cummax()[::-1]).to_numpy()
        if not covered.all():
            span = (history.when(row) for row in np.flatnonzero(covered)[[0, -1]])
            logger.warning("Only %s to %s have forecasts, so the backtest keeps to those.", *span)
        kept = kept & covered
    return replace(task, history=history.part(kept, slice(None)))
