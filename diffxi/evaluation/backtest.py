"""A finished walk, with its figures and its verdict."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from diffxi.data.estimators import OWN
from diffxi.display import Displayed, report
from diffxi.errors import InputError, require_among
from diffxi.evaluation.accounts import Accounts, booked
from diffxi.evaluation.caveats import caveats
from diffxi.evaluation.intervals import Bootstrap, Difference, for_ratios
from diffxi.evaluation.plan import PLAIN, Plan, references
from diffxi.evaluation.verdict import NAMES, Verdict
from diffxi.evaluation.walk import Stretch, opening_holdings
from diffxi.policy.engine import Engine
from diffxi.policy.keywords import keywords
from diffxi.policy.problems import Problems
from diffxi.training.objectives import Objective

_MEASURES = "return", "sharpe", "information_ratio", "utility", "objective"


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Accounts, Displayed):
    """The `Accounts` of every strategy, with a `summary` and a `verdict`.

    Attributes:
        doubts: Warnings of inputs that look wrong.
        warnings: Those, and whatever else the figures do not show.
        notes: What was read and checked.
        settings: The resolved settings, as a config holds them.
        stretches: What was traded from each refit to the next, from which all else is booked.
    """

    doubts: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    settings: Mapping[str, Any] = field(default_factory=dict)
    stretches: Sequence[Stretch] = ()
    _bootstraps: dict[str, Bootstrap] = field(default_factory=dict, init=False)

    @classmethod
    def of(cls, plan: Plan, stretches: Sequence[Stretch], doubts: Sequence[str] = ()) -> "Backtest":
        result = cls(**booked(plan, stretches), doubts=list(doubts), stretches=stretches)
        return replace(result, warnings=[*doubts, *caveats(result)])

    def terms(self, date: Any) -> dict[str, Any]:
        """A rebalance's whole problem: `robust_weights(**terms)` is the learned portfolio.

        Args:
            date: One of `returns.index`, or text such as "2024-06" that picks out just one.

        Returns:
            The layer's keywords, labelled over all the assets. One that is not listed has both
            its bounds at the weight that it must have.
        """
        place = self._place(date)
        estimates, xi = (table.iloc[[place]].fillna(0) for table in (self.estimates, self.xi))
        if self.estimates.iloc[place].isna().all():
            raise InputError(
                "An earlier release walked that date, and kept neither its μ̂ nor its Σ. Run the "
                "backtest again, from the config.toml in its folder."
            )
        everyone, tensor = np.ones(xi.shape[1], bool), Engine().tensor
        policy = replace(self.plan.policy, engine=Engine())
        problems, _ = policy.problems(self.plan.past(self.plan.first + place), held=everyone)
        if policy.estimators.covariance == OWN:
            self._require_same_risk(problems, place)
        problems = problems.having(tensor(estimates), float(self.cost_aversion.iloc[place]))
        opening = not (opening_holdings(self.plan).any() or self.rebalanced.iloc[:place].any())
        holdings = self.holdings.iloc[place].to_numpy()
        scaled = problems.scaled(float(self.risk_scale.iloc[place]))
        return keywords(scaled, xi.to_numpy()[0], holdings, opening, self.xi.columns)

    def _require_same_risk(self, problems: Problems, place: int) -> None:
        """A loaded backtest is given its estimator again, which may not be the one that it had."""
        weights = problems.engine.tensor(self.weights["learned"].to_numpy(copy=True)[[place]])
        variance = float(problems.risks.variance(problems.active(weights)))
        if not np.isclose(variance, self.variances["learned"].iloc[place], rtol=1e-3, atol=1e-20):
            raise InputError(
                "This estimator gives another Σ than the backtest had. Load it with one that has "
                "the same parameters, and the same seed if it takes one."
            )

    def _place(self, date: Any) -> int:
        date = str(date) if isinstance(date, pd.Period) or type(date) is datetime.date else date
        places = pd.Series(np.arange(len(self.returns)), self.returns.index)
        try:
            (place,) = np.atleast_1d(places.loc[date])
        except (KeyError, TypeError, ValueError):
            span = f"{self.panel.when(self.plan.first)} to {self.panel.when(-1)}"
            raise InputError(
                f"{date} is not one date of this backtest. Name one from {span}."
            ) from None
        if not self.rebalanced.iloc[place]:
            raise InputError(
                f"There was no rebalance on {date}. `rebalanced` has the dates that had."
            )
        return int(place)

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write its tables and its report, as `diffxi backtest` does, for `diffxi.load` to open."""
        report("folders").save_backtest(self, folder, overwrite)

    def export(
        self,
        folder: str | os.PathLike[str],
        file_format: Literal["parquet", "csv"] = "parquet",
        *,
        overwrite: bool = False,
    ) -> None:
        """Write each date's ξ, μ̂, Σ and limits for another program, as `diffxi export` does."""
        report("folders").export_backtest(self, folder, file_format, overwrite)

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
        return self.plan.recipe.objective.under(float(self.caps.mean()), self.periods_per_year)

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

    def bootstrap(self, measure: str) -> Bootstrap:
        """The resamples of one of the measures of `lead`."""
        if measure not in self._bootstraps:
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
            self._bootstraps[measure] = Bootstrap(objective.score, returns, self.plan.recipe.seed)
        return self._bootstraps[measure]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Strategies × figures, in fractions: a year, or a period if the data has no year."""
        year, benchmarked = self.periods_per_year or 1, "benchmark" in self.returns
        scales = {"return": year, "sharpe": year**0.5, "utility": year}
        if benchmarked:
            scales["information_ratio"] = year**0.5
        scores = {key: pd.Series(self.bootstrap(key).values) * scales[key] for key in scales}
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
        for rival in self.rivals:
            for measure, factor in scales.items():
                leads = {k: self.lead(measure, k, rival).scaled(factor) for k in self.weights}
                for suffix, part in (("", "value"), ("_low", "low"), ("_high", "high")):
                    column = f"{measure}_vs_{rival}{suffix}"
                    columns[column] = {name: getattr(lead, part) for name, lead in leads.items()}
        columns["infeasible_cap_dates"] = self.over_cap[self.fell_back].sum()
        columns["relaxed_dates"] = self.relaxed.sum()
        columns["per"] = "year" if self.periods_per_year else "period"
        table = pd.DataFrame(columns, self.returns.columns)
        # A mean of returns that end in ruin can be positive, and means nothing.
        ruined = list(self.ruined)
        table.loc[ruined, [key for key in (*scores, "active_return") if key in table]] = np.nan
        table.loc[ruined, "return"] = -1.0
        return table.rename_axis("strategy")

    @cached_property
    def judgement(self) -> Verdict:
        """The outcome against each rival, from which the verdict is worded."""
        return Verdict(self)

    @cached_property
    def verdict(self) -> str:
        """How the learned Ξ did, in at most three sentences. `summary` has the figures."""
        return " ".join(self.judgement.sentences())

    @cached_property
    def headline(self) -> str:
        """The verdict's first sentence, which is the one that matters most."""
        return self.judgement.sentences()[0]

    @property
    def estimates_are_refined(self) -> bool:
        return "refines" in self.refits and bool(self.refits["refines"].any())

    def name_of(self, strategy: str) -> str:
        """What a sentence calls a rival."""
        return repr(strategy) if strategy in self.plan.own_rivals else NAMES[strategy]
