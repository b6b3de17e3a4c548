"""A finished walk, with its figures and its verdict."""

import datetime
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from diffxi.data.estimators import OWN
from diffxi.display import Displayed, report
from diffxi.errors import InputError, require_among
from diffxi.evaluation import verdict
from diffxi.evaluation.accounts import Accounts, booked
from diffxi.evaluation.caveats import caveats
from diffxi.evaluation.intervals import Bootstrap, Difference
from diffxi.evaluation.plan import PLAIN, Plan, references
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
        return self._bootstrap(measure).lead(name, rival)

    def _bootstrap(self, measure: str) -> Bootstrap:
        if measure not in self._bootstraps:
            objective, returns = {
                "return": (Objective("mean"), self.returns),
                "sharpe": (Objective("sharpe"), self.excess_returns),
                "information_ratio": (Objective("sharpe"), self.active_returns),
                "utility": (replace(self.objective, name="utility"), self.active_returns),
                "objective": (self.objective, self.active_returns),
            }[measure]
            self._bootstraps[measure] = Bootstrap(objective.score, returns, self.plan.recipe.seed)
        return self._bootstraps[measure]

    @cached_property
    def summary(self) -> pd.DataFrame:
        """Strategies × figures, in fractions: a year, or a period if the data has no year."""
        year, benchmarked = self.periods_per_year or 1, "benchmark" in self.returns
        scales = {"return": year, "sharpe": year**0.5, "utility": year}
        if benchmarked:
            scales["information_ratio"] = year**0.5
        scores = {key: pd.Series(self._bootstrap(key).values) * scales[key] for key in scales}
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
    def headline(self) -> str:
        """The verdict in one sentence, of Markowitz and the tuned κI alone."""
        if "learned" in self.ruined or self._abstained("learned"):
            return self.verdict.partition(". ")[0].removesuffix(".") + "."
        outcomes: dict[str, list[str]] = {}
        for rival in (name for name in ("markowitz", "tuned_identity") if name in self.returns):
            outcome = verdict.outcome(self.lead("objective", "learned", rival), len(self.returns))
            outcome = "outlasted" if rival in self.ruined else outcome
            outcomes.setdefault(outcome, []).append(verdict.NAMES[rival])
        clauses = [
            f"{k} {(' or ' if 'not' in k else ' and ').join(x)}" for k, x in outcomes.items()
        ]
        sentence = f"The learned Ξ {', and '.join(clauses)}."
        return f"{sentence} {verdict.DOUBT}" if self.doubts else sentence

    @cached_property
    def verdict(self) -> str:
        """The learned Ξ against Markowitz, the tuned κI and the other rivals, and its risk."""
        if date := self.ruined.get("learned"):
            sentences = [f"The learned Ξ was ruined on {date}: it lost all its wealth."]
        elif self._abstained("learned"):
            others = (rival for rival in self.rivals if not self._abstained(rival))
            sentences = [verdict.NO_BET, *map(self._against, others)]
        else:
            sentences = [*map(self._against, self.rivals), *self._on_xi_alone()]
            sentences += [self._on_risk()] if np.isfinite(self.caps).all() else []
        sentences += self._on_rules()
        return " ".join([*sentences, verdict.DOUBT] if self.doubts else sentences)

    def _on_xi_alone(self) -> Iterator[str]:
        """What Markowitz has here that the plain optimiser lacks, and so is no credit to Ξ."""
        shared = {
            "refined estimates": self.estimates_are_refined,
            "risk scale": (self.risk_scale > 1).any(),
            "aversion to costs": (self.cost_aversion.dropna() != 1).any(),
        }
        if PLAIN not in self.plan.left_out and (
            parts := [name for name, has in shared.items() if has]
        ):
            listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
            yield f"What Ξ alone adds is the lead over Markowitz, which has the same {listed}."

    @property
    def estimates_are_refined(self) -> bool:
        return "refines" in self.refits and bool(self.refits["refines"].any())

    def _on_rules(self) -> Iterator[str]:
        """Of a published rule that led every other strategy, in the objective or in the table."""
        ratio = {"sharpe": "Sharpe ratio"}
        if "benchmark" in self.returns:
            ratio = {"information_ratio": "information ratio"}
        for measure, name in ({"objective": "score"} | ratio).items():
            scores = pd.Series(self._bootstrap(measure).values).drop(list(self.ruined))
            is_rule = scores.index.isin(self.plan.rules)
            if scores[is_rule].max() > scores[~is_rule].max() + 1e-9:
                best = str(scores.idxmax())
                yield f"A published rule had the best {name} of all: {verdict.NAMES[best]}."
                if "learned" not in self.ruined:
                    yield self._against(best)
                return

    def _abstained(self, name: str) -> bool:
        idle = references(self.mandate)[0]
        return idle != "equal_weight" and self._coincide(name, idle)

    def _coincide(self, name: str, other: str) -> bool:
        return bool(np.abs(self.weights[name] - self.weights[other]).max(axis=None) < 1e-7)

    def name_of(self, strategy: str) -> str:
        """What a sentence calls a strategy."""
        return repr(strategy) if strategy in self.plan.own_rivals else verdict.NAMES[strategy]

    def _against(self, rival: str) -> str:
        name = self.name_of(rival)
        if rival == "tuned_identity" and self.plan.recipe.candidate == "identity":
            return "Only κI was asked for, so the learned Ξ is the tuned κI."
        if date := self.ruined.get(rival):
            return f"There is no comparison with {name}, which was ruined on {date}."
        subject = verdict.WHOLE_POLICY if name == verdict.NAMES[PLAIN] else verdict.NAMES["learned"]
        if self._coincide("learned", rival):
            return f"{subject[0].upper()}{subject[1:]} held the same portfolios as {name}."
        objective = self.objective
        measure = {"mean": "mean return net of costs", "utility": "utility net of costs"}
        if "benchmark" in self.returns:
            measure["sharpe"] = "information ratio"
        lead, dates = self.lead("objective", "learned", rival), len(self.returns)
        if rival == "tuned_identity" and not self.refits["kappa"].any():
            outcome = "beat" if verdict.is_win(lead, dates) else "did not clearly beat"
            return f"The tuned κ was 0, which is Markowitz, so the learned Ξ {outcome} {name}."
        return verdict.comparison(
            lead,
            dates,
            objective,
            self.periods_per_year,
            name,
            measure.get(objective.name),
            subject,
        )

    def _on_risk(self) -> str:
        benchmarked = "benchmark" in self.returns
        returns = self.active_returns if benchmarked else self.returns
        ratios = returns.std() / self.caps.mean() ** 0.5
        sentence = (
            f"The learned Ξ's realised {'tracking error' if benchmarked else 'volatility'} was "
            f"{ratios['learned']:.2f} times the cap"
        )
        others = {"markowitz": "Markowitz's", PLAIN: "the plain optimiser's"}
        known = [name for name in others if name not in (*self.plan.left_out, *self.ruined)]
        *first, last = [sentence, *(f"{others[name]} {ratios[name]:.2f}" for name in known)]
        return ", ".join([*first, f"and {last}." if first else f"{last}."])
