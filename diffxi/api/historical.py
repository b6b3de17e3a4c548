"""A run on historical trials: test on dates that training never saw, then fit again on all."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi.api.job import Job
from diffxi.data.panel import Panel, survived
from diffxi.data.risk import Factors
from diffxi.errors import quoted
from diffxi.evaluation.holdout import HoldOut, hold_out_plan
from diffxi.paper.experiment import check_cap
from diffxi.paper.plug_in import NotApplicableError, PlugIn
from diffxi.paper.scoreboard import SCORES
from diffxi.policy.policy import Policy
from diffxi.policy.problems import Problems
from diffxi.progress import Progress
from diffxi.storage.learned import LearnedXi
from diffxi.storage.origin import Origin
from diffxi.storage.run import Run
from diffxi.training.crosscheck import cross_check_date
from diffxi.training.descent import Descent
from diffxi.training.effects import Restraint, feature_effects
from diffxi.training.learner import LEAST_COEFFICIENT, Learner
from diffxi.training.loss import Loss


class HistoricalRun:
    """Making one checks the job, and is quick. `descent` must come before the methods after it."""

    basis = "in-sample plug-in"

    def __init__(self, job: Job) -> None:
        self.job, self._origin, panel = job, job.origin(), job.panel
        # Where holdings link the dates, each step needs the last one's, which no checkpoint holds.
        self.resumes_from_state = not job.policy.mandate.links_dates
        self._plan = hold_out_plan(job.policy, panel, job.recipe, job.settings.held_out_share)
        self._has_estimate = panel.forecasts is None or not np.isnan(panel.forecasts[-1]).all()
        self._outlook = panel if self._has_estimate else _with_last_forecasts(panel)
        self._upcoming = upcoming = job.policy.problems(self._outlook)
        markowitz = upcoming.solve(job.policy.xi(upcoming))
        least = float(upcoming.risks.variance(upcoming.active(markowitz.weights)))
        least = least if markowitz.relaxed.any() else 0.0
        riskiest = float(upcoming.risks.diagonal().max())
        check_cap(float(upcoming.caps[0]), least, riskiest, panel.periods_per_year)
        self._plug_in: PlugIn | str | None = None  # or why Theorem 3 does not apply

    def cross_check(self) -> str | None:
        return cross_check_date(self.job.settings.cross_check, self._upcoming)

    def descent(self, progress: Progress) -> Descent:
        job = self.job
        self._held_out = HoldOut.of(self._plan, job.inputs.doubts, progress)
        progress("Preparing the trials", 0, None)
        self._learner = Learner(job.policy, job.panel, job.recipe)
        self._descent = self._learner.descent()
        self._upcoming = self._learner.policy(self._descent.start).problems(self._outlook)
        return self._descent

    def scores(self, parameters: Tensor) -> dict[str, float]:
        policy = self._learner.policy(parameters)
        trials, objective = self._learner.trials_under(policy), self._learner.objective
        xi, plug_in = policy.xi(trials.problems), self._beside_theorem3()
        earned = trials.earned(trials.walk(xi[None]), objective.pays_costs)[0]
        scores = dict.fromkeys(SCORES, math.nan)
        if isinstance(plug_in, PlugIn):
            scores = plug_in.scoreboard.checkpoint(plug_in.chosen(xi))
        return scores | {
            "realised_return": float(earned.mean()),
            "score": float(objective.score(earned)),
        }

    def learned(self, parameters: Tensor, step: int) -> LearnedXi:
        policy, signals = self._learner.policy(parameters), self._learner.trials.problems.signals
        origin = replace(
            self._origin,
            step=step,
            information_coefficient=policy.estimators.information_coefficient,
            estimate_size=float(signals.estimates[signals.uncertain].square().mean().sqrt()),
        )
        learned = _learned_xi(policy, self._upcoming, origin)
        return learned if self._has_estimate else replace(learned, next_estimate=None)

    def conclude(self, parameters: Tensor, step: int, detailed: bool) -> Run:
        """Without `detailed`, what only a report would show is left out."""
        learner, held_out, learned = self._learner, self._held_out, self.learned(parameters, step)
        policy, loss = learner.policy(parameters), self._descent.loss
        trials = learner.trials_under(policy)
        origin = replace(
            learned.origin,
            verdict=held_out.verdict,
            beat_tuned_identity=held_out.beat_tuned_identity,
            restraint=str(Restraint.of(policy, trials)),
        )
        effects = (
            feature_effects(policy, loss)
            if isinstance(loss, Loss) and policy.model.features
            else None
        )
        warnings = [*self._notices(learned), *held_out.walk.warnings[len(held_out.walk.doubts) :]]
        learned = replace(learned, origin=origin, effects=effects)
        run = Run(learned, self.job.panel, learner.objective, math.nan, None, warnings, held_out)
        if not detailed:
            return run
        tuned, plug_in = learner.tuned_identity(policy), self._beside_theorem3()
        run = replace(run, kappa=tuned.best, kappa_curve=tuned.curve("kappa"))
        if isinstance(plug_in, str):
            return replace(run, notes=[f"Theorem 3 does not apply: {plug_in}."])
        board, xi = plug_in.scoreboard, plug_in.chosen(policy.xi(trials.problems))
        standings = board.standings(board.portfolios(run.kappa, xi))
        return replace(run, standings=standings, warnings=warnings + board.warnings)

    def _beside_theorem3(self) -> PlugIn | str:
        if self._plug_in is None:
            panel, most = self.job.panel, self.job.settings.held_out_trials
            means = panel.frame(panel.returns).mean()
            try:
                self._plug_in = PlugIn.of(self._learner.trials, self._upcoming, means, most)
            except NotApplicableError as reason:
                self._plug_in = str(reason)
        return self._plug_in

    def _notices(self, learned: LearnedXi) -> Iterator[str]:
        """Of the final fit, and of the next period."""
        panel, mandate, budget = self.job.panel, learned.mandate, self._upcoming.region.budget
        if self._learner.measured_coefficient < LEAST_COEFFICIENT:
            yield (
                f"The scores' information coefficient is {self._learner.measured_coefficient:.3f}, "
                f"so {LEAST_COEFFICIENT} is used. A high score must mean buy."
            )
        used = [] if learned.model is None else [*learned.model.slopes]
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
        recent = set(panel.names(survived(panel.returns[-1])))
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
    """Where the next period has no forecasts, the latest ones and their features settle its ξ."""
    assert panel.forecasts is not None
    rows = np.r_[: len(panel), np.flatnonzero(~np.isnan(panel.forecasts).all(1))[-1]]
    features = {
        name: values[rows] if np.isnan(values[-1]).all() else values
        for name, values in panel.features.items()
    }
    return replace(panel, forecasts=panel.forecasts[rows], features=features)


def _learned_xi(policy: Policy, problem: Problems, origin: Origin) -> LearnedXi:
    assets, signals, sigma = problem.assets, problem.signals, problem.risks.first()
    factors = sigma if isinstance(sigma, Factors) else None

    def by_asset(values: Tensor) -> pd.Series:
        return pd.Series(values[0].cpu().double().numpy(), assets)

    benchmark = problem.region.benchmark
    return LearnedXi(
        xi=by_asset(policy.xi(problem)).rename("xi"),
        sigma=pd.DataFrame(factors.dense() if factors else sigma, assets, assets),
        max_variance=float(problem.caps[0]),
        mandate=policy.mandate,
        origin=origin,
        next_estimate=by_asset(signals.estimates),
        model=policy.model,
        factors=factors,
        benchmark=None if benchmark is None else by_asset(benchmark),
        passive=tuple(np.array(assets, object)[~problem.listed[0]]),
        features=pd.DataFrame({k: v[0] for k, v in signals.features.items()}, assets),
    )
