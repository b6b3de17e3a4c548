"""From a backtest's settings to its plan, and from the walk of that plan to its result."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffxi import data
from diffxi.api import config, desk
from diffxi.api.fixed import fixed_policy, fixed_warnings, is_export
from diffxi.api.inputs import Market
from diffxi.api.job import Job, prepare
from diffxi.api.settings import BacktestSettings
from diffxi.api.unseen import first_test_row
from diffxi.data.dating import ALWAYS, noun
from diffxi.data.doubts import cash_like
from diffxi.data.matching import by_name, shown
from diffxi.data.panel import digest_of
from diffxi.data.reader.request import offer
from diffxi.data.warnings import kept_warnings, warn
from diffxi.errors import DataError, InputError, quoted
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.plan import OPTIONAL, PLAIN, PUBLISHED_RULES, RESERVED, Plan
from diffxi.evaluation.walk import Stretch
from diffxi.mandate.by_asset import ByAsset
from diffxi.storage.exports import opened
from diffxi.storage.learned import LearnedXi
from diffxi.training.trials import FEWEST_TRIALS

_AWAITED = ("risk-model", "exposures", "sectors", "cost-bps", "borrow-bps", "volumes", "xi")


@dataclass(frozen=True)
class PlannedBacktest:
    job: Job[BacktestSettings]
    plan: Plan
    fixed: LearnedXi | None  # the export that is held fixed as one more strategy

    @classmethod
    def of(cls, settings: BacktestSettings, market: Market | None = None) -> "PlannedBacktest":
        fixed = opened(settings.xi) if is_export(settings.xi) else None
        with kept_warnings() as warnings:
            job, plan = _planned(prepare(settings, market), fixed)
        return cls(replace(job, warnings=warnings), plan, fixed)

    def digest(self) -> str:
        tables = [self.fixed.xi] if self.fixed else []
        tables += [pd.Series(weights.ravel()) for weights in self.plan.own_rivals.values()]
        return self.job.inputs.digest() + (digest_of(*tables) if tables else "")

    def result(self, stretches: Sequence[Stretch], checked: str | None) -> Backtest:
        """The finished backtest. Warnings that reading has not given already are logged."""
        job, plan = self.job, self.plan
        result = Backtest.of(plan, stretches, job.inputs.doubts)
        found = [*result.warnings[len(result.doubts) :], *_warnings(plan)]
        found += fixed_warnings(self.fixed, plan) if self.fixed else ()
        for warning in found:
            warn(warning)
        return replace(
            result,
            warnings=[*result.doubts, *found, *job.data_warnings],
            notes=[*job.inputs.notes, *filter(None, [checked])],
            settings=config.shown(job.settings),
        )


def _planned(job: Job[BacktestSettings], fixed: LearnedXi | None) -> tuple[Job, Plan]:
    given_xi = _given_xi(job) if job.settings.xi is not None and not fixed else None
    job = _within_forecasts(job)
    panel, settings, per_year = job.panel, job.settings, job.panel.periods_per_year
    begins = 0 if panel.benchmark is None else int(np.isnan(panel.benchmark[:, 0]).argmin())
    rows = len(panel) - begins
    history = settings.history or min(round(20 * per_year) if per_year else rows, rows // 2)
    refit_every = settings.refit_every or max(round(per_year or 12), 1)
    window = job.policy.estimators.window if panel.forecasts is None else 0
    if begins and rows < max(history, window + FEWEST_TRIALS) + 2:
        raise DataError(
            f"The benchmark begins at {panel.when(begins)}, which leaves only {rows} dates to "
            "train and trade on. Give its earlier weights, or a shorter --history."
        )
    if history < window + FEWEST_TRIALS:
        needed = f"the window of {window} and " if window else ""
        raise DataError(
            f"A history of {history} periods must hold {needed}{FEWEST_TRIALS} trials. "
            "Raise --history, lower --window, or give more dates."
        )
    first = begins + history
    if len(panel) - first < 2:
        raise DataError(
            f"A history of {history} periods leaves fewer than 2 of the {len(panel)} dates to "
            "trade on. Lower --history, or give more dates."
        )
    first = _once_inputs_begin(job, first)
    held_fixed = (
        fixed_policy(fixed, job.policy, panel, settings.cost_aversion == "learn") if fixed else None
    )
    first = first_test_row(panel, first, settings.model, fixed)
    # A rival from before `plain` was built in may have its name, and then takes its place.
    names = [
        *(name for name in RESERVED if name != PLAIN),
        *(name.casefold() for name in settings.rival),
    ]
    if taken := [name for name in settings.rival if names.count(name.casefold()) > 1]:
        raise InputError(f"There is already a strategy called {quoted(taken)}. Rename the rival.")
    alignment = replace(
        job.inputs.alignment,
        returns=panel.frame(panel.returns),
        timeline=replace(job.inputs.timeline, labels=panel.dates, resuming=None),
    )
    trades = job.policy.rebalances(panel, first) & (np.arange(len(panel)) >= first)
    formats = settings.formats(panel.assets)
    rivals = {
        name: desk.rival_weights(name, source, panel, alignment, trades, formats)
        for name, source in settings.rival.items()
    }
    plan = Plan(
        panel,
        job.policy,
        job.recipe,
        first,
        history,
        refit_every,
        settings.missing,
        _left_out(settings.leave_out) + (PLAIN,) * (PLAIN in map(str.casefold, rivals)),
        fixed=held_fixed,
        own_rivals=rivals,
        sizes_batches=settings.batch_size is None,
        given_xi=given_xi,
    )
    resolved = settings.model_copy(update={"history": history, "refit_every": refit_every})
    return replace(job, settings=resolved), plan


def _once_inputs_begin(job: Job, first: int) -> int:
    """The first row to trade on. It waits for every dated table that the mandate cannot lack."""
    panel = job.panel
    for file, reach in job.inputs.alignment.reaches.items():
        begins = reach.begins - int(panel.as_read()[0])
        if file not in _AWAITED or begins <= first:
            continue
        if len(panel) - begins < 2:
            raise DataError(
                f"The {noun(file)} begin on {shown(reach.first)}, and were not known on the dates "
                "that would be traded. Give them from an earlier date. If the first row has always "
                f"held, say so with {offer(file, 'dated', ALWAYS)}."
            )
        first = begins
        warn(f"The backtest waits until {panel.when(first)}, when the {noun(file)} begin.")
    return first


def _given_xi(job: Job[BacktestSettings]) -> ByAsset:
    """The user's own table of ξ, of which each date's row holds until the next."""
    files = job.inputs.files
    ((_, given),) = files.columns(data.read_xi(job.settings.xi, **files.formats))
    table = by_name(files.in_force(given, "xi"), job.panel.assets, "--xi", quiet=True)
    if job.panel.forecasts is not None:  # ξ speaks of them, so it may know which came true
        forecasts = pd.DataFrame(job.panel.forecasts, columns=job.panel.assets)
        files.alignment.require_honest("xi", table, forecasts=forecasts)
    return files.kept("xi", table)


def _left_out(asked: str | list[str] | None) -> tuple[str, ...]:
    names = [name.strip() for name in (asked.split(",") if isinstance(asked, str) else asked or ())]
    if unknown := [name for name in names if name not in (*OPTIONAL, "rules")]:
        raise InputError(f"--leave-out names {quoted(unknown)}. Choose from {quoted(OPTIONAL, 9)}.")
    return (*names, *(PUBLISHED_RULES if "rules" in names else ()))


def _within_forecasts(job: Job) -> Job:
    panel = job.panel
    if panel.forecasts is None:
        return job
    covered = np.flatnonzero(~np.isnan(panel.forecasts[:-1]).all(1)).tolist()
    if not covered:
        raise DataError("No forecast is dated as any return is. Check the two files' dates.")
    first, last = covered[0], covered[-1]
    if last - first + 1 < len(panel):
        span = f"{panel.when(first)} to {panel.when(last)}"
        warn(f"Only {span} have forecasts, so the backtest keeps to those.")
    return replace(job, inputs=replace(job.inputs, panel=panel.past(last + 1, last + 1 - first)))


def _warnings(plan: Plan) -> Iterator[str]:
    panel = plan.panel
    if panel.risk_model and panel.risk_model.is_fixed:
        yield (
            "Your own Σ is used on every date. If it was estimated from these returns, every "
            "optimised strategy has seen the future."
        )
    if panel.risk_free is None and (cash := cash_like(panel.frame(panel.returns))):
        yield (
            f"{quoted(cash)} is almost riskless, and without --risk-free the Sharpe ratios flatter "
            "whatever holds it."
        )
