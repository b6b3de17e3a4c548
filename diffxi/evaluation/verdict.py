"""Saying plainly whether the learned Ξ beat a rival."""

import math

from diffxi.evaluation.intervals import FEWEST_DATES, Difference
from diffxi.training.objectives import Objective

DOUBT = "But the inputs look wrong: see the warnings."
NO_BET = "The learned Ξ took no bet on these dates: its ξ or the costs outweighed the estimates."
WHOLE_POLICY = "the whole policy"
NAMES = {
    "learned": "the learned Ξ",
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


def display_scale(objective: Objective, periods_per_year: float | None) -> tuple[float, str]:
    """The factor from a score to the figure that people quote, and that figure's unit."""
    if objective.name == "own":
        return 1, "in its own unit"
    if objective.name == "sharpe":
        return math.sqrt(periods_per_year or 1), "a year" if periods_per_year else "a period"
    if periods_per_year and objective.name in ("utility", "mean", "net"):
        return 100 * periods_per_year, "points a year"
    return 100, "points a period"


def is_win(lead: Difference, dates: int) -> bool:
    return dates >= FEWEST_DATES and lead.low > 0


def comparison(
    lead: Difference,
    dates: int,
    objective: Objective,
    periods_per_year: float | None,
    rival: str = "the tuned κI",
    measure: str | None = None,
    subject: str = NAMES["learned"],
) -> str:
    """One sentence on the learned Ξ's lead over a rival, on so many unseen dates."""
    factor, unit = display_scale(objective, periods_per_year)
    shown = lead.scaled(factor)
    spec = f"+z.{_decimals(shown)}f"
    figures = (
        f"its {measure or objective} differs by {shown.value:{spec}} {unit} "
        f"(95% interval {shown.low:{spec}} to {shown.high:{spec}})"
    )
    if dates < FEWEST_DATES:
        return f"{dates} dates are too few to tell {subject} from {rival}: {figures}."
    return f"{subject[0].upper()}{subject[1:]} {outcome(lead, dates)} {rival}: {figures}."


def outcome(lead: Difference, dates: int) -> str:
    if is_win(lead, dates):
        return "beat"
    return "lost to" if dates >= FEWEST_DATES and lead.high < 0 else "is not clearly better than"


def _decimals(lead: Difference) -> int:
    """Enough for two digits of the interval's width, and for the sign of each of its ends."""
    sizes = (lead.high - lead.low) / 10, abs(lead.low), abs(lead.high)
    return max([1, *(min(-math.floor(math.log10(size)), 6) for size in sizes if size > 0)])
