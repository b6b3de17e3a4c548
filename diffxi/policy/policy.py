"""The one path from a panel's past, and the holdings, to weights."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from diffxi.data import averages
from diffxi.data.estimators import Estimators
from diffxi.data.panel import Panel
from diffxi.errors import DataError
from diffxi.mandate.mandate import Mandate
from diffxi.mandate.term import Scope
from diffxi.models.causality import memory_of
from diffxi.models.encoding import Encoding, Observations
from diffxi.models.features import feature_values
from diffxi.models.interface import ModelInputs, ModelOutputs, outputs_of
from diffxi.models.xi import XiModel
from diffxi.policy.engine import Engine
from diffxi.policy.problems import Problems
from diffxi.policy.region import paid_rates
from diffxi.policy.risk_scale import RiskRecord
from diffxi.policy.risks import Risks
from diffxi.problem.costs import Costs

CALENDAR = {"monthly": "M", "quarterly": "Q"}


class _View(NamedTuple):
    """Some rows of a panel whose problems are wanted."""

    panel: Panel
    rows: np.ndarray
    seen: np.ndarray  # those rows, after any earlier ones that the model reads
    listed: np.ndarray  # on the rows that are seen


@dataclass(frozen=True)
class Policy:
    """A model, a mandate and estimators. Without a model it is Markowitz's."""

    mandate: Mandate
    estimators: Estimators
    model: nn.Module = field(
        default_factory=lambda: XiModel.identity(0.0)
    )  # in float64, on the CPU
    engine: Engine = field(default_factory=Engine)
    encoding: Encoding = field(default_factory=Encoding)
    risk_scale: float | RiskRecord = 1.0

    def listed(self, panel: Panel, rows: np.ndarray) -> np.ndarray:
        """Whether each asset can be bought on each of the rising rows, (R, n)."""
        listed = self.estimators.listed(panel, rows)
        if self.mandate.cash in panel.assets:
            cash = panel.assets.index(self.mandate.cash)
            listed[:, cash] = False
            listed[:, cash] = listed.any(1) & ~np.isnan(panel.returns[rows - 1, cash])
        if (limits := self.mandate.factor_limits).in_force:
            scope = Scope(self.mandate, panel.assets, panel.as_read(rows))
            for unknown in map(np.isnan, limits.loadings(scope).values()):
                listed &= ~unknown | unknown.all(-1, keepdims=True)  # or the limit has not begun
        if panel.benchmark is not None:
            listed &= ~np.isnan(panel.benchmark[rows])
        return listed

    def listed_next(self, panel: Panel) -> np.ndarray:
        """Whether each asset can be bought for the period after the panel's last, (n,)."""
        return self.listed(panel, np.array([len(panel)]))[0]

    def benchmark(self, panel: Panel, rows: np.ndarray) -> np.ndarray | None:
        """The benchmark's weights (R, n), if the mandate has one."""
        if self.mandate.benchmark == "equal":
            members = self.estimators.investable(panel, rows)
            members &= np.array(panel.assets, object) != self.mandate.cash
            return members / members.sum(1, keepdims=True).clip(1)
        return None if panel.benchmark is None else panel.benchmark[rows]

    def costs(self, panel: Panel, rows: slice) -> Costs:
        """What the ledger pays on some of the rows, in float64 on the CPU."""
        return paid_rates(self.mandate, panel.assets, panel.as_read(rows))

    def rebalances(self, panel: Panel, anchor: int) -> np.ndarray:
        """Whether each row (T,) is one to trade on, if row `anchor` is."""
        every, rows = self.mandate.rebalance_every, np.arange(len(panel))
        if isinstance(every, int):
            return (rows - anchor) % every == 0
        if every == "forecasts":
            return rows >= 0 if panel.renewed is None else panel.renewed[:-1] | (rows == anchor)
        periods = pd.DatetimeIndex(panel.dates).tz_localize(None).to_period(CALENDAR[every])
        return np.r_[True, periods[1:] != periods[:-1]] | (rows == anchor)

    def problems(
        self,
        panel: Panel,
        rows: np.ndarray | None = None,
        *,
        held: np.ndarray | None = None,
        features: list[str] | None = None,
    ) -> tuple[Problems, Observations]:
        """The problems of the rising `rows`, each from the rows before it, as they were given.

        With them comes what the model is told: of those rows, and before them of any that it reads.

        Args:
            panel: The data. Only the assets that are listed, held or in the benchmark are kept.
            rows: By default, the period after the last return.
            held: A mask (n,) of assets to keep all the same, so that they can be sold.
            features: The names of those to work out. By default, the model's.
        """
        rows = np.array([len(panel)]) if rows is None else rows
        problems, (observed,) = self._problems([self._view(panel, rows)], held, features)
        return problems, observed

    def in_turn(
        self, pasts: Sequence[Panel], held: np.ndarray | None = None
    ) -> tuple[Problems, Problems, Tensor]:
        """The problem of the period after each past: as given, as `decided`, and its ξ (R, n).

        The pasts must agree on whether Σ has factors, and be no more than `dates_at_once`.
        """
        views = [self._view(past, np.array([len(past)])) for past in pasts]
        as_given, observed = self._problems(views, held, None)
        if memory_of(self.model) == 0 or len(views) == 1:
            return as_given, *self.decided(as_given, Observations.joined(observed))
        own, xi = zip(
            *(self.decided(as_given[k : k + 1], x) for k, x in enumerate(observed)), strict=True
        )
        aversions = [each.aversion for each in own if each.aversion is not None]
        estimates = torch.cat([each.estimates for each in own])
        decided = as_given.with_terms(estimates, torch.cat(aversions) if aversions else None)
        return as_given, decided.scaled(self.scale), torch.cat(xi)

    def _view(self, panel: Panel, rows: np.ndarray) -> _View:
        seen = np.r_[self._earlier_rows(panel, rows[0]), rows]
        listed = self.listed(panel, seen)
        is_tradable = np.asarray(listed.any(1))
        if not is_tradable[-len(rows) :].all():
            raise DataError(
                f"No asset has an estimate and enough past returns for "
                f"{panel.when(seen[~is_tradable & (seen >= rows[0])][0])}. Give more dates, or "
                "fill that gap."
            )
        return _View(panel, rows, seen[is_tradable], listed[is_tradable])

    def _problems(
        self, views: list[_View], held: np.ndarray | None, features: list[str] | None
    ) -> tuple[Problems, list[Observations]]:
        """The problems of all the views' rows, with what the model is told in each view."""
        panel, dates = views[0].panel, [(view.panel, row) for view in views for row in view.rows]
        benchmarks = [x for v in views if (x := self.benchmark(v.panel, v.rows)) is not None]
        masks = [*(view.listed for view in views), *(each != 0 for each in benchmarks)]
        kept = np.flatnonzero(np.vstack(masks if held is None else [*masks, held]).any(0))
        is_cash = np.array(panel.assets, object)[kept] == self.mandate.cash
        listed = np.vstack([view.listed[-len(view.rows) :, kept] for view in views])
        as_factors = self.estimators.uses_factors(panel)
        risks, risky = Risks.estimated(
            lambda place, some: self.estimators.sigma(*dates[place], kept[some], as_factors),
            listed & ~is_cash,
            is_cash,
            as_factors,
            self.engine,
        )
        listed = risky | (listed & is_cash)
        names = [each.name for each in self.encoding.features] if features is None else features
        edges = np.cumsum([len(view.rows) for view in views])[:-1]
        by_view = (np.split(x, edges) for x in (listed, risks.diagonal.cpu().double().numpy()))
        observed = [*map(partial(self._observed, kept=kept, features=names), views, *by_view)]
        own = Observations.joined([x[-len(v.rows) :] for x, v in zip(observed, views, strict=True)])
        problems = Problems.of(
            self.mandate,
            self.engine,
            dates=[past.when(row) for past, row in dates],
            assets=own.assets,
            estimates=own.estimates,
            listed=own.listed,
            risks=risks,
            benchmark=np.vstack(benchmarks)[:, kept] if benchmarks else None,
            hurdle=own.hurdle,
            rows=np.concatenate([view.panel.as_read(view.rows) for view in views]),
        )
        return problems, observed

    def _earlier_rows(self, panel: Panel, row: int) -> np.ndarray:
        """The rebalances before a row that the model reads."""
        if (memory := memory_of(self.model)) == 0:
            return np.zeros(0, int)
        scheduled = np.flatnonzero(self.rebalances(panel, row)[:row])
        return scheduled if memory is None else scheduled[-memory:]

    def _observed(
        self,
        view: _View,
        listed: np.ndarray,
        variances: np.ndarray,
        kept: np.ndarray,
        features: list[str],
    ) -> Observations:
        """What a model is told of the `kept` assets, given these two for the view's own rows."""
        panel, rows, estimators = view.panel, view.seen, self.estimators
        assets, listed = panel.names(kept), np.r_[view.listed[: -len(listed), kept], listed]
        is_cash = np.array(assets, object) == self.mandate.cash
        if len(earlier := rows[: -len(variances)]):
            variances = np.r_[estimators.variances(panel, earlier)[:, kept], variances]
        estimates, uncertain = estimators.means(panel, rows)[:, kept], listed & ~is_cash
        if (coefficient := estimators.information_coefficient) is not None:
            # Grinold's rule: information coefficient × volatility × z.
            scores = averages.z_scores(np.where(uncertain, estimates, np.nan))
            estimates = coefficient * np.sqrt(variances) * np.nan_to_num(scores)
        # Cash needs no forecast: it is taken to earn what it last did.
        is_known = ~np.isnan(estimates) & (not panel.signals)
        last_returns = panel.returns[rows - 1][:, kept]
        estimates = np.where(is_cash & ~is_known, last_returns, estimates)
        estimates, hurdle = np.where(listed, estimates, 0), None
        if self.mandate.budget is None:
            hurdle = np.zeros(len(rows))
        elif self.mandate.holds_cash and is_cash.any():
            hurdle = estimates @ is_cash
        values = feature_values(features, panel, rows, estimators)
        observed = Observations(
            assets,
            estimates,
            variances,
            listed,
            uncertain,
            np.nan_to_num(last_returns),
            hurdle,
            features={name: table[:, kept] for name, table in values.items()},
            signals={name: table[rows][:, kept] for name, table in panel.signals.items()},
        )
        return self.encoding.blended(observed)

    @torch.no_grad()
    def decided(self, problems: Problems, observed: Observations) -> tuple[Problems, Tensor]:
        """The problems with the model's terms and the risk scale, and the model's ξ (R, n)."""
        inputs = self.encoding.inputs(observed, self.engine.tensor)
        model = self.model
        if (self.engine.device.type, self.engine.dtype) != ("cpu", torch.float64):
            model = self.engine.module(model)
        problems, xi = with_outputs(outputs_of(model, inputs), inputs, problems)
        return problems.scaled(self.scale), xi

    def upcoming(self, panel: Panel, held: np.ndarray | None = None) -> tuple[Problems, Tensor]:
        """The problem and the ξ of the period after the last return."""
        return self.decided(*self.problems(panel, held=held))

    @property
    def scale(self) -> float:
        """The number by which the cap is divided."""
        return self.risk_scale.scale if isinstance(self.risk_scale, RiskRecord) else self.risk_scale

    def held(self, panel: Panel) -> np.ndarray:
        """A mask (n,) of the assets that the record of risk holds."""
        if isinstance(self.risk_scale, RiskRecord):
            return self.risk_scale.held(panel.assets) != 0
        return np.zeros(len(panel.assets), bool)

    def after(
        self, problems: Problems, xi: Tensor, panel: Panel, rows: Sequence[int], until: int
    ) -> tuple[np.ndarray, "Policy"]:
        """The risk scale (R,) at the rebalances on these `rows`, and the policy as of `until`."""
        if not isinstance(self.risk_scale, RiskRecord):
            return np.full(len(rows), self.risk_scale), self
        returns = panel.returns[rows[0] : until][:, panel.columns(problems.assets)]
        scales, record = self.risk_scale.walked(
            problems, xi, returns, np.subtract(rows, rows[0]), panel.periods_per_year
        )
        return scales, replace(self, risk_scale=record)


def with_outputs(
    outputs: ModelOutputs, inputs: ModelInputs, problems: Problems
) -> tuple[Problems, Tensor]:
    """The problems with a model's terms for them, which are its last rows, and its ξ."""
    columns: Any = slice(None)
    if inputs.assets != problems.assets:
        columns = pd.Index(inputs.assets).get_indexer(pd.Index(problems.assets)).tolist()
    rows, aversion = slice(-len(problems), None), outputs.cost_aversion
    estimates = None if outputs.mu_hat is None else outputs.mu_hat[rows, columns]
    aversion = aversion[rows] if isinstance(aversion, Tensor) else aversion
    return problems.with_terms(estimates, aversion), outputs.xi[rows, columns]
