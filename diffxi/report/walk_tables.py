"""The tables of a walk through time: a backtest's, or that of a run's held-out dates."""

from typing import NamedTuple

import pandas as pd

from diffxi.evaluation import profiles
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.holdout import HoldOut
from diffxi.evaluation.plan import PLAIN
from diffxi.evaluation.verdict import Outcome, display_scale
from diffxi.problem.costs import RATES, Paid
from diffxi.report.tables import Table, intervals, label, number, with_error

# By column of the summary: its heading, its factor and its format.
_COLUMNS = {
    "return": ("Return %", 100, ".2f"),
    "volatility": ("Vol %", 100, ".2f"),
    "sharpe": ("Sharpe", 1, ".2f"),
    "active_return": ("Active %", 100, ".2f"),
    "tracking_error": ("TE %", 100, ".2f"),
    "information_ratio": ("IR", 1, ".2f"),
    "volatility_to_cap": ("Risk/cap", 1, ".2f"),
    "max_drawdown": ("Drawdown %", 100, ".1f"),
    "turnover": ("Turnover", 1, ".2f"),
    "costs": ("Costs %", 100, ".2f"),
    **{f"{part}_costs": (f"{part.capitalize()} %", 100, ".2f") for part in Paid._fields},
    "gross_exposure": ("Gross", 1, ".2f"),
    "concentration": ("Σx²", 1, ".3f"),
}
_ACTIVE = "TE is tracking error, and IR information ratio."


def _cells(summary: pd.DataFrame, columns: list[str]) -> dict[str, list[str]]:
    shown = {name: _COLUMNS[name] for name in columns}
    return {
        heading: [number(factor * value, spec) for value in summary[name]]
        for name, (heading, factor, spec) in shown.items()
    }


def _by_strategy(
    walk: Backtest, title: str, strategies: pd.Index, cells: dict[str, list[str]], note: str = ""
) -> Table:
    rows = zip(
        (label(name, walk.plan.own_rivals) for name in strategies), *cells.values(), strict=True
    )
    return Table(title, ["", *cells], [list(row) for row in rows], note)


def _per(walk: Backtest) -> str:
    return "year" if walk.periods_per_year else "period"


def held_out_table(held_out: HoldOut) -> Table:
    walk = held_out.walk
    year, summary = walk.periods_per_year or 1, walk.summary
    factor, unit = display_scale(walk.objective, walk.periods_per_year)
    first, returns, ratios = "return", walk.returns, ["volatility", "sharpe"]
    if benchmarked := "benchmark" in walk.returns:
        first, returns = "active_return", walk.active_returns
        ratios = ["tracking_error", "information_ratio"]
    means = zip(100 * summary[first], 100 * year * returns.sem(), strict=True)
    leads = [walk.lead("objective", name, "markowitz") for name in summary.index]
    ends = [(lead.value, lead.low, lead.high) for lead in leads]
    table = pd.DataFrame(ends, columns=["lead", "lead_low", "lead_high"])
    cells = {
        _COLUMNS[first][0]: [with_error(mean, error, ".2f") for mean, error in means],
        **_cells(summary, [*ratios, "volatility_to_cap", "turnover"]),
        "Lead over Markowitz": list(intervals(table, "lead", factor)),
    }
    title = f"On the {held_out.span}, a {_per(walk)}, net of costs"
    note = (
        f"± is one standard error. The lead is in {walk.objective} ({unit}), with its 95% interval."
    )
    return _by_strategy(
        walk, title, summary.index, cells, f"{note} {_ACTIVE}" if benchmarked else note
    )


def outcome_table(walk: Backtest) -> Table:
    """The scorecard, for a terminal."""
    card = scorecard(walk)
    rows = [[each.subject, each.figures, each.outcome] for each in card.cards if each.figures]
    return Table("Against each rival", ["", "Lead", "Outcome"], rows, card.note, ends_in_text=True)


def backtest_tables(result: Backtest) -> list[Table]:
    """Every strategy's figures, and then the learned Ξ's lead over each rival."""
    return [_performance(result), _learned_leads(result)]


def brief_table(walk: Backtest) -> Table:
    columns = ["return", "volatility", "sharpe"]
    if "benchmark" in walk.returns:
        columns = ["active_return", "tracking_error", "information_ratio"]
    columns = [name for name in (*columns, "volatility_to_cap", "turnover") if name in walk.summary]
    first, last = walk.panel.when(walk.plan.first), walk.panel.when(-1)
    title = (
        f"Backtest of {len(walk.returns):,} dates, {first} to {last}, a {_per(walk)}, net of costs"
    )
    return _by_strategy(walk, title, walk.summary.index, _cells(walk.summary, columns))


def year_table(walk: Backtest) -> Table | None:
    if not walk.panel.dated:
        return None
    shown = [name for name in ("learned", *walk.rivals) if name != "cash"]
    years, periods = 100 * walk.by_year[shown], walk.returns.groupby(walk.years).size()
    rows = [
        [str(year), f"{periods[year]:,}", *map(number, row)] for year, *row in years.itertuples()
    ]
    return Table(
        "Return in each calendar year, net of costs, %",
        ["", "Periods", *(label(name, walk.plan.own_rivals) for name in shown)],
        rows,
    )


class Card(NamedTuple):
    subject: str
    outcome: str
    figures: str
    tone: str = ""  # "good" or "bad"


class Scorecard(NamedTuple):
    cards: list[Card]
    note: str


def scorecard(walk: Backtest) -> Scorecard:
    """The verdict, with a card for each rival and one for the risk."""
    factor, unit = display_scale(walk.objective, walk.periods_per_year)
    tones = {Outcome.WON: "good", Outcome.LOST: "bad", Outcome.RUINED: "bad"}
    cards = []
    for rival, outcome in walk.judgement.outcomes.items():
        lead = walk.lead("objective", "learned", rival).scaled(factor)
        subject = "Whole policy" if rival == PLAIN and rival not in walk.plan.own_rivals else "Ξ"
        figures = "{} [{}, {}]".format(
            *(number(x, "+.2f") for x in (lead.value, lead.low, lead.high))
        )
        subject = f"{subject} against {walk.judgement.name_of(rival)}"
        cards.append(Card(subject, outcome.value, figures, tones.get(outcome, "")))
    if pd.notna(risk := walk.summary["volatility_to_cap"]["learned"]):
        tone = "bad" if risk > profiles.TOLERATED_RISK else ""
        cards.append(Card("Realised risk", f"{risk:.2f} × the cap", "", tone))
    note = f"Leads are in {walk.objective}, {unit}, with 95% intervals."
    return Scorecard(cards, " ".join([note, *walk.judgement.notes()]))


def _further_costs(walk: Backtest) -> list[str]:
    """In words, what was paid beside the spread."""
    mandate = walk.mandate
    return [x.phrase for x in mandate.terms if x.charge in RATES and x is not mandate.spread]


def cost_table(walk: Backtest) -> Table | None:
    """Each kind of cost apart, if there is more than one."""
    if not _further_costs(walk):
        return None
    columns = ["turnover", *(f"{part}_costs" for part in walk.cost_parts), "costs"]
    title = f"What each strategy paid, a {_per(walk)}"
    if size := walk.mandate.market_impact.fund_size:
        title += f", as a fund of {size:,.0f}"
    return _by_strategy(walk, title, walk.summary.index, _cells(walk.summary, columns))


def volume_table(walk: Backtest) -> Table:
    shares = 100 * walk.volume_traded()[walk.rebalanced]
    figures = shares.agg(["mean", "max"]).T.sort_values("max", ascending=False, kind="stable")
    rows = [[str(name), *map(number, row)] for name, *row in figures.itertuples()]
    title = "Every name’s trades as a share of a day’s volume, %"
    return Table(title, ["Asset", "Mean", "Largest"], rows)


def _performance(result: Backtest) -> Table:
    summary, plan = result.summary, result.plan
    columns = ["return", "volatility", "sharpe", "volatility_to_cap", "max_drawdown"]
    if benchmarked := "benchmark" in result.returns:
        active = ["active_return", "tracking_error", "information_ratio", "volatility_to_cap"]
        columns = ["return", "sharpe", *active]
    has_shorts = any((weights.to_numpy() < -1e-9).any() for weights in result.weights.values())
    columns += ["turnover", "costs", "gross_exposure" if has_shorts else "concentration"]
    flat = result.mandate.spread.rates.others
    costs = "each asset’s costs" if flat is None else f"{1e4 * flat:g} basis points"
    costs = ", ".join([costs, *_further_costs(result)])
    title = (
        f"{len(result.returns):,} dates, {plan.panel.when(plan.first)} to {plan.panel.when(-1)}, "
        f"a {_per(result)}, net of {costs}"
    )
    notes = [_ACTIVE] if benchmarked else []
    if infeasible := result.fell_back.sum():
        notes.append(f"The cap was infeasible on {infeasible} dates.")
    return _by_strategy(result, title, summary.index, _cells(summary, columns), " ".join(notes))


def _measures(result: Backtest) -> dict[str, tuple[str, float]]:
    ratio = {"sharpe": ("Sharpe", 1.0)}
    if "benchmark" in result.returns:
        ratio = {"information_ratio": ("Information ratio", 1.0)}
    return {"return": ("Return, points", 100), **ratio, "utility": ("Utility, points", 100)}


def _learned_leads(result: Backtest) -> Table:
    ours, cells = result.summary.loc["learned"], {}
    for measure, (heading, factor) in _measures(result).items():
        leads = {
            f"lead{end}": [ours[f"{measure}_vs_{rival}{end}"] for rival in result.rivals]
            for end in ("", "_low", "_high")
        }
        cells[heading] = list(intervals(pd.DataFrame(leads), "lead", factor))
    title = f"The learned Ξ’s lead over each rival, a {_per(result)}, with 95% intervals"
    note = " ".join(result.judgement.notes())
    return _by_strategy(result, title, pd.Index(result.rivals), cells, note)


def leads_over(result: Backtest, rival: str) -> Table:
    others = result.summary.drop(rival)
    cells = {
        heading: list(intervals(others, f"{measure}_vs_{rival}", factor))
        for measure, (heading, factor) in _measures(result).items()
    }
    return _by_strategy(
        result, f"Every strategy less {result.judgement.name_of(rival)}", others.index, cells
    )


def comparison_table(runs: pd.DataFrame) -> Table:
    """Of what `compare` returns."""
    ratio = "sharpe" if "sharpe" in runs else "information_ratio"
    cells = _cells(runs, [str(name) for name in runs if name in _COLUMNS])
    cells["Lead in return, points"] = list(intervals(runs, "return_lead", 100))
    cells[f"Lead in {_COLUMNS[ratio][0]}"] = list(intervals(runs, f"{ratio}_lead", 1))
    rows = [list(row) for row in zip(map(str, runs.index), *cells.values(), strict=True)]
    title = f"On {runs.attrs['dates']:,} shared dates, a {runs.attrs['per']}, net of costs"
    title += "" if ratio == "sharpe" else " and of the benchmark"
    return Table(title, ["", *cells], rows, "Leads are over the first run, with 95% intervals.")
