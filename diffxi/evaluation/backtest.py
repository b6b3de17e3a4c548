"""A finished walk, with its figures and its verdict."""

import datetime
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from diffxi.data.estimators import OWN
from diffxi.display import Displayed, report
from diffxi.errors import InputError, require_among
from diffxi.evaluation.accounts import booked
from diffxi.evaluation.attribution import Grouping, attribution
from diffxi.evaluation.caveats import caveats
from diffxi.evaluation.figures import Figures
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.verdict import Verdict
from diffxi.evaluation.walk import Stretch, opening_holdings
from diffxi.policy.engine import Engine
from diffxi.policy.labelled import labelled_keywords
from diffxi.policy.problems import Problems
from diffxi.problem import FactorCovariance

FOLLOWED = "combination"  # the column of `refits` that only a sweep's chosen backtest has


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(Figures, Displayed):
    """The `Accounts` and the `Figures` of every strategy, with a `verdict`.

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

    @classmethod
    def of(cls, plan: Plan, stretches: Sequence[Stretch], doubts: Sequence[str] = ()) -> "Backtest":
        result = cls(**booked(plan, stretches), doubts=list(doubts), stretches=stretches)
        return replace(result, warnings=[*doubts, *caveats(result)])

    def attribution(self, by: Grouping = "asset", strategy: str = "learned") -> pd.DataFrame:
        """Dates × assets, sectors or factors: where a strategy's return came from.

        Each row sums to that date's net return, less the benchmark's if there is one.

        Args:
            by: An asset's column, or a sector's, is net of its own costs. A factor's is the
                active exposure times the factor's return, beside `specific` and `costs`. The
                factors are your risk model's, or else those of `exposures`, or else Σ's own.
            strategy: A column of `returns`.
        """
        require_among(by, get_args(Grouping), "grouping")
        require_among(strategy, self.weights, "strategy")
        return attribution(self, by, strategy)

    def terms(self, date: Any) -> dict[str, Any]:
        """A rebalance's whole problem: `robust_weights(**terms)` is the learned portfolio.

        Args:
            date: One of `returns.index`, or text such as "2024-06" that picks out just one.

        Returns:
            The layer's keywords, labelled over all the assets. One that is not listed has both
            its bounds at the weight that it must have.
        """
        if FOLLOWED in self.refits:
            raise InputError(
                "This backtest follows a sweep's runs, and solves no problem of its own. Ask the "
                f"run that its refits name under {FOLLOWED!r}."
            )
        place = self._place(date)
        estimates, xi = (table.iloc[[place]].fillna(0) for table in (self.estimates, self.xi))
        everyone, tensor = np.ones(xi.shape[1], bool), Engine().tensor
        policy = replace(self.plan.policy, engine=Engine())
        problems, _ = policy.problems(self.plan.past(self.plan.first + place), held=everyone)
        if policy.estimators.covariance == OWN:
            self._require_same_risk(problems, place)
        problems = problems.with_terms(tensor(estimates), float(self.cost_aversion.iloc[place]))
        opening = not (opening_holdings(self.plan).any() or self.rebalanced.iloc[:place].any())
        holdings = tensor(self.holdings.iloc[[place]])
        scaled = problems.scaled(float(self.risk_scale.iloc[place]))
        weights = tensor(self.weights["learned"].iloc[[place]])
        terms = labelled_keywords(scaled, tensor(xi), holdings, weights, opening, self.xi.columns)
        return terms | {"sigma": self._in_own_factors(terms["sigma"], self.plan.first + place)}

    def _in_own_factors(self, sigma: Any, row: int) -> Any:
        """Σ with the names, the loadings and the covariance of the user's risk model, if any."""
        model = self.panel.risk_model
        if not model or model.factor_covariance is None or (version := model.version[row]) < 0:
            return sigma
        is_used, factors = sigma.loadings.any(axis=1).to_numpy(), list(model.factors)
        loadings = np.where(is_used[:, None], model.source[0][version, model.place], 0)
        return FactorCovariance(
            pd.DataFrame(loadings, sigma.loadings.index, factors),
            pd.DataFrame(model.factor_covariance[version], factors, factors),
            sigma.specific_variance,
        )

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

    @cached_property
    def judgement(self) -> Verdict:
        """The outcome against each rival, from which the verdict is worded."""
        return Verdict(self, bool(self.doubts))

    @cached_property
    def verdict(self) -> str:
        """How the learned Ξ did, in at most three sentences. `summary` has the figures."""
        return " ".join(self.judgement.sentences())

    @cached_property
    def headline(self) -> str:
        """The verdict's first sentence, which is the one that matters most."""
        return self.judgement.sentences()[0]
