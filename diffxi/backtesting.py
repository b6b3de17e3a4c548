"""A whole backtest: walk forward, keep each finished refit, and fill the folder."""

import contextlib
import logging
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np

from diffxi import labels, records, storage
from diffxi.data.history import digest_of
from diffxi.folder import REPORT, RunFolder
from diffxi.learned.files import checkpoint_path
from diffxi.learning import config, distributed
from diffxi.learning.candidates import even_start
from diffxi.learning.crosscheck import cross_check
from diffxi.learning.devices import cores_for
from diffxi.learning.settings import BacktestSettings
from diffxi.progress import Progress, silent
from diffxi.studies.backtest.fixed import Fixed
from diffxi.studies.backtest.plan import Plan
from diffxi.studies.backtest.strategies import estimate_and_risk
from diffxi.studies.backtest.summary import Backtest
from diffxi.studies.backtest.walk import Stretch, dated_errors, walk

logger = logging.getLogger(__name__)


def backtest(returns: Any = None, estimates: Any = None, **settings: Any) -> Backtest:
    """Walk forward with a learned Ξ and its rivals, as `diffxi backtest` does.

    Takes all that `fit` takes, and `history`, `refit_every` and `xi` (a `LearnedXi` or a path).
    The result has `verdict`, `summary`, `returns`, and `weights` by strategy.
    """
    given = {"returns": returns, "estimates": estimates, **settings}
    result = run_backtest(config.gather(BacktestSettings, given))
    names = labels.as_given(result.plan.task.history.assets, returns)
    return replace(
        result, weights={k: x.set_axis(names, axis=1) for k, x in result.weights.items()}
    )


def run_backtest(settings: BacktestSettings, progress: Progress = silent) -> Backtest:
    plan = Plan.of(settings)
    task = plan.task
    fixed = None if settings.xi is None else Fixed.of(settings.xi, task)
    with distributed.process_group(task.device), contextlib.ExitStack() as held:
        held.enter_context(cores_for(task.backend))
        progress("Checking the solver", 0, None)
        _check(plan)
        writes = settings.out is not None and distributed.is_leader()
        data_hash = task.digest + (digest_of(fixed.learned.xi) if fixed else "")
        folder = RunFolder(task, "backtest", data_hash) if writes else None
        unfinished = folder if folder and not folder.is_finished() else None
        if unfinished:
            held.enter_context(unfinished.writing())
        stretches: list[Stretch] = []
        for rows in plan.stretches:
            progress("Walking forward", len(stretches), len(plan.stretches))
            stretch = distributed.from_leader(_stored(folder, rows) if settings.resume else None)
            if stretch is None:
                stretch = walk(plan, rows, fixed)
                if unfinished:
                    unfinished.save_checkpoint(rows[0], asdict(stretch))
            stretches.append(stretch)
        result = Backtest.of(plan, stretches, fixed)
        for warning in result.warnings[len(task.warnings) :]:  # the task has given its own
            logger.warning("%s", warning)
        if unfinished:
            progress("Writing the report", 0, None)
            _write(result, unfinished)
        return result


def _check(plan: Plan) -> None:
    """Try each set of assets once, so that a fault shows before anything is written or replaced."""
    firsts = np.unique(plan.listed[plan.history :], axis=0, return_index=True)[1] + plan.history
    for row in sorted(firsts):
        with dated_errors(plan, row):
            mu_hat, risk = estimate_and_risk(plan.task, plan.past(row))
    # One estimate is too few to compare on, so its assets are also dealt in other orders.
    estimates = risk.tensor(mu_hat).repeat(2).unfold(0, len(mu_hat), 1)
    if checked := cross_check(plan.task, risk, estimates, even_start(estimates)):
        logger.info("%s", checked)


def _stored(folder: RunFolder | None, rows: range) -> Stretch | None:
    def parse(record: records.Record) -> Stretch:
        return Stretch(**{field.name: record[field.name] for field in fields(Stretch)})

    if folder is None or not (path := checkpoint_path(folder.path, rows[0])).exists():
        return None
    return folder.read_checkpoint(path, parse)


def _write(result: Backtest, folder: RunFolder) -> None:
    from diffxi.report.pages import backtest_page

    storage.write_csv(folder.path / "returns.csv", result.returns)
    for name, weights in result.weights.items():
        storage.write_csv(folder.path / "weights" / f"{name}.csv", weights)
    storage.write_csv(folder.path / "refits.csv", result.refits)
    storage.write_csv(folder.path / "summary.csv", result.summary)
    storage.write_atomically(folder.path / REPORT, backtest_page(result))
