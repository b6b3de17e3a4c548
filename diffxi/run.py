"""A whole training run: fit, compare with Theorem 3, and fill the run folder."""

import contextlib
import logging
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import torch

from diffxi import records, storage
from diffxi.data import estimators
from diffxi.folder import REPORT, RunFolder
from diffxi.learned import LearnedXi, Origin, load
from diffxi.learned.files import checkpoint_paths, export_bytes
from diffxi.learned.model import UNSTORED
from diffxi.learned.record import to_record
from diffxi.learned.tables import vector_table
from diffxi.learned.units import Units
from diffxi.learning import config, distributed
from diffxi.learning.crosscheck import cross_check
from diffxi.learning.descent import State
from diffxi.learning.devices import cores_for
from diffxi.learning.historical import HistoricalTrainer
from diffxi.learning.result import Run
from diffxi.learning.settings import Reading, Settings
from diffxi.learning.simulated import SimulatedTrainer
from diffxi.learning.task import Task
from diffxi.learning.trainer import Trainer
from diffxi.progress import Progress, silent

logger = logging.getLogger(__name__)

_BASIS = {True: "in-sample plug-in", False: "held-out trials"}
# How the inputs were read, where that also holds for later versions of the same files.
_LASTING_OPTIONS = {*Reading.model_fields, "estimates_kind", "shift_estimates"} - {"start", "end"}
_MOVING = ("parameters", "mean", "square")


def fit(returns: Any = None, estimates: Any = None, **settings: Any) -> LearnedXi:
    """Learn ξ, as `diffxi train` does.

    Args:
        returns: A file, a named data set, a DataFrame or an array; None for the built-in market.
        estimates: Your own forecasts, in place of the trailing mean.
        **settings: The command's flags, such as `window=60`, `max_weight=0.3` or `config=PATH`.
            Nothing is written unless `out` names a folder. `constraints` takes a function from
            the cvxpy weights, in the order of the returns' columns, to convex constraints.

    Returns:
        The learned Ξ. Read its `verdict` before you use it.
    """
    given = {"returns": returns, "estimates": estimates, **settings}
    result = train(config.gather(Settings, given))
    return result.learned if isinstance(result, Run) else result


def train(settings: Settings, progress: Progress = silent) -> Run | LearnedXi:
    """The run or, if a resumed one had already finished, its stored result."""
    task, left_out = Task.of(settings).complete()
    if left_out:
        logger.warning("%s", left_out)
    with distributed.process_group(task.device), contextlib.ExitStack() as held:
        held.enter_context(cores_for(task.backend))
        trainer = HistoricalTrainer(task) if settings.is_historical else SimulatedTrainer(task)
        writes = settings.out is not None and distributed.is_leader()
        folder = RunFolder(task, "train", task.digest) if writes else None
        if finished := distributed.from_leader(_stored_result(folder)):
            return (
                finished.with_constraints(settings.constraints)
                if settings.constraints
                else finished
            )
        if folder:
            held.enter_context(folder.writing())
        progress("Checking the solver", 0, None)
        checked = cross_check(task, trainer.risk, *trainer.probe())
        if checked:
            logger.info("%s", checked)
        progress("Choosing a candidate", 0, None)
        checkpoint = _descend(task, trainer, folder, progress)
        progress("Comparing", 0, None)
        notes = [task.history.returns.attrs.get("summary"), left_out, checked]
        run = _conclude(task, trainer, checkpoint, list(filter(None, notes)))
        for warning in run.findings.warnings:
            logger.warning("%s", warning)
        if folder:
            progress("Writing the report", 0, None)
            _write(run, folder)
        return run


def _stored_result(folder: RunFolder | None) -> LearnedXi | None:
    if folder is None or not folder.is_finished():
        return None
    logger.info("The run in %s had already finished, so nothing was changed.", folder.path)
    return load(folder.path)


@dataclass(frozen=True)
class _Checkpoint:
    state: State
    rows: list[dict[str, Any]]  # the scores of this checkpoint and of all before it

    def record(self) -> records.Record:
        moving = {name: getattr(self.state, name).cpu().numpy() for name in _MOVING}
        scores = pd.DataFrame(self.rows)
        return moving | {"score_names": list(scores), "scores": scores.to_numpy(float)}

    @classmethod
    def of(cls, record: records.Record) -> "_Checkpoint":
        rows = [dict(zip(record["score_names"], row, strict=True)) for row in record["scores"]]
        return cls(State(record["step"], *(torch.tensor(record[name]) for name in _MOVING)), rows)


def _newest_checkpoint(folder: RunFolder | None) -> _Checkpoint | None:
    if folder is None:
        return None
    for path in reversed(checkpoint_paths(folder.path)):
        if checkpoint := folder.read_checkpoint(path, _Checkpoint.of):
            logger.info("Resuming from step %d.", checkpoint.state.step)
            return checkpoint
    return None


def _descend(
    task: Task, trainer: Trainer, folder: RunFolder | None, progress: Progress
) -> _Checkpoint:
    def checkpoint_at(state: State, earlier: list[dict[str, Any]]) -> _Checkpoint:
        xi = trainer.xi(state.parameters)
        checkpoint = _Checkpoint(
            state, [*earlier, {"step": state.step, **trainer.scoreboard.checkpoint(xi)}]
        )
        if folder:
            record = to_record(_learned(task, trainer, xi, state.step), Units())
            folder.save_checkpoint(state.step, record | checkpoint.record())
        return checkpoint

    latest = distributed.from_leader(_newest_checkpoint(folder))
    descent = trainer.descent
    if latest is None:
        latest = checkpoint_at(descent.first_state(), [])
    else:
        moved = {name: trainer.risk.tensor(getattr(latest.state, name).numpy()) for name in _MOVING}
        latest = replace(latest, state=State(latest.state.step, **moved))
    for state in descent.states_after(latest.state):
        progress("Training", state.step, descent.steps)
        if state.step % (task.settings.checkpoint_every or 1) == 0 or state.step == descent.steps:
            latest = checkpoint_at(state, latest.rows)
    return latest


def _learned(task: Task, trainer: Trainer, xi: torch.Tensor, step: int) -> LearnedXi:
    history, settings, assets = task.history, task.settings, task.history.assets
    upcoming, trailing = history.upcoming, history.forecasts is None
    if trailing and len(history.returns) >= task.window:
        latest = estimators.latest_mean(
            history.returns.to_numpy(), task.window, task.mean_half_life
        )
        upcoming = pd.Series(latest, assets)
    origin = Origin(
        trials=settings.trials,
        estimates="trailing mean" if trailing else "forecasts",
        window=task.window if trailing else None,
        mean_half_life=task.mean_half_life,
        covariance=settings.covariance if task.given_sigma is None else "given",
        covariance_half_life=settings.covariance_half_life,
        periods_per_year=task.periods_per_year,
        first_date=history.when(0) if history.dated else None,
        last_date=history.when(-1) if history.dated else None,
        data_hash=task.digest,
        objective=settings.objective,
        candidate=trainer.candidate,
        step=step,
        reading=settings.model_dump(include=_LASTING_OPTIONS, exclude_defaults=True),
        warnings=task.warnings,
    )
    return LearnedXi(
        pd.Series(xi.numpy(), assets, name="xi"),
        pd.DataFrame(trainer.risk.sigma, assets, assets),
        trainer.scoreboard.risk.cap,
        task.mandate,
        origin,
        None if upcoming is None or upcoming.isna().any() else upcoming.rename(None),
    )


def _conclude(task: Task, trainer: Trainer, last: _Checkpoint, notes: list[str]) -> Run:
    xi = trainer.xi(last.state.parameters)
    findings, learned = trainer.conclude(xi), _learned(task, trainer, xi, last.state.step)
    origin = replace(
        learned.origin, verdict=findings.verdict, beat_tuned_identity=findings.beat_tuned_identity
    )
    checkpoints = pd.DataFrame(last.rows).astype({"step": int}).set_index("step")
    theorem3 = trainer.scoreboard.theorem3_xi
    return Run(
        task,
        replace(learned, origin=origin),
        findings,
        checkpoints.assign(basis=_BASIS[task.settings.is_historical]),
        None if theorem3 is None else pd.Series(theorem3.numpy(), learned.assets, name="xi"),
        notes,
    )


def _write(run: Run, folder: RunFolder) -> None:
    from diffxi.report.pages import run_page

    storage.write_csv(folder.path / "checkpoints.csv", run.checkpoints)
    storage.write_atomically(folder.path / "xi.json", export_bytes(run.learned, ".json"))
    storage.write_csv(folder.path / "xi.csv", vector_table(run.learned, Units()))
    storage.write_atomically(folder.path / REPORT, run_page(run))
    if UNSTORED in run.learned.caveats:
        logger.warning("%s", UNSTORED)
