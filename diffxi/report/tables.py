"""Results as tables of text, the same in the terminal and on the page."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from diffxi.evaluation.backtest import Backtest
    from diffxi.evaluation.holdout import HoldOut
    from diffxi.storage.run import Run

LABELS = {
    "learned": "Learned Ξ",
    "tuned_identity": "Tuned κI",
    "markowitz": "Markowitz",
    "equal_weight": "Equal weight",
    "min_variance": "Minimum variance",
    "theorem3": "Theorem 3",
    "true_optimum": "True optimum",
    "paper_rule": "κ = 0.5/N",
    "inverse_variance": "ξ ∝ 1/σ²",
    "chi_square": "χ² ellipsoid",
    "fixed": "Fixed export",
    "benchmark": "Benchmark",
    "cash": "Cash",
}


def label(strategy: object) -> str:
    """A strategy's name for people. A user's own rival keeps the name that it was given."""
    return LABELS.get(str(strategy), str(strategy))


@dataclass(frozen=True)
class Table:
    title: str
    header: list[str]
    rows: list[list[str]]


def number(value: float, spec: str = ".2f") -> str:
    return format(value, spec.replace(".", "z.")) if math.isfinite(value) else "–"


def _with_error(value: float, error: float, spec: str) -> str:
    return f"{number(value, spec)} ± {number(error, spec)}" if math.isfinite(value) else "–"


def _intervals(table: "pd.DataFrame", column: str, factor: float) -> "pd.Series":
    """Each row's figure with its interval, in as many decimals as the column needs."""
    figures = factor * table[[column, f"{column}_low", f"{column}_high"]]
    spec = "+.2f" if figures.abs().max().max() >= 0.1 else "+.4f"

    def text(row: "pd.Series") -> str:
        return "{} [{}, {}]".format(*(number(x, spec) for x in row)) if row.any() else "0"

    return figures.apply(text, axis=1)


def run_tables(run: "Run") -> list[Table]:
    if run.held_out is None:
        return [_simulated(run)]
    effects = [] if run.learned.effects is None else [_effects(run.learned.effects)]
    return [_held_out(run.held_out), *effects, _checkpoints(run)]


def _simulated(run: "Run") -> Table:
    assert run.standings is not None
    table, labels = run.standings.table, LABELS | {"tuned_identity": "Best κI"}
    scored = "score" in table
    rows = [
        [
            labels[str(name)],
            _with_error(100 * row["return"], 100 * row["loss_error"], ".4f"),
            number(row["loss"], ".2e") if row["loss"] else "0",
            _with_error(row["gap_closed"], row["gap_closed_error"], ".2f"),
            *([number(100 * row["score"], ".4f")] if scored else []),
        ]
        for name, row in table.iterrows()
    ]
    title = f"On {run.standings.trials:,} held-out trials, per period, ± one standard error"
    title += f". The objective is the {run.objective}" if scored else ""
    header = ["", "Return %", "Loss", "Gap closed %", *["Objective %"] * scored]
    return Table(title, header, rows)


def _held_out(held_out: "HoldOut") -> Table:
    from diffxi.evaluation.verdict import display_scale

    walk, table = held_out.walk, held_out.table
    year, (factor, unit) = (
        walk.periods_per_year or 1,
        display_scale(walk.objective, walk.periods_per_year),
    )
    leads = _intervals(table, "lead", factor)
    rows = [
        [
            label(name),
            _with_error(100 * year * row["return"], 100 * year * row["return_error"], ".2f"),
            number(100 * year**0.5 * row["volatility"]),
            number(year**0.5 * row["sharpe"]),
            leads[str(name)],
        ]
        for name, row in table.iterrows()
    ]
    title = (
        f"On the {held_out.span}, net of costs, a {'year' if walk.periods_per_year else 'period'}, "
        f"± one standard error. The lead over the tuned κI is in {walk.objective} ({unit})"
    )
    return Table(title, ["", "Return %", "Volatility %", "Sharpe", "Lead [95%]"], rows)


def _effects(effects: "pd.DataFrame") -> Table:
    rows = [
        [str(name), row["change"], number(row["factor"]), f"{row['low']:.2f} to {row['high']:.2f}"]
        for name, row in effects.iterrows()
    ]
    title = "What each feature does to an asset’s ξ. A factor above 1 means less trust"
    return Table(title, ["", "On", "ξ is multiplied by", "95% interval"], rows)


def _checkpoints(run: "Run") -> Table:
    rows = [
        [
            str(step),
            number(100 * row["realised_return"], ".3f"),
            number(row["loss"], ".2e"),
            number(row["gap_closed"], ".1f"),
            number(row["theorem3_loss"], ".2e"),
            number(row["theorem3_distance"]),
        ]
        for step, row in run.checkpoints.iloc[sorted({0, len(run.checkpoints) - 1})].iterrows()
    ]
    title = "The final fit, in-sample, per period. Loss, gap and Theorem 3 use a plug-in μ"
    header = ["Step", "Realised %", "Loss", "Gap closed %", "Thm 3 loss", "Distance"]
    return Table(title, header, rows)


def backtest_tables(result: "Backtest") -> list[Table]:
    summary, plan = result.summary, result.plan
    history, per = plan.panel, summary["per"].iloc[0]
    figures = [
        [
            label(name),
            number(100 * row["return"]),
            number(100 * row["volatility"]),
            number(row["volatility_to_cap"]),
            number(row["sharpe"]),
            number(100 * row["max_drawdown"], ".1f"),
            number(row["turnover"]),
            number(row["concentration"], ".3f"),
        ]
        for name, row in summary.iterrows()
    ]
    flat = plan.policy.mandate.costs.flat
    costs = "each asset’s costs" if flat is None else f"{1e4 * flat:g} basis points"
    title = (
        f"{len(result.returns):,} dates, {history.when(plan.first)} to {history.when(-1)}, "
        f"a {per}, net of {costs}. "
        f"The cap was infeasible on {result.fell_back.sum()} of them"
    )
    header = ["", "Return %", "Vol %", "Vol/cap", "Sharpe", "Drawdown %", "Turnover", "Σx²"]
    return [Table(title, header, figures), *(_leads(result, rival, per) for rival in result.rivals)]


def _leads(result: "Backtest", rival: str, per: str) -> Table:
    from diffxi.evaluation.verdict import NAMES

    others = result.summary.drop(rival)
    returns = _intervals(others, f"return_vs_{rival}", 100)
    sharpes = _intervals(others, f"sharpe_vs_{rival}", 1)
    rows = [[label(name), returns[name], sharpes[name]] for name in others.index]
    title = f"Less {NAMES.get(rival, rival)}, with 95% paired bootstrap intervals"
    return Table(title, ["", f"Return, points a {per}", "Sharpe"], rows)
