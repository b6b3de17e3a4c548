"""The commands that learn: train, backtest and sweep."""

import itertools
import re
import shlex
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from diffxi.api import config as configs
from diffxi.api import sections
from diffxi.api.settings import BacktestSettings, Settings
from diffxi.cli import console
from diffxi.cli.answers import Answer, span
from diffxi.cli.options import Returns, Version, flags_of
from diffxi.mandate.core import CoreSettings
from diffxi.mandate.mandate import TermSettings

S = TypeVar("S", bound=Settings)

Config = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="A TOML file with the flags' names. Flags override it."),
]
_SHARED = (
    sections.Training,
    CoreSettings,
    TermSettings,
    sections.Risk,
    sections.Remembering,
    sections.Estimating,
    sections.Forecasting,
    sections.Reading,
    sections.Confirming,
    sections.Computing,
    sections.Output,
)
_TRAIN_ONLY = ("fixed_trials", "held_out_trials", "held_out_share", "checkpoint_every")


@flags_of(*_SHARED)
def train(
    returns: Returns = None, config: Config = None, version: Version = False, **flags: Any
) -> Answer:
    """Learn how far to trust each estimate, and test that on unseen dates.

    With no RETURNS it trains on a built-in synthetic market, with simulated trials.
    """
    settings = _gathered(Settings, {"returns": returns, "config": config, **flags}, "")

    with console.progress_bar(console.is_speaker()) as progress:
        from diffxi.api import fit
        from diffxi.report.run_tables import run_tables
        from diffxi.report.walk_tables import outcome_table
        from diffxi.storage.run import Run

        result = fit.train(settings, progress)
    learned = result.learned if isinstance(result, Run) else result
    if console.is_speaker():
        for table in run_tables(result) if isinstance(result, Run) else []:
            console.show(table)
        if isinstance(result, Run) and result.held_out:
            console.show(outcome_table(result.held_out.walk))
        for line in filter(
            None, (*learned.origin.lessons, learned.origin.restraint, learned.verdict)
        ):
            console.conclude(line)
        has_report = Path(str(settings.out), "report.html").expanduser().exists()
        written = "The export and report.html are" if has_report else "The export is"
        console.notify(f"{written} in {settings.out}.")
    found = {"verdict": learned.verdict, "xi": learned.xi, "max_variance": learned.max_variance}
    dates = {"first": learned.origin.first_date, "last": learned.origin.last_date}
    return Answer(found | {"folder": settings.out}, dates)


@flags_of(sections.Walking, *_SHARED, without=_TRAIN_ONLY)
def backtest(returns: Returns = None, config: Config = None, **flags: Any) -> Answer:
    """Walk forward through history, retraining as you go, beside the simple rules."""
    settings = _gathered(
        BacktestSettings, {"returns": returns, "config": config, **flags}, "-backtest"
    )

    with console.progress_bar(console.is_speaker()) as progress:
        from diffxi.api.backtest import run_backtest
        from diffxi.report.walk_tables import backtest_tables, cost_table

        result = run_backtest(settings, progress)
    if console.is_speaker():
        for table in backtest_tables(result):
            console.show(table)
        if costs := cost_table(result):
            console.show(costs)
        console.conclude(result.verdict)
        console.notify(f"The returns, weights and report.html are in {settings.out}.")
        config = shlex.quote(str(Path(str(settings.out), configs.CONFIG_NAME)))
        console.notify(f"To trade what was tested, give train and allocate --config {config}")
    found = {"verdict": result.verdict, "summary": result.summary, "folder": settings.out}
    return Answer(found, span(result.returns.index))


@flags_of(sections.Walking, *_SHARED, without=_TRAIN_ONLY)
def sweep(
    returns: Returns = None,
    config: Config = None,
    grid: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUES",
            help="A setting and its values, as in window=12,60, where none is the default. May be "
            "repeated.",
        ),
    ] = None,
    jobs: Annotated[
        int | None,
        typer.Option(metavar="NUMBER", help="Combinations that run at once. Default: one a core."),
    ] = None,
    **flags: Any,
) -> Answer:
    """Backtest every combination of some settings, and choose among them from the past alone."""
    given = _with_folder({"returns": returns, "config": config, "grid": grid, **flags}, "-sweep")

    with console.progress_bar() as progress:
        from diffxi.api.sweep import run_sweep
        from diffxi.report.sweep import sweep_table

        result = run_sweep(given, jobs, progress)
    console.show(sweep_table(result))
    console.conclude(result.verdict)
    console.notify(f"The table, every run and report.html are in {given['out']}.")
    found = {"verdict": result.verdict, "won": result.won, "table": result.table}
    return Answer(found | {"folder": given["out"]}, span(result.chosen.returns.index))


def _gathered(kind: type[S], given: dict[str, Any], suffix: str) -> S:
    return configs.gather(kind, _with_folder(given, suffix))


def _with_folder(given: dict[str, Any], suffix: str) -> dict[str, Any]:
    """If no folder is given, the first free one, or the last to resume."""
    stored = configs.read(Path(given["config"]).expanduser()) if given["config"] else {}
    if given["out"] is None and "out" not in stored:
        source = Path(given["config"] or given["returns"] or "synthetic")
        name = re.sub(r"[^\w-]+", "-", source.stem) + suffix
        folders = (Path("runs", f"{name}-{n}" if n > 1 else name) for n in itertools.count(1))
        earlier = newest = next(folders)
        while newest.exists():
            earlier, newest = newest, next(folders)
        given["out"] = earlier if given["resume"] or given["overwrite"] else newest
    return given | {"out": given["out"] or stored["out"]}
