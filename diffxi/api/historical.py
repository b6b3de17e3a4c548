"""A run on historical trials: test on dates that training never saw, then fit again on all."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from torch import Tensor

from diffxi.api.job import Job
from diffxi.api.unseen import require_unseen
from diffxi.api.upcoming import feasible_problem, learned_xi
from diffxi.data.panel import Panel
from diffxi.errors import quoted
from diffxi.evaluation.holdout import HoldOut, hold_out_plan
from diffxi.models.provenance import note_fitted
from diffxi.paper.plug_in import NotApplicableError, PlugIn
from diffxi.paper.scoreboard import SCORES
from diffxi.progress import Progress
from diffxi.storage.learned import LearnedXi
from diffxi.storage.run import Run
from diffxi.training.crosscheck import cross_check_date
from diffxi.training.descent import Descent
from diffxi.training.effects import beyond_xi, feature_effects, restraint_in_words
from diffxi.training.grids import tune_kappa
from diffxi.training.learner import LEAST_COEFFICIENT, Fit, Learner


class HistoricalRun:
    """Making one checks the job, and is quick. `descent` must come before the methods after it."""

    basis = "in-sample plug-in"

    def __init__(self, job: Job) -> None:
        self.job, self._origin, panel = job, job.origin(), job.panel
        self._plan = hold_out_plan(job.policy, panel, job.recipe, job.settings.held_out_share)
        require_unseen(panel, self._plan.first, job.recipe.model)
        self._has_estimate = panel.forecasts is None or not np.isnan(panel.forecasts[-1]).all()
        self._ahead = panel if self._has_estimate else _with_last_forecasts(panel)
        self._upcoming = feasible_problem(job.policy, self._ahead)
        self._plug_in: PlugIn | str | None = None  # or why Theorem 3 does not apply
        self._latest: tuple[Tensor, Fit] | None = None

    @property
    def resumes_from_state(self) -> bool:
        """Whether a checkpoint is enough. It lacks the holdings, and an own optimiser's state."""
        return not self._learner.loss.links_dates and self.job.recipe.optimizer is None

    def cross_check(self) -> str | None:
        problems = self._upcoming
        if self.job.panel.signals:  # which give no estimates until they are blended
            problems = problems.with_terms(problems.risks.diagonal.sqrt() * problems.uncertain / 10)
        return cross_check_date(self.job.settings.cross_check, problems)

    def descent(self, progress: Progress) -> Descent:
        job = self.job
        self._held_out = HoldOut.of(self._plan, job.inputs.doubts, progress)
        progress("Preparing the trials", 0, None)
        self._learner = Learner(job.policy, job.panel, job.recipe, progress)
        return self._learner.descent

    def _fit(self, parameters: Tensor) -> Fit:
        if self._latest is None or self._latest[0] is not parameters:
            self._latest = parameters, self._learner.fitted(parameters)
        return self._latest[1]

    def scores(self, parameters: Tensor) -> dict[str, float]:
        fit, objective, plug_in = (
            self._fit(parameters),
            self._learner.objective,
            self._beside_theorem3(),
        )
        earned = replace(fit.trials, stakes=None).earned(fit.weights, objective.pays_costs)
        scores = dict.fromkeys(SCORES, math.nan)
        if isinstance(plug_in, PlugIn):
            scores = plug_in.scoreboard.checkpoint(plug_in.chosen(fit.xi))
        return scores | {
            "realised_return": float(earned.mean()),
            "score": float(objective.score(earned)),
        }

    def learned(self, parameters: Tensor, step: int) -> LearnedXi:
        fit, as_given = self._fit(parameters), self._learner.trials.problems
        origin = replace(
            self._origin,
            step=step,
            information_coefficient=fit.policy.estimators.information_coefficient,
            estimate_size=float(as_given.estimates[as_given.uncertain].square().mean().sqrt()),
            refines=fit.refines,
        )
        if self.job.recipe.model is not None:
            note_fitted(fit.policy.model, self._learner.trainable.model, origin.seen)
        learned = learned_xi(fit.policy, self._ahead, origin)
        return learned if self._has_estimate else replace(learned, next_estimate=None)

    def conclude(self, parameters: Tensor, step: int, detailed: bool) -> Run:
        """The finished run. Without `detailed`, what only a report would show is left out."""
        learner, held_out, learned = self._learner, self._held_out, self.learned(parameters, step)
        fit = self._fit(parameters)
        origin = replace(
            learned.origin,
            verdict=held_out.verdict,
            beat_tuned_identity=held_out.beat_tuned_identity,
            restraint=restraint_in_words(fit),
            lessons=list(beyond_xi(learner, fit.policy)),
        )
        warnings = [*self._warnings(learned), *held_out.walk.warnings[len(held_out.walk.doubts) :]]
        learned = replace(learned, origin=origin, effects=feature_effects(learner, fit))
        run = Run(learned, self.job.panel, learner.objective, math.nan, None, warnings, held_out)
        if not detailed:
            return run
        tuned, plug_in = tune_kappa(fit.trials, learner.objective), self._beside_theorem3()
        run = replace(
            run, kappa=tuned.best, kappa_curve=tuned.curve("kappa"), stopping=learner.stopping
        )
        if isinstance(plug_in, str):
            return replace(run, notes=[f"Theorem 3 does not apply: {plug_in}."])
        board = plug_in.scoreboard
        standings = board.standings(board.portfolios(run.kappa, plug_in.chosen(fit.xi)))
        return replace(run, standings=standings, warnings=warnings + board.warnings)

    def _beside_theorem3(self) -> PlugIn | str:
        if self._plug_in is None:
            panel, most = self.job.panel, self.job.settings.held_out_trials
            means = panel.frame(panel.returns).mean()
            try:
                if self._fit(self._learner.descent.start).refines:
                    raise NotApplicableError("it is for estimates that stay as they are")
                self._plug_in = PlugIn.of(self._learner.trials, self._upcoming, means, most)
            except NotApplicableError as reason:
                self._plug_in = str(reason)
        return self._plug_in

    def _warnings(self, learned: LearnedXi) -> Iterator[str]:
        """Warnings about the final fit and the next period."""
        panel, mandate, budget = self.job.panel, learned.mandate, self._upcoming.region.budget
        if self._learner.measured_coefficient < LEAST_COEFFICIENT:
            yield (
                f"The scores' information coefficient is {self._learner.measured_coefficient:.3f}, "
                f"so {LEAST_COEFFICIENT} is used. A high score must mean buy."
            )
        used = [feature.name for feature in learned.encoding.features]
        if self.job.recipe.candidate == "auto":
            if flat := [name for name in panel.features if name not in used]:
                yield f"{quoted(flat)} never differ between assets, so have no effect on ξ."
            stale = [
                k for k in used if k in panel.features and np.isnan(panel.features[k][-1]).all()
            ]
            if stale and self._has_estimate:
                yield (
                    f"The features {quoted(stale)} have no value for {panel.when(len(panel))}, so "
                    "the stored ξ takes every asset as typical in them."
                )
        recent = set(panel.names(panel.survived(-1)))
        if waiting := [name for name in learned.left_out if name in recent]:
            yield (
                f"{quoted(waiting)} have no forecast, or too few returns, for "
                f"{panel.when(len(panel))}, and so no ξ yet."
            )
        floors = mandate.bounds(learned.left_out)[0]
        if unmet := [
            name for name, floor in zip(learned.left_out, floors, strict=True) if floor > 0
        ]:
            yield f"The minimum weight of {quoted(unmet)} is not held while they are not listed."
        if budget is not None and (rest := (mandate.budget or 0) - float(budget[0])) > 1e-6:
            yield f"Next period's assets cannot fill the budget, so {rest:.1%} is left in cash."


def _with_last_forecasts(panel: Panel) -> Panel:
    """The panel with the latest forecasts and features repeated for the next period."""
    assert panel.forecasts is not None
    rows = np.r_[: len(panel), np.flatnonzero(~np.isnan(panel.forecasts).all(1))[-1]]
    features = {
        name: values[rows] if np.isnan(values[-1]).all() else values
        for name, values in panel.features.items()
    }
    signals = {name: values[rows] for name, values in panel.signals.items()}
    return replace(panel, forecasts=panel.forecasts[rows], features=features, signals=signals)
