"""The hold-out: a walk over the final dates, with one fit on the dates before them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from diffxi.data.panel import Panel
from diffxi.errors import DataError
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.plan import PUBLISHED_RULES, Plan
from diffxi.evaluation.refits import refit
from diffxi.evaluation.verdict import Outcome
from diffxi.evaluation.walk import Walk
from diffxi.policy.policy import Policy
from diffxi.progress import Progress, silent
from diffxi.training.recipe import Recipe
from diffxi.training.trials import FEWEST_TRIALS, trial_rows

FEWEST_HELD_OUT = 2


def hold_out_plan(policy: Policy, panel: Panel, recipe: Recipe, share: float) -> Plan:
    """A plan that trades the last `share` of the dates that have an estimate."""
    rows, window = np.arange(len(panel)), policy.estimators.window
    if panel.forecasts is None:
        estimated, source = rows[window:], f"with a window of {window}"
    else:
        estimated, source = rows[~np.isnan(panel.forecasts[:-1]).all(1)], "and their forecasts"
    if panel.benchmark is not None:
        estimated = estimated[~np.isnan(panel.benchmark[estimated, 0])]
        source += ", and the benchmark's weights,"
    seen = len(estimated) - max(round(share * len(estimated)), FEWEST_HELD_OUT)
    if seen <= 0 or len(trial_rows(policy, panel.past(estimated[seen]))) < FEWEST_TRIALS:
        raise DataError(
            f"{len(panel)} dates {source} give {len(trial_rows(policy, panel))} trials, too few to "
            f"train on {FEWEST_TRIALS} and hold out {FEWEST_HELD_OUT}. Give more dates, or a "
            "smaller --window or --held-out-share."
        )
    covered = panel.past(int(estimated[-1]) + 1)
    return Plan(
        covered, policy, recipe, int(estimated[seen]), None, len(panel), left_out=PUBLISHED_RULES
    )


@dataclass(frozen=True)
class HoldOut:
    walk: Backtest

    @classmethod
    def of(cls, plan: Plan, doubts: Sequence[str] = (), progress: Progress = silent) -> "HoldOut":
        (rows,) = plan.stretches
        stretch = Walk(plan).trade(rows, refit(plan, plan.first, progress))
        return cls(Backtest.of(plan, [stretch], doubts))

    @property
    def span(self) -> str:
        plan = self.walk.plan
        first, last = plan.panel.when(plan.first), plan.panel.when(-1)
        return f"{len(self.walk.returns)} held-out dates, {first} to {last}"

    @property
    def beat_tuned_identity(self) -> bool:
        return self.walk.judgement.outcomes["tuned_identity"] is Outcome.WON

    @property
    def verdict(self) -> str:
        subject = f"On {len(self.walk.returns)} held-out dates, the learned Ξ"
        return " ".join(self.walk.judgement.sentences(subject))
