"""The one path from a panel's past, and the holdings, to weights."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.data import averages
from diffxi.data.estimators import Estimators
from diffxi.data.panel import Panel
from diffxi.errors import DataError
from diffxi.models.features import feature_values
from diffxi.models.xi import XiModel
from diffxi.policy.engine import Engine
from diffxi.policy.mandate import Mandate
from diffxi.policy.problems import Problems
from diffxi.policy.risks import Risks
from diffxi.problem.costs import Costs

_CALENDAR = {"monthly": "M", "quarterly": "Q"}


@dataclass(frozen=True)
class Policy:
    """A model of ξ, a mandate and estimators. Without a model it is Markowitz's."""

    mandate: Mandate
    estimators: Estimators
    model: XiModel = field(default_factory=lambda: XiModel.identity(0.0))
    engine: Engine = field(default_factory=Engine)

    def listed(self, panel: Panel, rows: np.ndarray) -> np.ndarray:
        """Whether each asset can be bought on each of the rising rows, (R, n)."""
        listed = self.estimators.listed(panel, rows)
        if self.mandate.cash in panel.assets:
            cash = panel.assets.index(self.mandate.cash)
            listed[:, cash] = False
            listed[:, cash] = listed.any(1) & ~np.isnan(panel.returns[rows - 1, cash])
        if self.mandate.exposures:
            dated = panel.terms_on(rows, slice(None))
            for loadings in self.mandate.loadings(panel.assets, dated).values():
                unknown = np.isnan(loadings)
                listed &= ~unknown | unknown.all(-1, keepdims=True)  # or the limit has not begun
        if panel.benchmark is not None:
            listed &= ~np.isnan(panel.benchmark[rows])
        return listed

    def benchmark(self, panel: Panel, rows: np.ndarray) -> np.ndarray | None:
        """Its weights (R, n), if the mandate has one."""
        if self.mandate.benchmark == "equal":
            members = self.estimators.investable(panel, rows)
            members &= np.array(panel.assets, object) != self.mandate.cash
            return members / members.sum(1, keepdims=True).clip(1)
        return None if panel.benchmark is None else panel.benchmark[rows]

    def costs(self, panel: Panel, rows: slice) -> Costs:
        """What the ledger pays on some of the rows, in float64 on the CPU."""
        return self.mandate.rates(panel.assets, panel.terms_on(rows, slice(None)))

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
    ) -> Problems:
        """The problems of the rising `rows`, each from the rows before it.

        Args:
            panel: The data. Only the assets that are listed, held or in the benchmark are kept.
            rows: By default, the period after the last return.
            held: A mask (n,) of assets to keep all the same, so that they can be sold.
            features: The names of those to work out. By default, the model's.
        """
        rows = np.array([len(panel)]) if rows is None else rows
        listed = self.listed(panel, rows)
        if not listed.any(1).all():
            raise DataError(
                f"No asset has an estimate and enough past returns for "
                f"{panel.when(rows[listed.any(1).argmin()])}. Give more dates, or fill that gap."
            )
        benchmark = self.benchmark(panel, rows)
        kept = listed.any(0) if held is None else listed.any(0) | held
        kept = np.flatnonzero(kept if benchmark is None else kept | (benchmark != 0).any(0))
        assets, listed = panel.names(kept), listed[:, kept]
        is_cash = np.array(assets, object) == self.mandate.cash
        as_factors = self.estimators.uses_factors(panel)
        risks, risky = Risks.estimated(
            lambda place, some: self.estimators.sigma(panel, rows[place], kept[some], as_factors),
            listed & ~is_cash,
            is_cash,
            as_factors,
            self.engine,
        )
        estimates = self.estimators.means(panel, rows)[:, kept]
        if self.estimators.information_coefficient is not None:
            estimates = self.from_scores(np.where(risky, estimates, np.nan), risks)
        # Cash needs no forecast: it is taken to earn what it last did.
        estimates = np.where(
            is_cash & np.isnan(estimates), panel.returns[rows - 1][:, kept], estimates
        )
        names = [each.name for each in self.model.features] if features is None else features
        values = feature_values(names, panel, rows, self.estimators)
        return Problems.of(
            self.mandate,
            self.engine,
            assets=assets,
            dates=[panel.when(row) for row in rows],
            estimates=estimates,
            listed=risky | (listed & is_cash),
            features={name: table[:, kept] for name, table in values.items()},
            risks=risks,
            benchmark=None if benchmark is None else benchmark[:, kept],
            dated=panel.terms_on(rows, kept),
        )

    def from_scores(self, scores: np.ndarray, risks: Risks) -> np.ndarray:
        """Expected returns (R, n) by Grinold's rule: information coefficient × volatility × z."""
        volatility = risks.diagonal().sqrt().cpu().double().numpy()
        coefficient = self.estimators.information_coefficient
        return coefficient * volatility * np.nan_to_num(averages.z_scores(scores))

    def xi(self, problems: Problems) -> Tensor:
        """The model's ξ (R, n)."""
        with torch.no_grad():
            return self.model(problems.signals)
