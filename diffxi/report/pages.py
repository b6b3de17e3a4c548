"""The self-contained pages of a run and of a backtest. Their words are in templates/."""

import base64
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from diffxi._version import __version__
from diffxi.data import datasets
from diffxi.learning import config
from diffxi.learning.result import Run
from diffxi.learning.task import Task
from diffxi.report import run_plots, style
from diffxi.report.axes import MOST_NAMED
from diffxi.report.tables import LABELS, Table, backtest_tables, number, run_tables
from diffxi.studies.backtest.summary import Backtest

_LARGEST = 20  # holdings that are named when there are too many assets to name them all
_HELD = ("learned", "theorem3", "true_optimum", "tuned_identity", "markowitz")


def run_page(run: Run) -> str:
    assets, scores = _by_weight(run.findings.mean_weights["learned"]), run.findings.kappa_curve
    # κI is picked from a grid, so it has one checkpoint and no curve.
    descended = len(run.checkpoints) > 1 or scores is None
    with style.styled():
        return _render(
            "run.html",
            run.task,
            run=run,
            verdict=run.findings.verdict,
            warnings=run.findings.warnings + run.learned.caveats,
            notes=_notes(run.task, run.notes),
            tables=run_tables(run),
            learning_curve=_embedded(run_plots.learning_curve(run)) if descended else None,
            kappa_curve=None if scores is None else _embedded(run_plots.kappa_curve(run, scores)),
            asset_views=_asset_views(partial(run_plots.by_asset, run), assets),
            asset_table=_run_assets(run, assets),
        )


def backtest_page(result: Backtest) -> str:
    from diffxi.report import backtest_plots as plots

    task = result.plan.task
    assets = _by_weight(result.weights["learned"].abs().mean())
    with style.styled():
        return _render(
            "backtest.html",
            task,
            result=result,
            verdict=result.verdict,
            warnings=result.warnings,
            notes=_notes(task, [task.history.returns.attrs.get("summary", "")]),
            tables=backtest_tables(result),
            wealth=_embedded(plots.wealth_and_drawdown(result)),
            asset_views=_asset_views(partial(plots.weights_over_time, result), assets),
            asset_table=_last_weights(result, assets),
            refits=_embedded(plots.refits(result)),
            refit_table=_refits(result),
            fallback_table=_fallbacks(result, plots.fallback_spans(result)),
        )


def _render(template: str, task: Task, **content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("diffxi.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    shared = {"task": task, "settings": _settings(task), "version": __version__}
    return environment.get_template(template).render(shared | content)


def _embedded(figure: Figure) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(style.svg(figure)).decode()


def _by_weight(weights: pd.Series) -> list[str]:
    return list(weights.sort_values(ascending=False, kind="stable").index)


def _asset_views(plot: Callable[[list[str]], Figure], assets: list[str]) -> dict[str, str]:
    """Figures by what they show: every asset and, if those are many, the largest by name."""
    views = {f"The {_LARGEST} largest holdings": assets[:_LARGEST]} if assets[MOST_NAMED:] else {}
    views[f"All {len(assets):,} assets"] = assets
    return {what: _embedded(plot(shown)) for what, shown in views.items()}


def _notes(task: Task, notes: list[str]) -> list[str]:
    """A page gets forwarded, so it credits a data set, and names a file without its folders."""
    source = task.settings.returns
    if isinstance(source, str):
        notes = [note.replace(source, Path(source).name) for note in notes]
        if data_set := datasets.find(source):
            notes.append(f"Data from {data_set.credit}.")
    return list(filter(None, notes))


def _settings(task: Task) -> dict[str, str]:
    stored = config.storable(task.settings)
    stored |= {name: Path(stored[name]).name for name in config.SOURCES if name in stored}
    return {name.replace("_", "-"): _spelled(value) for name, value in sorted(stored.items())}


def _spelled(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{key}: {_spelled(item)}" for key, item in value.items())
        return f"({'; '.join(pairs)})"
    if isinstance(value, list):
        return ", ".join(map(_spelled, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _run_assets(run: Run, assets: list[str]) -> Table:
    weights = 100 * run.findings.mean_weights[list(_HELD)].dropna(axis=1)
    vectors = {"Learned ξ": run.learned.xi, "Theorem 3’s ξ": run.theorem3_xi}
    columns = {
        name: xi.map(lambda value: number(value, ".3e") if value else "0")
        for name, xi in vectors.items()
        if xi is not None
    }
    columns |= {
        f"{run_plots.label(run, name)} %": weights[name].map(number) for name in weights.columns
    }
    return _by_asset("ξ and mean weights, for every asset", pd.DataFrame(columns).loc[assets])


def _last_weights(result: Backtest, assets: list[str]) -> Table:
    last = pd.DataFrame({LABELS[name]: x.iloc[-1] for name, x in result.weights.items()})
    title = f"The weights held in the last period ({result.plan.task.history.when(-1)}), %"
    return _by_asset(title, (100 * last.loc[assets]).map(number))


def _by_asset(title: str, cells: pd.DataFrame) -> Table:
    return Table(title, ["Asset", *cells.columns], [list(row) for row in cells.itertuples()])


def _refits(result: Backtest) -> Table:
    when = result.plan.task.history.when
    rows = [
        [when(dates[0]), str(candidate), f"{kappa:.3g}", "yes" if left_out else "no"]
        for dates, (candidate, kappa, left_out) in zip(
            result.plan.stretches, result.refits.to_numpy(), strict=True
        )
    ]
    header = ["First period", "Candidate", "Tuned κ", "Data left out"]
    return Table("What each refit chose", header, rows)


def _fallbacks(result: Backtest, spans: list[range]) -> Table:
    when, first = result.plan.task.history.when, result.plan.history
    rows = [[when(first + span[0]), when(first + span[-1]), f"{len(span):,}"] for span in spans]
    return Table("The dates on which the cap was infeasible", ["From", "To", "Dates"], rows)
