"""A whole training run: fit, test, and fill the run folder."""

import contextlib
import logging
from dataclasses import replace
from typing import Any, Unpack

import pandas as pd

from diffxi.api import config
from diffxi.api.historical import HistoricalRun
from diffxi.api.job import Job, prepare
from diffxi.api.keywords import Data, FitKeywords
from diffxi.api.settings import Settings
from diffxi.api.signatures import showing
from diffxi.api.simulated import SimulatedRun
from diffxi.api.views import ViewsRun
from diffxi.progress import Progress, silent
from diffxi.size_limits import memory_explained
from diffxi.storage import files
from diffxi.storage.exports import checkpoint_paths, load
from diffxi.storage.folder import RunFolder
from diffxi.storage.formats import export_bytes
from diffxi.storage.learned import UNSTORED, LearnedXi
from diffxi.storage.names import REPORT
from diffxi.storage.run import MOVING, Checkpoint, Run
from diffxi.storage.tables import vector_table
from diffxi.training import distributed
from diffxi.training.descent import AdamState
from diffxi.training.devices import cores_for

logger = logging.getLogger(__name__)


@showing(FitKeywords, Settings)
def fit(
    returns: Data | None = None, estimates: Data | None = None, **settings: Unpack[FitKeywords]
) -> LearnedXi:
    """Learn ξ, as `diffxi train` does.

    Args:
        returns: A file, a named data set, a DataFrame or an array; None for the built-in market.
        estimates: Your own forecasts, in place of the trailing mean.
        **settings: The command's flags, such as `window=60`, `max_weight=0.3` or `config=PATH`.
            Where a flag takes a file, its keyword also takes a DataFrame or a Series.
            `views` takes one table of expected returns and their standard errors.
            Nothing is written unless `out` names a folder. `constraints` takes a function from
            the cvxpy weights, in the order of the returns' columns, to convex constraints.

    Returns:
        The learned Ξ. Read its `verdict` before you use it.
    """
    checked = config.gather(Settings, {"returns": returns, "estimates": estimates, **settings})
    result = train(checked, detailed=checked.out is not None)
    return result.learned if isinstance(result, Run) else result


@memory_explained()
def train(
    settings: Settings, progress: Progress = silent, detailed: bool = True
) -> Run | LearnedXi:
    """The run or, if a resumed one had already finished, its stored result.

    Without `detailed`, the checkpoints' scores and all else that only a report shows are left out.
    """
    progress("Reading", 0, None)
    job = prepare(settings)
    if settings.is_papers_problem or settings.missing != "auto":
        job = job.without_gaps()
    engine = job.policy.engine
    with distributed.process_group(engine.device), contextlib.ExitStack() as held:
        distributed.require_same(job.shared_by_ranks)
        held.enter_context(cores_for(engine.solver))
        kind = _kind_of_run(job)
        folder = _folder(job)
        if finished := distributed.from_leader(_stored_result(folder)):
            return _with_objects(finished, job)
        if folder:
            held.enter_context(folder.writing())
        progress("Checking the solver", 0, None)
        if checked := kind.cross_check():
            logger.info("%s", checked)
        last = _descend(job, kind, folder, progress, detailed)
        progress("Comparing", 0, None)
        run = kind.conclude(last.state.parameters, last.state.step, detailed)
        scores = pd.DataFrame(last.rows).astype({"step": int}).set_index("step")
        run = replace(
            run,
            checkpoints=scores.assign(basis=kind.basis),
            notes=[*job.inputs.notes, *run.notes, *filter(None, [checked])],
            settings=config.shown(job.settings),
        )
        for warning in run.warnings:
            logger.warning("%s", warning)
        if folder:
            progress("Writing the report", 0, None)
            run = _written(run, folder, job)
        return run


def _kind_of_run(job: Job) -> HistoricalRun | SimulatedRun | ViewsRun:
    if job.settings.views is not None:
        return ViewsRun(job)
    return HistoricalRun(job) if job.settings.is_historical else SimulatedRun(job)


def _with_objects(stored: LearnedXi, job: Job) -> LearnedXi:
    settings = job.settings
    return stored.with_objects(
        settings.constraints, settings.model, job.policy.estimators.estimator
    )


def _folder(job: Job) -> RunFolder | None:
    if job.settings.out is None or not distributed.is_leader():
        return None
    return job.folder("train", job.inputs.digest())


def _stored_result(folder: RunFolder | None) -> LearnedXi | None:
    if folder and folder.is_finished():
        logger.info("The run in %s had already finished, so nothing was changed.", folder.path)
        return load(folder.path)
    return folder.earlier_result() if folder else None


def _newest_checkpoint(folder: RunFolder | None) -> Checkpoint | None:
    for path in reversed(checkpoint_paths(folder.working)) if folder else ():
        if folder and (checkpoint := folder.read_checkpoint(path, Checkpoint.of)):
            logger.info("Resuming from step %d.", checkpoint.state.step)
            return checkpoint
    return None


def _descend(
    job: Job,
    kind: HistoricalRun | SimulatedRun | ViewsRun,
    folder: RunFolder | None,
    progress: Progress,
    detailed: bool,
) -> Checkpoint:
    def checkpoint_at(state: AdamState, earlier: list[dict[str, Any]]) -> Checkpoint:
        scores = kind.scores(state.parameters) if detailed else {}
        checkpoint = Checkpoint(state, [*earlier, {"step": state.step, **scores}])
        if folder:
            record = kind.learned(state.parameters, state.step).record()
            folder.save_checkpoint(state.step, record | checkpoint.record())
        return checkpoint

    stored = distributed.from_leader(_newest_checkpoint(folder))
    descent = kind.descent(progress)
    state = descent.first_state()
    if stored and kind.resumes_from_state:
        tensor = job.policy.engine.tensor
        state = AdamState(
            stored.state.step, *(tensor(getattr(stored.state, name)) for name in MOVING)
        )
    latest, every = stored or checkpoint_at(state, []), job.settings.checkpoint_every
    for state in descent.states_after(state):  # noqa: B020 (the argument is read once)
        progress("Training", state.step, descent.steps)
        if state.step > latest.state.step and (
            state.step % every == 0 or state.step == descent.steps
        ):
            latest = checkpoint_at(state, latest.rows)
    return replace(latest, state=state)


def _written(run: Run, folder: RunFolder, job: Job) -> Run:
    from diffxi.report.pages import run_page

    files.write_table(folder.working / "checkpoints.csv", run.checkpoints)
    learned, earlier = run.learned, folder.whole_export()
    if earlier is None:
        files.write_atomically(folder.working / "xi.json", export_bytes(learned.record(), ".json"))
    elif not earlier.xi.equals(learned.xi):
        learned = _with_objects(earlier, job)
        logger.info("The export that the run had already written is left as it is.")
    files.write_table(folder.working / "xi.csv", vector_table(learned.xi))
    files.write_atomically(folder.working / REPORT, run_page(run))
    if UNSTORED in run.learned.caveats:
        logger.warning("%s", UNSTORED)
    return replace(run, learned=replace(learned, folder=folder.path.absolute()))
