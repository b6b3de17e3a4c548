"""The one path from a panel's past, and the holdings, to weights."""

from dataclasses import dataclass, field, replace
from typing import Any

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

_CALENDAR = {"monthly": "M", "quarterly": "Q"}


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
        periods = pd.DatetimeIndex(panel.dates).tz_localize(None).to_period(_CALENDAR[every])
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
        seen = np.r_[self._earlier_rows(panel, rows[0]), rows]
        listed = self.listed(panel, seen)
        is_tradable = np.asarray(listed.any(1))
        if not is_tradable[-len(rows) :].all():
            raise DataError(
                f"No asset has an estimate and enough past returns for "
                f"{panel.when(seen[~is_tradable & (seen >= rows[0])][0])}. Give more dates, or "
                "fill that gap."
            )
        seen, listed, own = seen[is_tradable], listed[is_tradable], slice(-len(rows), None)
        benchmark = self.benchmark(panel, rows)
        kept = listed.any(0) if held is None else listed.any(0) | held
        kept = np.flatnonzero(kept if benchmark is None else kept | (benchmark != 0).any(0))
        listed, is_cash = listed[:, kept], np.array(panel.assets, object)[kept] == self.mandate.cash
        as_factors = self.estimators.uses_factors(panel)
        risks, risky = Risks.estimated(
            lambda place, some: self.estimators.sigma(panel, rows[place], kept[some], as_factors),
            listed[own] & ~is_cash,
            is_cash,
            as_factors,
            self.engine,
        )
        listed[own] = risky | (listed[own] & is_cash)
        names = [each.name for each in self.encoding.features] if features is None else features
        observed = self._observed(panel, seen, kept, listed, risks, names)
        problems = Problems.of(
            self.mandate,
            self.engine,
            dates=[panel.when(row) for row in rows],
            assets=observed.assets,
            estimates=observed.estimates[own],
            listed=observed.listed[own],
            risks=risks,
            benchmark=None if benchmark is None else benchmark[:, kept],
            hurdle=None if observed.hurdle is None else observed.hurdle[own],
            rows=panel.as_read(rows),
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
        panel: Panel,
        rows: np.ndarray,
        kept: np.ndarray,
        listed: np.ndarray,
        risks: Risks,
        features: list[str],
    ) -> Observations:
        """What a model is told of the `kept` assets. The `risks` are those of the last rows."""
        assets, estimators = panel.names(kept), self.estimators
        is_cash = np.array(assets, object) == self.mandate.cash
        variances = risks.diagonal().cpu().double().numpy()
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

    def after(self, problems: Problems, xi: Tensor, panel: Panel, rows: slice) -> "Policy":
        """The policy once it has traded on this decision, and the panel's `rows` have passed."""
        if not isinstance(self.risk_scale, RiskRecord):
            return self
        returns = panel.returns[rows][:, panel.columns(problems.assets)]
        record = self.risk_scale.after_trading(problems, xi, returns, panel.periods_per_year)
        return replace(self, risk_scale=record)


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
