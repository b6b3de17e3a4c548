"""A finished backtest, with its figures and its verdict."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch

from diffxi.data.history import cash_like
from diffxi.errors import quoted
from diffxi.learning import verdict
from diffxi.learning.evidence import Difference, paired_difference
from diffxi.learning.objectives import Objective
from diffxi.learning.task import Task
from diffxi.studies.backtest.accounts import book
from diffxi.studies.backtest.fixed import Fixed
from diffxi.studies.backtest.plan import Plan
from diffxi.studies.backtest.walk import Stretch, strategy_names

RIVALS = {"tuned_identity": "the tuned κI", "equal_weight": "equal weight"}
# Returns are net of costs already, and this objective's name says so.
_MEASURES = {"return": Objective("net"), "sharpe": Objective("sharpe")}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest:
    """Each table's row is the period so dated. `summary` is yearly if the data has a year."""

    plan: Plan
    returns: pd.DataFrame  # dates × strategies, net of costs
    turnover: pd.DataFrame  # dates × strategies: bought plus sold, as a fraction of wealth
    weights: dict[str, pd.DataFrame]  # by strategy: dates × assets
    caps: pd.Series
    fell_back: pd.Series  # True where the cap was infeasible
    refits: pd.DataFrame  # the candidate and the κ that validation chose at each refit
    warnings: list[str]

    @classmethod
    def of(cls, plan: Plan, stretches: list[Stretch], fixed: Fixed | None) -> "Backtest":
        history = plan.task.history
        outcomes = history.returns.iloc[plan.history :]
        dates = outcomes.index if history.dated else (outcomes.index + 1).rename("row")
        held = np.concatenate([stretch.weights for stretch in stretches]).swapaxes(0, 1)
        names, cost = strategy_names(fixed), plan.task.settings.cost_bps / 1e4
        net, traded = np.transpose([book(x, outcomes.to_numpy(), cost) for x in held], (1, 2, 0))
        fell_back = np.concatenate([stretch.fell_back for stretch in stretches]) > 0
        refits = [(each.candidate, each.kappa, each.left_out) for each in stretches]
        return cls(
            plan,
            pd.DataFrame(net, dates, names),
            pd.DataFrame(traded, dates, names),
            {
                name: pd.DataFrame(x, dates, history.assets)
                for name, x in zip(names, held, strict=True)
            },
            pd.Series(np.concatenate([stretch.caps for stretch in stretches]), dates),
            pd.Series(fell_back, dates),
            pd.DataFrame(refits, dates[:: plan.refit_every], ["candidate", "kappa", "left_out"]),
            plan.task.warnings
            + _warnings(
                plan.task,
                fell_back,
                int(((held != 0).any(0) & outcomes.isna().to_numpy()).sum()),
                sum(stretch.left_out for stretch in stretches),
            )
            + (fixed.warnings(plan) if fixed else []),
        )

    @cached_property
    def wealth(self) -> pd.DataFrame:
        return (1 + self.returns).clip(lower=0).cumprod()

    @cached_property
    def drawdown(self) -> pd.DataFrame:
        """The fall from the highest wealth so far, as a positive fraction."""
        return 1 - self.wealth / self.wealth.cummax().clip(lower=1)

    @cached_property
    def summary(self) -> pd.DataFrame:
        year = self.plan.task.periods_per_year or 1
        volatility, allowed = self.returns.std() * year**0.5, (self.caps.mean() * year) ** 0.5
        squares = {name: (x**2).sum(axis=1).mean() for name, x in self.weights.items()}
        table = pd.DataFrame(
            {
                "return": self.returns.mean() * year,
                "volatility": volatility,
                "cap_volatility": allowed,
                "volatility_to_cap": volatility / allowed,
                "sharpe": self.returns.mean() * year / volatility,
                "max_drawdown": self.drawdown.max(),
                "turnover": self.turnover.mean() * year,
                "concentration": pd.Series(squares),
            }
        )
        for rival in RIVALS:
            for measure, factor in (("return", year), ("sharpe", year**0.5)):
                leads = [self._lead(measure, name, rival).scaled(factor) for name in table.index]
                column = f"{measure}_vs_{rival}"
                table[[column, f"{column}_low", f"{column}_high"]] = [
                    (lead.value, lead.low, lead.high) for lead in leads
                ]
        table["infeasible_cap_dates"] = int(self.fell_back.sum()) * (table.index != "equal_weight")
        table["per"] = "year" if self.plan.task.periods_per_year else "period"
        return table.rename_axis("strategy")

    @cached_property
    def verdict(self) -> str:
        task = self.plan.task
        measure = "sharpe" if task.settings.objective == "sharpe" else "return"
        sentences = [
            verdict.comparison(
                self._lead(measure, "learned", rival),
                len(self.returns),
                _MEASURES[measure],
                task.periods_per_year,
                label,
            )
            for rival, label in RIVALS.items()
        ]
        freer, refits = int((self.refits["candidate"] != "identity").sum()), len(self.refits)
        against_identity = f"{sentences[0]} It was freer than κI at {freer} of {refits} refits."
        if not freer:
            against_identity = (
                f"Learning did not beat the tuned κI: it was kept at every refit ({refits}), so "
                "the two are the same."
            )
        return f"{against_identity} {sentences[1]}" + verdict.DOUBT * bool(task.warnings)

    def _lead(self, measure: str, name: str, rival: str) -> Difference:
        ours, theirs = (torch.tensor(self.returns[each].to_numpy()) for each in (name, rival))
        return paired_difference(
            _MEASURES[measure].score, ours, theirs, self.plan.task.settings.seed
        )

    def __repr__(self) -> str:
        return f"Backtest({len(self.returns)} dates, strategies={list(self.returns)})"


def _warnings(
    task: Task, fell_back: np.ndarray, unpriced: int, incomplete_refits: int
) -> list[str]:
    cash = cash_like(task.history.returns)
    counted = {
        "Your own Σ is used on every date. If it was estimated from these returns, every strategy "
        "but equal weight has seen the future.": task.given_sigma is not None,
        f"{quoted(cash)} is almost riskless, and Sharpe ratios here have no risk-free rate, so "
        "they flatter whatever holds it.": cash,
        f"The cap was infeasible on {fell_back.sum()} of {len(fell_back)} dates. There the capped "
        "strategies fell back to minimum variance.": fell_back.any(),
        f"An asset had no return while it was held, {unpriced} times. It counts as sold at its "
        "last price, which omits any loss on delisting.": unpriced,
        f"At {incomplete_refits} refits, training left out assets or dates with missing values; "
        "--missing chooses which. An asset left out is still held, with the median ξ.": (
            incomplete_refits
        ),
    }
    return [text for text, applies in counted.items() if applies]
