"""A whole backtest: walk forward, keep each finished refit, and fill the folder."""

import contextlib
from dataclasses import fields, replace
from typing import Unpack

from diffxi import labels
from diffxi.api import config
from diffxi.api.keywords import BacktestKeywords, Data
from diffxi.api.planning import PlannedBacktest
from diffxi.api.settings import BacktestSettings
from diffxi.api.signatures import showing
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.walk import Stretch, walked
from diffxi.progress import Progress, silent
from diffxi.report.folders import further_files, write_backtest
from diffxi.size_limits import memory_explained
from diffxi.storage.exports import checkpoint_path
from diffxi.storage.folder import RunFolder
from diffxi.training import distributed
from diffxi.training.crosscheck import cross_check_once
from diffxi.training.devices import cores_for


@showing(BacktestKeywords, BacktestSettings)
def backtest(
    returns: Data | None = None, estimates: Data | None = None, **settings: Unpack[BacktestKeywords]
) -> Backtest:
    """Walk forward with a learned Ξ and its rivals, as `diffxi backtest` does.

    Args:
        returns: A file, a named data set, a DataFrame or an array.
        estimates: Your own forecasts, in place of the trailing mean.
        **settings: All that `fit` takes, and `refit_every`, `leave_out`, `xi` (a `LearnedXi`, a
            path or a table by date) and `rival` (a dict of your own weights by name).

    Returns:
        The result, with `verdict`, `summary`, `returns`, `xi`, and `weights` by strategy.
    """
    given = {"returns": returns, "estimates": estimates, **settings}
    return relabelled(run_backtest(config.gather(BacktestSettings, given)), returns)


def relabelled(result: Backtest, returns: Data | None) -> Backtest:
    """The result with its assets labelled as the `returns` have them, such as by numbers."""
    names = labels.as_given(result.panel.assets, returns)
    weights = {name: table.set_axis(names, axis=1) for name, table in result.weights.items()}
    tables = {k: getattr(result, k).set_axis(names, axis=1) for k in ("xi", "estimates", "listed")}
    return replace(result, weights=weights, **tables)


@memory_explained()
def run_backtest(settings: BacktestSettings, progress: Progress = silent) -> Backtest:
    progress("Reading", 0, None)
    planned = PlannedBacktest.of(settings)
    job, plan, engine = planned.job, planned.plan, planned.job.policy.engine
    with distributed.process_group(engine.device), contextlib.ExitStack() as held:
        distributed.require_same(
            lambda: job.shared_by_ranks() | {"the data differ": planned.digest()}
        )
        held.enter_context(cores_for(engine.solver))
        progress("Checking the solver", 0, None)
        checked, folder = check_first_date(plan, settings.cross_check), None
        if settings.out is not None and distributed.is_leader():
            folder = job.folder("backtest", planned.digest(), plan.strategies, further_files(plan))
        if earlier := distributed.from_leader(folder and folder.earlier_result()):
            return earlier
        unfinished = folder if folder and not folder.is_finished() else None
        if unfinished:
            held.enter_context(unfinished.writing())
        stored = distributed.from_leader(_stored(folder if settings.resume else None, plan))
        stretches = []
        progress("Walking forward", 0, len(spans := plan.stretches))
        for rows, stretch in held.enter_context(contextlib.closing(walked(plan, stored))):
            if unfinished and rows not in stored:
                unfinished.save_checkpoint(rows[0], vars(stretch))
            stretches.append(stretch)
            progress("Walking forward", len(stretches), len(spans))
        result = planned.result(stretches, checked)
        if unfinished:
            progress("Writing the report", 0, None)
            write_backtest(result, unfinished.working)
        return result


def check_first_date(plan: Plan, cross_check: str) -> str | None:
    """Solve the first date that has a problem, so that conflicting limits are refused at once."""
    for row in range(plan.first, len(plan.panel)):
        past = plan.past(row)
        if plan.policy.listed_next(past).any():
            problem, xi = plan.policy.upcoming(past)
            problem.solve(xi)
            return cross_check_once(cross_check, problem)
    return None


def _stored(folder: RunFolder | None, plan: Plan) -> dict[range, Stretch]:
    """The stretches that a resumed walk has finished."""
    if folder is None:
        return {}
    found = {}
    for rows in plan.stretches:
        path = checkpoint_path(folder.working, rows[0])
        if path.exists() and (record := folder.read_checkpoint(path, dict)):
            found[rows] = Stretch(**{field.name: record[field.name] for field in fields(Stretch)})
    return found
