"""The self-contained pages of a run and of a backtest. Their words are in templates/."""

import base64
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from diffxi._version import __version__
from diffxi.cores import forked_map
from diffxi.data.panel import Panel
from diffxi.evaluation import profiles
from diffxi.evaluation.attribution import named_groupings
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.sweep import Sweep
from diffxi.mandate.term import LinearLimit
from diffxi.report import backtest_plots, feature_plots, run_plots, style, sweep, walk_plots
from diffxi.report.axes import MOST_NAMED
from diffxi.report.run_tables import run_tables
from diffxi.report.tables import Table, label, number, sentences
from diffxi.report.walk_tables import (
    backtest_tables,
    cost_table,
    leads_over,
    scorecard,
    volume_table,
    year_table,
)
from diffxi.storage.run import Run

_LARGEST = 20  # holdings that are named when there are too many assets to name them all
_HELD = ("learned", "theorem3", "true_optimum", "tuned_identity", "markowitz")


def run_page(run: Run) -> str:
    page = partial(
        _render,
        panel=run.panel,
        settings=run.settings,
        verdict=run.learned.verdict,
        scorecard=run.held_out and scorecard(run.held_out.walk),
        warnings=run.warnings + run.learned.caveats + run.learned.origin.data_warnings,
        notes=run.notes,
        tables=run_tables(run),
    )
    if run.views:
        return page(
            "views.html", by_view=picture(run_plots.by_view, run.views, run.panel.periods_per_year)
        )
    assets, scores = _by_weight(run_plots.mean_weights(run)["learned"]), run.kappa_curve
    # κI is picked from a grid, so it has one checkpoint and no curve.
    descended = len(run.checkpoints) > 1 or scores is None
    effects = run.learned.effects if run.learned.xi.any() else None
    return page(
        "run.html",
        run=run,
        walk_views=run.held_out and _walk_views(run.held_out.walk),
        effects=None if effects is None else picture(feature_plots.effects, effects),
        learning_curve=picture(run_plots.learning_curve, run) if descended else None,
        stopping=run.stopping and picture(run_plots.stopping_curves, run, run.stopping),
        kappa_curve=None if scores is None else picture(run_plots.kappa_curve, run, scores),
        asset_views=_asset_views(partial(run_plots.by_asset, run), assets),
        asset_table=_run_assets(run, assets),
    )


def backtest_page(result: Backtest) -> str:
    assets = _by_weight(result.weights["learned"].abs().mean())
    return _render(
        "backtest.html",
        result.panel,
        result.settings,
        result=result,
        verdict=result.verdict,
        scorecard=scorecard(result),
        year_table=year_table(result),
        warnings=result.warnings,
        notes=result.notes,
        tables=backtest_tables(result),
        lead_tables=[leads_over(result, rival) for rival in result.rivals],
        walk_views=_walk_views(result),
        wealth=picture(backtest_plots.wealth_and_drawdown, result),
        asset_views=_asset_views(partial(backtest_plots.weights_over_time, result), assets),
        asset_table=_last_weights(result, assets),
        attributions={
            by: picture(backtest_plots.attribution, result, by) for by in named_groupings(result)
        },
        refits=picture(feature_plots.refits, result),
        refit_table=_refits(result),
        fallback_table=_fallbacks(result, backtest_plots.fallback_spans(result)),
    )


def sweep_page(result: Sweep) -> str:
    chosen, rows = result.chosen, result.combinations
    varied = {key: ", ".join(dict.fromkeys(sweep.spelled(x[key]) for x in rows)) for key in rows[0]}
    return _render(
        "sweep.html",
        chosen.panel,
        {**chosen.settings, **varied},
        result=result,
        verdict=result.verdict,
        scorecard=None,
        warnings=result.warnings,
        notes=chosen.notes,
        table=sweep.sweep_table(result),
        chosen_table=backtest_tables(chosen)[0],
        heat_map=picture(sweep.heat_map, result),
        paths=picture(sweep.paths, result),
    )


def rendered(template: str, **content: Any) -> str:
    pictures = list(_pictures_in(content))
    for each, address in zip(pictures, forked_map(_embedded, pictures), strict=True):
        each.address = address
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("diffxi.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["sentences"] = sentences
    return environment.get_template(template).render(content)


def _render(template: str, panel: Panel, settings: Mapping[str, Any], **content: Any) -> str:
    spelled = {name.replace("_", "-"): _spelled(value) for name, value in sorted(settings.items())}
    return rendered(template, panel=panel, settings=spelled, version=__version__, **content)


@dataclass
class Picture:
    """A figure of a page. All of a page's are drawn side by side, before it is rendered."""

    draw: Callable[[], Figure | None]
    address: str | None = None

    def __bool__(self) -> bool:
        return self.address is not None

    def __str__(self) -> str:
        return self.address or ""


def picture(plot: Callable[..., Figure | None], *arguments: Any) -> Picture:
    return Picture(partial(plot, *arguments))


def _pictures_in(content: Mapping[str, Any]) -> Iterator[Picture]:
    for each in content.values():
        if isinstance(each, Picture):
            yield each
        elif isinstance(each, dict):
            yield from _pictures_in(each)


def _embedded(picture: Picture) -> str | None:
    with style.styled():
        if (figure := picture.draw()) is None:
            return None
        return "data:image/svg+xml;base64," + base64.b64encode(style.svg(figure)).decode()


def _walk_views(walk: Backtest) -> dict[str, Any]:
    def plotted(limits: list[LinearLimit], unit: str, factor: float) -> Picture | None:
        return picture(walk_plots.exposures, walk, limits, unit, factor) if limits else None

    mandate, weight = walk.mandate, "Active weight, %" if walk.mandate.benchmark else "Weight, %"
    sectors = profiles.sectors(walk)
    has_impact = mandate.market_impact.in_force
    return {
        "profile": picture(walk_plots.lead_risk_and_turnover, walk),
        "sectors": plotted(sectors, weight, 100),
        "sectors_left_out": max(len(sectors) - walk_plots.MOST_PANELS, 0),
        "exposures": plotted(profiles.other_limits(walk), "Exposure", 1),
        "costs": cost_table(walk),
        "volume": picture(walk_plots.volume_traded, walk) if has_impact else None,
        "volume_table": volume_table(walk) if has_impact else None,
    }


def _by_weight(weights: pd.Series) -> list[str]:
    return list(weights.sort_values(ascending=False, kind="stable").index)


def _asset_views(plot: Callable[[list[str]], Figure], assets: list[str]) -> dict[str, Picture]:
    """Figures by what they show: every asset and, if those are many, the largest by name."""
    views = {f"The {_LARGEST} largest holdings": assets[:_LARGEST]} if assets[MOST_NAMED:] else {}
    views[f"All {len(assets):,} assets"] = assets
    return {what: picture(plot, shown) for what, shown in views.items()}


def _spelled(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{key}: {_spelled(item)}" for key, item in value.items())
        return f"({'; '.join(pairs)})"
    if isinstance(value, list):
        return ", ".join(map(_spelled, value))
    return str(value).lower() if isinstance(value, bool) else str(value)


def _run_assets(run: Run, assets: list[str]) -> Table:
    weights = 100 * run_plots.mean_weights(run).filter(_HELD).dropna(axis=1)
    vectors = {
        "Learned ξ": run.learned.xi,
        "Theorem 3’s ξ": run.standings.theorem3_xi if run.standings else None,
    }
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
    own = result.plan.own_rivals
    last = pd.DataFrame({label(name, own): x.iloc[-1] for name, x in result.weights.items()})
    title = f"The weights held in the last period ({result.panel.when(-1)}), %"
    return _by_asset(title, (100 * last.loc[assets]).map(number))


def _by_asset(title: str, cells: pd.DataFrame) -> Table:
    return Table(title, ["Asset", *cells.columns], [list(row) for row in cells.itertuples()])


def _refits(result: Backtest) -> Table:
    def cell(value: object) -> str:
        return number(value, ".3g") if isinstance(value, float) else _spelled(value)

    firsts = (result.panel.when(rows[0]) for rows in result.plan.stretches)
    facts = result.refits.astype(object).to_numpy()
    rows = [[first, *map(cell, row)] for first, row in zip(firsts, facts, strict=True)]
    return Table("The refits, as in refits.csv", ["First period", *result.refits], rows)


def _fallbacks(result: Backtest, spans: list[range]) -> Table:
    when, first = result.panel.when, result.plan.first
    rows = [[when(first + span[0]), when(first + span[-1]), f"{len(span):,}"] for span in spans]
    return Table("The dates on which the cap was infeasible", ["From", "To", "Dates"], rows)
