"""The backtests of a grid of settings, with a verdict that allows for their number."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from diffxi.display import Displayed
from diffxi.evaluation.backtest import FOLLOWED, Backtest
from diffxi.evaluation.choice import chosen_among
from diffxi.evaluation.intervals import FEWEST_DATES, Bootstrap, Difference
from diffxi.evaluation.profiles import reference
from diffxi.evaluation.verdict import DOUBT, NAMES, VERBS, Outcome, outcome
from diffxi.training.objectives import Objective

CHOSEN = "chosen"


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Displayed):
    """A backtest for each combination of some settings, and the one that chose among them.

    Attributes:
        combinations: Each one's settings. The last key of the grid varies fastest.
        runs: Each one's `Backtest`, or None if it failed.
        failures: By row, why those failed.
    """

    combinations: Sequence[Mapping[str, Any]]
    runs: Sequence[Backtest | None]
    failures: Mapping[int, str]

    @property
    def finished(self) -> dict[int, Backtest]:
        """The runs that did not fail, by row."""
        return {row: run for row, run in enumerate(self.runs) if run is not None}

    @cached_property
    def chosen(self) -> Backtest:
        """The backtest that, at each refit, follows the row with the best record so far.

        It pays for switching, and its `refits` name the row under "combination".
        """
        return chosen_among(self.finished)

    @property
    def measure(self) -> str:
        """The column of `table` by which rows are chosen and compared."""
        return "information_ratio" if reference(self.chosen) == "benchmark" else "sharpe"

    @cached_property
    def leads(self) -> dict[int | str, Difference]:
        """Each row's yearly lead over the strategy that uses no estimate, and then `chosen`'s.

        They are on the dates that all the runs share, and their intervals hold all together.
        """
        walks: dict[Any, Backtest] = {**self.finished, CHOSEN: self.chosen}
        solvent = {key: walk for key, walk in walks.items() if "learned" not in walk.ruined}
        dates, rival = self.chosen.returns.index, reference(self.chosen)
        columns = {f"{k}": x.scored(self.measure)[1]["learned"][dates] for k, x in solvent.items()}
        columns[rival] = self.chosen.scored(self.measure)[1][rival]
        seed, year = self.chosen.plan.recipe.seed, self.chosen.periods_per_year or 1
        bootstrap = Bootstrap(Objective("sharpe").score, pd.DataFrame(columns), seed)
        found = zip(solvent, bootstrap.joint_leads([(f"{k}", rival) for k in solvent]), strict=True)
        return dict.fromkeys(walks, Difference()) | {k: x.scaled(year**0.5) for k, x in found}

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each combination: its settings, its figures, its `lead` and any `error`.

        The figures are the learned strategy's in that run's `summary`. `lead_low` and `lead_high`
        bound 95% intervals that allow for the number of rows.
        """
        figures = {k: run.performance.loc["learned"] for k, run in self.finished.items()}
        leads = {k: (x.value, x.low, x.high) for k, x in self.leads.items() if k != CHOSEN}
        parts = (
            pd.DataFrame(figures).T,
            pd.DataFrame.from_dict(leads, "index", columns=["lead", "lead_low", "lead_high"]),
            pd.Series(self.failures, dtype=object, name="error").to_frame(),
        )
        table = pd.DataFrame(self.combinations)
        for part in parts:
            table = table.join(part.rename(columns={name: f"{name}_found" for name in table}))
        return table.rename_axis(FOLLOWED)

    @property
    def best(self) -> int | None:
        """The row with the largest lead, in hindsight."""
        known = [row for row in self.finished if pd.notna(self.leads[row].value)]
        return max(known, key=lambda row: self.leads[row].value, default=None)

    def label(self, row: int) -> str:
        """A row's settings, in words."""
        pairs = self.combinations[row].items()
        return ", ".join(f"{key.replace('_', '-')} {value}" for key, value in pairs)

    def outcome(self, key: int | str) -> Outcome:
        """What the interval of a row, or of "chosen", supports."""
        walk = self.chosen if key == CHOSEN else self.finished[int(key)]
        if "learned" in walk.ruined:
            return Outcome.RUINED
        return outcome(self.leads[key], len(self.chosen.returns))

    @property
    def won(self) -> bool:
        """Whether any row, or the choice among them, clearly leads once all are allowed for."""
        return any(self.outcome(key) is Outcome.WON for key in self.leads)

    @cached_property
    def verdict(self) -> str:
        """How choosing from the past did, and how much of the best row's lead may be luck."""
        count = len(self.finished)
        tried = f"{count} combinations" if count > 1 else "1 combination"
        parts = [f"Choosing among {tried} from the past alone {self._clause(CHOSEN)}."]
        if (best := self.best) is not None:
            parts.append(f"The best in hindsight, with {self.label(best)}, {self._clause(best)}.")
        is_brief = len(self.chosen.returns) < FEWEST_DATES
        parts.append(
            "The dates are too few to tell."
            if is_brief
            else "The intervals allow for the number tried."
        )
        if self.failures:
            parts.append(f"Another {len(self.failures)} failed.")
        return " ".join(parts + [DOUBT] * any(run.doubts for run in self.finished.values()))

    def _clause(self, key: int | str) -> str:
        if (found := self.outcome(key)) is Outcome.RUINED:
            return "lost all its wealth"
        if pd.isna((lead := self.leads[key]).value):
            return "took too little risk to be judged"
        ratio = "Sharpe ratio" if self.measure == "sharpe" else "information ratio"
        return (
            f"{VERBS[found]} {NAMES[reference(self.chosen)]}: {lead.value:+z.2f} in {ratio} "
            f"(95% interval {lead.low:+z.2f} to {lead.high:+z.2f})"
        )

    @property
    def warnings(self) -> list[str]:
        """Why each row failed, and then each warning of any run, once."""
        failures = [f"With {self.label(row)}: {why}" for row, why in self.failures.items()]
        walks = (self.chosen, *self.finished.values())
        texts = [*failures, *dict.fromkeys(text for walk in walks for text in walk.warnings)]
        shared = len(self.chosen.returns)
        if any(len(walk.returns) != shared for walk in walks):
            texts.append(
                f"The runs trade on different dates. Compare their leads, which are on the "
                f"{shared} that they share. The other figures are each on a run's own."
            )
        return texts
