"""Results as tables of text, the same in the terminal and on the page."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from diffxi.learning.result import Run
    from diffxi.studies.backtest.summary import Backtest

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
}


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
    if run.task.settings.is_historical:
        return [_held_out(run), _candidates(run), _checkpoints(run)]
    return [_simulated(run)]


def _simulated(run: "Run") -> Table:
    table, labels = run.findings.plug_in, LABELS | {"tuned_identity": "Best κI"}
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
    title = f"On {run.task.held_out_trials:,} held-out trials, per period, ± one standard error"
    title += f". The objective is the {run.task.objective}" * scored
    header = ["", "Return %", "Loss", "Gap closed %", *["Objective %"] * scored]
    return Table(title, header, rows)


def _held_out(run: "Run") -> Table:
    from diffxi.learning.verdict import display_scale

    task, table = run.task, run.findings.held_out
    assert table is not None
    year, (factor, unit) = (
        task.periods_per_year or 1,
        display_scale(task.objective, task.periods_per_year),
    )
    leads = _intervals(table, "lead", factor)
    rows = [
        [
            LABELS[str(name)],
            _with_error(100 * year * row["return"], 100 * year * row["return_error"], ".2f"),
            number(100 * year**0.5 * row["volatility"]),
            number(year**0.5 * row["sharpe"]),
            leads[str(name)],
        ]
        for name, row in table.iterrows()
    ]
    title = (
        f"On the {run.findings.held_out_span}, a {'year' if task.periods_per_year else 'period'}, "
        f"± one standard error. The lead over the tuned κI is in {task.objective} ({unit})"
    )
    return Table(title, ["", "Return %", "Volatility %", "Sharpe", "Lead [95%]"], rows)


def _candidates(run: "Run") -> Table:
    from diffxi.learning.verdict import display_scale

    task, table = run.task, run.findings.candidates
    assert table is not None
    factor, unit = display_scale(task.objective, task.periods_per_year)
    rows = [
        [
            f"{name}{' (chosen)' * bool(row['chosen'])}",
            number(factor * row["score"], ".3f"),
            _with_error(factor * row["lead"], factor * row["lead_error"], ".3f"),
            row["rival"] or "–",
        ]
        for name, row in table.iterrows()
    ]
    title = f"Candidates on the validation folds: {task.objective} ({unit}), ± one standard error"
    return Table(title, ["", "Score", "Lead", "Over"], rows)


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
    from diffxi.studies.backtest.summary import RIVALS

    summary, plan = result.summary, result.plan
    history, per = plan.task.history, summary["per"].iloc[0]
    figures = [
        [
            LABELS[str(name)],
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
    title = (
        f"{len(result.returns):,} dates, {history.when(plan.history)} to {history.when(-1)}, "
        f"a {per}, net of {plan.task.settings.cost_bps:g} basis points. "
        f"The cap was infeasible on {result.fell_back.sum()} of them"
    )
    header = ["", "Return %", "Vol %", "Vol/cap", "Sharpe", "Drawdown %", "Turnover", "Σx²"]
    return [Table(title, header, figures), *(_leads(result, rival, per) for rival in RIVALS)]


def _leads(result: "Backtest", rival: str, per: str) -> Table:
    others = result.summary.drop(rival)
    returns = _intervals(others, f"return_vs_{rival}", 100)
    sharpes = _intervals(others, f"sharpe_vs_{rival}", 1)
    rows = [[LABELS[name], returns[name], sharpes[name]] for name in others.index]
    title = (
        f"Less {LABELS[rival][0].lower()}{LABELS[rival][1:]}, with 95% paired bootstrap intervals"
    )
    return Table(title, ["", f"Return, points a {per}", "Sharpe"], rows)
