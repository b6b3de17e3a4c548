"""A backtest for each combination of some settings, spread over processes by joblib."""

import contextlib
import hashlib
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Unpack

import joblib

from diffxi.api import config
from diffxi.api.backtest import check_first_date, relabelled
from diffxi.api.grid import Grid, checked_grid, combinations
from diffxi.api.inputs import MARKET_SETTINGS, Market, read_market
from diffxi.api.keywords import BacktestKeywords, Data
from diffxi.api.planning import PlannedBacktest
from diffxi.api.settings import BacktestSettings
from diffxi.api.signatures import showing
from diffxi.cores import thread_count
from diffxi.data import sharing
from diffxi.data.warnings import kept_warnings, silenced, warn
from diffxi.errors import DiffxiError, InputError
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.sweep import Sweep
from diffxi.evaluation.walk import Stretch, walked
from diffxi.progress import Progress, silent
from diffxi.report.folders import write_sweep
from diffxi.size_limits import memory_explained
from diffxi.storage import walks
from diffxi.storage.exports import checkpoint_path
from diffxi.storage.folder import RunFolder, RunIdentity
from diffxi.training.devices import cores_for
from diffxi.training.distributed import is_launched

# A plan's stretches, with the note of its cross-check, or else why it failed.
Walked = tuple[list[Stretch], str | None] | Exception


@showing(BacktestKeywords, BacktestSettings)
def sweep(
    returns: Data | None = None,
    estimates: Data | None = None,
    *,
    grid: Mapping[str, Any] | None = None,
    n_jobs: int | None = None,
    **settings: Unpack[BacktestKeywords],
) -> Sweep:
    """Backtest every combination of some settings, as `diffxi sweep` does.

    Args:
        returns: A file, a named data set, a DataFrame or an array.
        estimates: Your own forecasts, in place of the trailing mean.
        grid: The values of each setting that varies, such as `{"window": [12, 60]}`. None among
            them is the default. A config may hold it, as a table.
        n_jobs: The combinations that run at once. By default, one on each core, or as
            `joblib.parallel_config` says.
        **settings: All that `backtest` takes.

    Returns:
        The result, with `verdict`, `table`, `runs` and `chosen`.
    """
    given = {"returns": returns, "estimates": estimates, config.GRID: grid, **settings}
    result = run_sweep(given, n_jobs)
    labelled = replace(result, runs=[run and relabelled(run, returns) for run in result.runs])
    vars(labelled)["chosen"] = relabelled(result.chosen, returns)
    return labelled


@memory_explained()
def run_sweep(given: Mapping[str, Any], jobs: int | None, progress: Progress = silent) -> Sweep:
    if is_launched():
        raise InputError("A sweep spreads its work by joblib. Start it without torchrun.")
    if jobs is not None and (type(jobs) is not int or jobs == 0):
        raise InputError(f"--jobs is {jobs!r}. Give a positive whole number, or -1 for every core.")
    values = config.gathered_values(BacktestSettings, given)
    fixed = [key for key, value in given.items() if value is not None]
    grid = checked_grid(values.pop(config.GRID, None), fixed)
    BacktestSettings.require_known(values)
    rows, failures = combinations(grid), dict[int, Exception]()
    asked, planned = _planned(values, rows, failures, progress)
    shown = [_shown(row, asked.get(place)) for place, row in enumerate(rows)]
    folder = _folder(asked, planned, grid, shown)
    is_writing = folder is not None and not folder.is_finished()
    with folder.writing() if folder and is_writing else contextlib.nullcontext():
        with silenced():  # since each warning is given once, below
            runs = _runs(planned, failures, folder, is_writing, jobs, progress)
        _require_some(runs, failures)
        reasons = {place: _reason(failures[place]) for place in sorted(failures)}
        result = Sweep(shown, [runs.get(place) for place in range(len(rows))], reasons)
        for warning in result.warnings:
            warn(warning)
        if folder and is_writing:
            progress("Writing the report", 0, None)
            write_sweep(result, folder.working)
    return result


def _planned(
    values: dict[str, Any],
    rows: Sequence[dict[str, Any]],
    failures: dict[int, Exception],
    progress: Progress,
) -> tuple[dict[int, BacktestSettings], dict[int, PlannedBacktest]]:
    """The settings and the plan of each row that has them. Rows share the files that they can."""
    asked, planned = {}, dict[int, PlannedBacktest]()
    markets: dict[tuple[int, ...], tuple[Market, list[str]] | DiffxiError] = {}
    for place, row in enumerate(rows):
        progress("Reading", place, len(rows))
        key = tuple(id(value) for name, value in row.items() if name in MARKET_SETTINGS)
        try:
            asked[place] = settings = BacktestSettings.of(config.overridden(values, row))
            with silenced() if planned else contextlib.nullcontext():
                if isinstance(found := markets.get(key) or _market(settings), DiffxiError):
                    markets[key] = found
                    raise found
                market, warnings = markets[key] = found
                own = PlannedBacktest.of(settings, market)
            job = replace(own.job, warnings=warnings + own.job.warnings)
            planned[place] = replace(own, job=job)
        except DiffxiError as error:
            failures[place] = error
    _require_some(planned, failures)
    return asked, planned


def _market(settings: BacktestSettings) -> tuple[Market, list[str]] | DiffxiError:
    try:
        with kept_warnings() as warnings:
            return read_market(settings), warnings
    except DiffxiError as error:
        return error


def _require_some(left: Mapping[int, object], failures: Mapping[int, Exception]) -> None:
    if not left:
        error = failures[min(failures)]
        if isinstance(error, DiffxiError):
            raise type(error)(f"Every combination failed. The first: {error}")
        raise error


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, DiffxiError) else f"{type(error).__name__}: {error}"


def _shown(row: Mapping[str, Any], settings: BacktestSettings | None) -> dict[str, Any]:
    """A row's values as they were checked, with a name in place of a path or an object."""
    checked = {
        key: x if settings is None or x is None else getattr(settings, key)
        for key, x in row.items()
    }
    # A whole number that was typed as one stays so.
    checked = {k: row[k] if type(row[k]) in (int, float) else x for k, x in checked.items()}
    return {
        key: x if isinstance(x, str | int | float | None) else _name_of(x)
        for key, x in config.with_paths(checked, lambda path: Path(path).name).items()
    }


def _name_of(value: Any) -> str:
    if isinstance(value, list | dict):
        return str(value)
    return getattr(value, "__name__", type(value).__name__)


def _folder(
    asked: Mapping[int, BacktestSettings],
    planned: Mapping[int, PlannedBacktest],
    grid: Grid,
    shown: Sequence[dict[str, Any]],
) -> RunFolder | None:
    first = asked[min(planned)]
    if first.out is None:
        return None
    data = "".join(each.digest() for each in planned.values())
    compared = {place: each.job.compared_settings() for place, each in planned.items()}
    settings = {k: x for k, x in compared[min(planned)].items() if k not in grid}
    settings["grid"] = f"{len(shown)} combinations ({_digest(repr((shown, compared)))[:12]})"
    return RunFolder(
        Path(str(first.out)).expanduser(),
        RunIdentity("sweep", _digest(data), settings),
        config.as_toml(first, grid),
        [path for each in asked.values() for path in config.input_paths(each)],
        first.resume,
        first.overwrite,
    )


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


def _runs(
    planned: Mapping[int, PlannedBacktest],
    failures: dict[int, Exception],
    folder: RunFolder | None,
    is_writing: bool,
    jobs: int | None,
    progress: Progress,
) -> dict[int, Backtest]:
    """Each row's backtest, from the folder or else from a worker, unless it fails."""
    runs = {}
    for place, each in planned.items() if folder and folder.resume else ():
        assert folder
        if (path := checkpoint_path(folder.working, place)).exists() and (
            stored := folder.read_checkpoint(path, walks.walk_from)
        ):
            runs[place] = replace(each.result(stored.stretches, None), notes=stored.notes)
    left = {place: each for place, each in planned.items() if place not in runs}
    progress("Backtesting", done := len(runs), len(planned))
    for place, found in _spread(left, jobs):
        if isinstance(found, Exception):
            failures[place] = found
        else:
            runs[place] = planned[place].result(*found)
            if folder and is_writing:
                folder.save_checkpoint(place, walks.walk_record(runs[place]))
        progress("Backtesting", done := done + 1, len(planned))
    return runs


def _spread(
    planned: Mapping[int, PlannedBacktest], jobs: int | None
) -> Iterator[tuple[int, Walked]]:
    """Each plan's walk, as it ends. A worker is sent the data, and reads and writes no file."""
    backend, configured = joblib.parallel.get_active_backend()
    has_gpu = any(each.job.settings.device != "cpu" for each in planned.values())
    if jobs is None and configured is None and backend.default_n_jobs == 1:
        jobs = 1 if has_gpu else max(min(thread_count(), len(planned)), 1)
    token, task = uuid.uuid4(), joblib.delayed(_walked)
    tasks = (task(k, x.plan, x.job.settings.cross_check, token) for k, x in planned.items())
    try:
        yield from joblib.Parallel(jobs, batch_size=1, return_as="generator_unordered")(tasks)
    finally:
        sharing.forget()


def _walked(place: int, plan: Plan, cross_check: str, token: uuid.UUID) -> tuple[int, Walked]:
    try:
        with sharing.sharing(token), cores_for(plan.policy.engine.solver), memory_explained():
            checked = check_first_date(plan, cross_check)
            return place, ([stretch for _, stretch in walked(plan, {}, may_fork=False)], checked)
    except Exception as error:  # even of a user's own model, since the other rows are worth having
        return place, error
