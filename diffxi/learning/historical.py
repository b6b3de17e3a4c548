"""Learning from the past: select, report on dates that selection never saw, then refit on all."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.errors import DataError
from diffxi.learning import verdict
from diffxi.learning.candidates import Fits, even_start
from diffxi.learning.descent import Descent
from diffxi.learning.evidence import Difference, paired_difference
from diffxi.learning.samples import Timeline
from diffxi.learning.scoreboard import Scoreboard
from diffxi.learning.selection import FEWEST_TRIALS, Choice, Validation
from diffxi.learning.task import Task
from diffxi.learning.trainer import Findings, feasible_risk, mean_weights

FEWEST_HELD_OUT = 2


class HistoricalTrainer:
    def __init__(self, task: Task) -> None:
        self.task, self.timeline = task, Timeline(task)
        count = len(self.timeline)
        self._seen = count - max(round(task.settings.held_out_share * count), FEWEST_HELD_OUT)
        if self._seen < FEWEST_TRIALS:
            trailing = task.history.forecasts is None
            raise DataError(
                f"{len(self.timeline.returns)} dates"
                + (f" with a window of {task.window}" if trailing else " and their forecasts")
                + f" give {count} trials, too few to train on {FEWEST_TRIALS} and hold out "
                f"{FEWEST_HELD_OUT}. Give more dates, or a smaller --window or --held-out-share."
            )
        self.risk = feasible_risk(task)
        scored = np.linspace(0, count - 1, min(count, task.held_out_trials)).round().astype(int)
        self.scoreboard = Scoreboard(
            task.exact_risk(self.risk.sigma),
            self.timeline.returns.mean(0),
            self.timeline.estimates[scored],
            self.timeline.outcomes[scored],
        )
        self._development = Validation(self.timeline, self._seen)
        self._final = Validation(self.timeline, count)

    @cached_property
    def _choice(self) -> Choice:
        return self._development.choose()

    @property
    def candidate(self) -> str:
        return self._choice.candidate

    @cached_property
    def _fits(self) -> Fits:
        return Fits(self.task, self.timeline.whole, [self.candidate])

    @cached_property
    def descent(self) -> Descent:
        # κI comes from a grid, so it has nothing to descend.
        return replace(
            self._fits.descent, steps=0 if self.candidate == "identity" else self.task.steps
        )

    def probe(self) -> tuple[Tensor, Tensor]:
        estimates = self.timeline.whole.estimates
        return estimates, even_start(estimates)

    def xi(self, parameters: Tensor) -> Tensor:
        if self.candidate == "identity":
            return self._final.fit("identity").cpu().double()
        return self._fits.best(parameters)[0].cpu().double()

    def conclude(self, xi: Tensor) -> Findings:
        history, rows = self.task.history, self.timeline.rows
        returns = self._held_out_returns()
        score, seed = self.task.objective.score, self.task.settings.seed
        leads = {
            name: paired_difference(score, series, returns["tuned_identity"], seed)
            for name, series in returns.items()
        }
        dates = len(rows) - self._seen
        span = (
            f"{dates} held-out dates, {history.when(rows[self._seen])} to {history.when(rows[-1])}"
        )
        portfolios = self.scoreboard.portfolios(self._final.kappa, xi)
        return Findings(
            self._verdict(leads["learned"], dates, span) + verdict.DOUBT * bool(self.task.warnings),
            self.scoreboard.table(portfolios),
            mean_weights(portfolios, history.assets),
            self._final.kappa,
            self._warnings(),
            self._held_out_table(returns, leads),
            span,
            self._choice.table,
            self._final.kappa_curve,
            verdict.is_win(leads["learned"], dates),
        )

    def _warnings(self) -> list[str]:
        if not (lifted := self.timeline.lifted_caps):
            return self.scoreboard.warnings
        return [
            f"The cap was infeasible under the Σ of {lifted} of the validation and held-out "
            "stretches, where every ξ held the minimum-variance portfolio. A higher cap would "
            "compare them better.",
            *self.scoreboard.warnings,
        ]

    def _held_out_returns(self) -> dict[str, Tensor]:
        sample = self.timeline.between(self._seen, len(self.timeline))
        identity = self._development.fit("identity")
        xi = torch.stack([0 * identity, identity, self._development.fit(self.candidate)])
        markowitz, tuned, learned = sample.risk.weights(sample.estimates, xi)
        portfolios = {
            "markowitz": markowitz,
            "equal_weight": torch.full_like(markowitz, 1 / len(identity)),
            "min_variance": sample.risk.solver.safest.expand_as(markowitz),
            "tuned_identity": tuned,
            "learned": tuned if self.candidate == "identity" else learned,
        }
        return {
            name: sample.objective.returns(weights, sample.outcomes).cpu().double()
            for name, weights in portfolios.items()
        }

    def _held_out_table(
        self, returns: dict[str, Tensor], leads: dict[str, Difference]
    ) -> pd.DataFrame:
        """Per period. `lead` is the objective's score less the tuned identity's."""
        rows = {
            name: {
                "return": float(series.mean()),
                "return_error": float(series.std()) / math.sqrt(len(series)),
                "volatility": float(series.std()),
                "sharpe": float(series.mean() / series.std()),
                "lead": leads[name].value,
                "lead_low": leads[name].low,
                "lead_high": leads[name].high,
            }
            for name, series in returns.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("strategy")

    def _verdict(self, lead: Difference, dates: int, span: str) -> str:
        if self.candidate != "identity":
            sentence = verdict.comparison(
                lead, dates, self.task.objective, self.task.periods_per_year
            )
            return f"{sentence} That is for the {self.candidate} candidate, on {span}."
        if self.task.settings.candidate == "identity":
            reason = "Only κI was asked for"
        elif len(self._choice.table) == 1:
            reason = "There are too few dates to validate anything freer"
        else:
            reason = "No freer candidate was clearly better in validation"
        kappa = self._final.kappa
        return (
            f"Learning did not beat the tuned κI. {reason}, so the two are the same: they differ "
            f"by exactly 0 on the {span}. The export is κI tuned on all dates, with "
            f"κ = {kappa:.3g}{', which is Markowitz' * (kappa == 0)}."
        )
