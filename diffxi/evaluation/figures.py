"""Each strategy's figures, and its leads over the others with their intervals."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from diffxi.errors import require_among
from diffxi.evaluation.accounts import Accounts
from diffxi.evaluation.intervals import Bootstrap, Difference, for_ratios
from diffxi.evaluation.plan import PLAIN, references
from diffxi.training.objectives import Objective

_MEASURES = "return", "sharpe", "information_ratio", "utility", "objective"


@dataclass(frozen=True, eq=False, repr=False)
class Figures(Accounts):
    """The `Accounts` of every strategy, with a `summary` and each one's `lead` over another."""

    _bootstraps: dict[str, Bootstrap] = field(default_factory=dict, init=False)

    @property
    def periods_per_year(self) -> float | None:
        return self.panel.periods_per_year

    @property
    def rivals(self) -> list[str]:
        """The strategies that every other is compared with."""
        built_in = "markowitz", "tuned_identity", references(self.mandate)[0], PLAIN
        return [
            *(name for name in built_in if name not in self.plan.left_out),
            *self.plan.own_rivals,
        ]

    @property
    def objective(self) -> Objective:
        return self.plan.recipe.objective.for_cap(float(self.caps.mean()), self.periods_per_year)

    def lead(self, measure: str, name: str, rival: str) -> Difference:
        """By how much one strategy leads another, per period. It is NaN if either was ruined.

        Args:
            measure: "return", "sharpe", "information_ratio", "utility", or "objective" for the
                one that training maximised.
            name: A strategy.
            rival: Another.
        """
        require_among(measure, _MEASURES, "measure")
        for strategy in (name, rival):
            require_among(strategy, self.weights, "strategy")
        if name in self.ruined or rival in self.ruined:
            return Difference()
        return self.bootstrap(measure).lead(name, rival)

    def scored(self, measure: str) -> tuple[Objective, pd.DataFrame]:
        """One of the measures of `lead`, as an objective and the returns that it scores."""
        objective, returns = {
            "return": (Objective("mean"), self.returns),
            "sharpe": (Objective("sharpe"), self.excess_returns),
            "information_ratio": (Objective("sharpe"), self.active_returns),
            "utility": (replace(self.objective, name="utility"), self.active_returns),
            "objective": (self.objective, self.active_returns),
        }[measure]
        if objective.name == "sharpe":
            optimisers = [k for k in ("markowitz", PLAIN) if k not in self.plan.left_out]
            returns = for_ratios(returns, returns[optimisers].std().max())
        return objective, returns

    def bootstrap(self, measure: str) -> Bootstrap:
        """The resamples of one of the measures of `lead`."""
        if measure not in self._bootstraps:
            objective, returns = self.scored(measure)
            self._bootstraps[measure] = Bootstrap(objective.score, returns, self.plan.recipe.seed)
        return self._bootstraps[measure]

    @property
    def _scales(self) -> dict[str, float]:
        """The factor from each measure of the summary to its yearly figure."""
        year = self.periods_per_year or 1
        ratio = {"information_ratio": year**0.5} if "benchmark" in self.returns else {}
        return {"return": year, "sharpe": year**0.5, "utility": year, **ratio}

    @cached_property
    def performance(self) -> pd.DataFrame:
        """The columns of `summary` that come before its leads."""
        year, benchmarked, scores = self.periods_per_year or 1, "benchmark" in self.returns, {}
        for measure, factor in self._scales.items():
            objective, returns = self.scored(measure)
            series = torch.from_numpy(np.array(returns.T, order="C"))
            scores[measure] = factor * pd.Series(objective.score(series).numpy(), returns.columns)
        volatility, allowed = self.returns.std() * year**0.5, (self.caps.mean() * year) ** 0.5
        allowed = allowed if np.isfinite(allowed) else np.nan
        risk = self.active_returns.std() * year**0.5 if benchmarked else volatility
        columns: dict[str, Any] = {
            "return": scores["return"],
            "volatility": volatility,
            "cap_volatility": allowed,
            "volatility_to_cap": risk / allowed,
            "sharpe": scores["sharpe"],
            "max_drawdown": self.drawdown.max(),
            "turnover": self.turnover.mean() * year,
            "concentration": {k: (x**2).sum(axis=1).mean() for k, x in self.weights.items()},
            "utility": scores["utility"],
            "costs": self.costs.mean() * year,
            **{f"{part}_costs": paid.mean() * year for part, paid in self.cost_parts.items()},
            "gross_exposure": {k: x.abs().sum(axis=1).mean() for k, x in self.weights.items()},
        }
        if benchmarked:
            columns["active_return"] = self.active_returns.mean() * year
            columns["tracking_error"] = risk
            columns["information_ratio"] = scores["information_ratio"]
        table = pd.DataFrame(columns, self.returns.columns)
        # A mean of returns that end in ruin can be positive, and means nothing.
        ruined = list(self.ruined)
        table.loc[ruined, [key for key in (*scores, "active_return") if key in table]] = np.nan
        table.loc[ruined, "return"] = -1.0
        return table.rename_axis("strategy")

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Strategies × figures, in fractions: a year, or a period if the data has no year."""
        columns: dict[str, Any] = dict(self.performance)
        for rival in self.rivals:
            for measure, factor in self._scales.items():
                leads = {k: self.lead(measure, k, rival).scaled(factor) for k in self.weights}
                for suffix, part in (("", "value"), ("_low", "low"), ("_high", "high")):
                    column = f"{measure}_vs_{rival}{suffix}"
                    columns[column] = {name: getattr(lead, part) for name, lead in leads.items()}
        columns["infeasible_cap_dates"] = self.over_cap[self.fell_back].sum()
        columns["relaxed_dates"] = self.relaxed.sum()
        columns["per"] = "year" if self.periods_per_year else "period"
        return pd.DataFrame(columns, self.performance.index)

    @property
    def estimates_are_refined(self) -> bool:
        return "refines" in self.refits and bool(self.refits["refines"].any())
