"""Saying plainly, in at most three sentences, how the learned Ξ did."""

import math
from collections.abc import Iterator, Sequence
from enum import Enum
from functools import cached_property

import numpy as np
import pandas as pd

from diffxi.evaluation.figures import Figures
from diffxi.evaluation.intervals import FEWEST_DATES, Difference
from diffxi.evaluation.plan import PLAIN, references
from diffxi.training.objectives import Objective

DOUBT = "But the inputs look wrong: see the warnings."
NAMES = {
    "markowitz": "Markowitz",
    "tuned_identity": "the tuned κI",
    "equal_weight": "equal weight",
    "min_variance": "minimum variance",
    "benchmark": "the benchmark",
    "cash": "cash",
    "paper_rule": "κ = 0.5/N (paper_rule)",
    "inverse_variance": "ξ ∝ 1/σ² (inverse_variance)",
    "chi_square": "the χ² ellipsoid (chi_square)",
    "plain": "the plain optimiser",
    "fixed": "the fixed ξ",
}


class Outcome(Enum):
    """How the learned Ξ did against one rival. The values are what a table shows."""

    WON = "Better"
    LOST = "Worse"
    UNCLEAR = "Not clear"
    UNEARNED = "No skill shown"  # a clear lead, but none over the strategy that uses no estimate
    SAME = "The same"
    RUINED = "Ruined"
    OUTLASTED = "It was ruined"


def outcome(lead: Difference, dates: int) -> Outcome:
    """What a lead's 95% interval supports."""
    if dates >= FEWEST_DATES and lead.low > 0:
        return Outcome.WON
    return Outcome.LOST if dates >= FEWEST_DATES and lead.high < 0 else Outcome.UNCLEAR


class Verdict:
    """The judgement of a finished walk."""

    def __init__(self, walk: Figures, doubts_inputs: bool) -> None:
        self._walk, self._dates, self._doubts_inputs = walk, len(walk.returns), doubts_inputs
        self._reference = references(walk.mandate)[0]

    @cached_property
    def outcomes(self) -> dict[str, Outcome]:
        """The outcome against each rival. None is a win unless the reference was beaten too.

        On useless forecasts, one optimiser can truly beat another by trading less. And with the
        reference as a gate, chance gets one try at a false claim, however many rivals there are.
        """
        found = {rival: self._against(rival) for rival in self._walk.rivals}
        if found[self._reference] is Outcome.WON:
            return found
        return {k: Outcome.UNEARNED if each is Outcome.WON else each for k, each in found.items()}

    def name_of(self, rival: str) -> str:
        """What a sentence calls a rival."""
        return repr(rival) if rival in self._walk.plan.own_rivals else NAMES[rival]

    def _against(self, rival: str) -> Outcome:
        walk = self._walk
        if "learned" in walk.ruined:
            return Outcome.RUINED
        if rival in walk.ruined:
            return Outcome.OUTLASTED
        if np.abs(walk.weights["learned"] - walk.weights[rival]).max(axis=None) < 1e-7:
            return Outcome.SAME
        return outcome(walk.lead("objective", "learned", rival), self._dates)

    def sentences(self, subject: str = "The learned Ξ") -> list[str]:
        """What matters most comes first: ruin, a loss of money, any clear loss, and then a win."""
        walk = self._walk
        doubt = [DOUBT] if self._doubts_inputs else []
        if date := walk.ruined.get("learned"):
            return [f"{subject} was ruined on {date}: it lost all its wealth.", *doubt]
        if self.outcomes[self._reference] is Outcome.SAME and self._reference != "equal_weight":
            return [f"{subject} took no bet: its ξ or the costs outweighed the estimates.", *doubt]
        loss = self._shortfall()
        clauses = [loss or self._on_reference(), *self._on_rivals(bool(loss))]
        is_behind = loss or self.outcomes[self._reference] is Outcome.LOST
        if not is_behind and Outcome.LOST in self.outcomes.values():
            clauses.reverse()
        first, *others = clauses
        later = [*doubt, *(f"It {clause}." for clause in others), *self._on_risk()]
        return [f"{subject} {first}.", *later[:2]]

    def _shortfall(self) -> str | None:
        """How far its return fell below the benchmark's or, without one, below cash's."""
        walk = self._walk
        behind = -float(walk.active_returns["learned"].mean())
        if behind <= 0:
            return None
        factor, unit = display_scale(Objective("mean"), walk.periods_per_year)
        name = NAMES["benchmark" if self._reference == "benchmark" else "cash"]
        clause = f"lost to {name} by {_two_digits(factor * behind)} {unit}, net of costs"
        if self._reference == "equal_weight":  # whose own loss may be as large
            return clause
        lead = walk.lead("return", "learned", self._reference)
        is_clear = outcome(lead, self._dates) is Outcome.LOST
        return clause if is_clear else f"{clause}, which may be chance"

    def _on_reference(self) -> str:
        walk, name = self._walk, NAMES[self._reference]
        if (found := self.outcomes[self._reference]) in (Outcome.SAME, Outcome.OUTLASTED):
            return f"{VERBS[found]} {name}"
        objective = walk.objective
        factor, unit = display_scale(objective, walk.periods_per_year)
        lead = walk.lead("objective", "learned", self._reference).scaled(factor)
        is_active_ratio = objective.name == "sharpe" and self._reference == "benchmark"
        measure = "information ratio" if is_active_ratio else objective
        spec = f"+z.{_decimals(lead)}f"
        doubt = f"95% interval {lead.low:{spec}} to {lead.high:{spec}}"
        if self._dates < FEWEST_DATES:
            doubt = f"{self._dates} dates are too few to tell"
        return f"{VERBS[found]} {name}: {lead.value:{spec}} {unit} in {measure} ({doubt})"

    def _on_rivals(self, after_shortfall: bool) -> Iterator[str]:
        """One clause on all the rivals that have not been spoken of, if there is any to give."""
        is_unsaid = after_shortfall and self._reference == "equal_weight"
        others = {k: x for k, x in self.outcomes.items() if k != self._reference or is_unsaid}
        parts = []
        if self._dropped_xi():
            parts.append("is Markowitz’s portfolio, since training found no gain from Ξ")
            others.pop("markowitz")
        for kind, verb in VERBS.items():
            names = [self.name_of(rival) for rival, each in others.items() if each is kind]
            # Beside a clear result, those that are not are left to the table.
            if names and (kind in (Outcome.LOST, Outcome.WON) or not parts):
                clause = f"{verb} {_listed(names, 'or' if kind is Outcome.UNCLEAR else 'and')}"
                parts.insert(0 if kind is Outcome.LOST else len(parts), clause)
        # A win must not hide that Ξ itself, which is the lead over Markowitz, showed no gain.
        kinds = set(others.values())
        is_unproven = others.get("markowitz") is Outcome.UNCLEAR
        if is_unproven and Outcome.WON in kinds and Outcome.LOST not in kinds:
            parts.append(f"{VERBS[Outcome.UNCLEAR]} {NAMES['markowitz']}")
        if parts:
            yield ", and ".join(parts)

    def _dropped_xi(self) -> bool:
        refits = self._walk.refits
        return "restraint" in refits and not refits["restraint"].any()

    def _on_risk(self) -> Iterator[str]:
        walk, is_active = self._walk, self._reference == "benchmark"
        if np.isfinite(walk.caps).all():
            returns = walk.active_returns if is_active else walk.returns
            ratio = returns["learned"].std() / walk.caps.mean() ** 0.5
            risk = "tracking error" if is_active else "volatility"
            yield f"Its {risk} was {ratio:.2f} times the cap."

    def notes(self) -> Iterator[str]:
        """What a reader of the table of leads needs to know."""
        walk = self._walk
        if Outcome.UNEARNED in self.outcomes.values():
            reference = NAMES[self._reference]
            yield f"A lead shows no skill unless the learned Ξ is clearly better than {reference}."
        shared = {
            "refined estimates": walk.estimates_are_refined,
            "risk scale": (walk.risk_scale > 1).any(),
            "aversion to costs": (walk.cost_aversion.dropna() != 1).any(),
        }
        if PLAIN not in walk.plan.left_out and (parts := [k for k, has in shared.items() if has]):
            yield (
                "What Ξ alone adds is the lead over Markowitz, which has the same "
                f"{_listed(parts)}."
            )
        if walk.plan.recipe.candidate == "identity":
            yield "Only κI was asked for, so the learned Ξ is the tuned κI."
        yield from self._on_rules()

    def _on_rules(self) -> Iterator[str]:
        """A remark on a published rule that led all others, in the objective or in the table."""
        walk, ratio = self._walk, {"sharpe": "Sharpe ratio"}
        if self._reference == "benchmark":
            ratio = {"information_ratio": "information ratio"}
        for measure, name in ({"objective": "score"} | ratio).items():
            scores = pd.Series(walk.bootstrap(measure).values).drop(list(walk.ruined))
            is_rule = scores.index.isin(walk.plan.rules)
            if scores[is_rule].max() > scores[~is_rule].max() + 1e-9:
                best = NAMES[str(scores.idxmax())]
                yield f"A published rule had the best {name} of all: {best}."
                return


# In the order in which a sentence takes them.
VERBS = {
    Outcome.LOST: "lost to",
    Outcome.WON: "beat",
    Outcome.UNCLEAR: "is not clearly better than",
    Outcome.OUTLASTED: "outlasted",
    Outcome.SAME: "held the same portfolios as",
}


def display_scale(objective: Objective, periods_per_year: float | None) -> tuple[float, str]:
    """The factor from a score to the figure that people quote, and that figure's unit."""
    if objective.name == "own":
        return 1, "in its own unit"
    if objective.name == "sharpe":
        return math.sqrt(periods_per_year or 1), "a year" if periods_per_year else "a period"
    if periods_per_year and objective.name in ("utility", "mean", "net"):
        return 100 * periods_per_year, "points a year"
    return 100, "points a period"


def _listed(names: Sequence[str], conjunction: str = "and") -> str:
    return f" {conjunction} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _two_digits(value: float) -> str:
    return f"{value:.{min(max(1, 1 - math.floor(math.log10(value))), 6)}f}"


def _decimals(lead: Difference) -> int:
    """Enough for two digits of the interval's width, and for the sign of each of its ends."""
    sizes = (lead.high - lead.low) / 10, abs(lead.low), abs(lead.high)
    return max([1, *(min(-math.floor(math.log10(size)), 6) for size in sizes if size > 0)])
