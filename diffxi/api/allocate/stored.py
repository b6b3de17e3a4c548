"""Filling in, from the export, whatever a panel of fresh inputs lacks for the next period."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch

from diffxi import labels
from diffxi.api.desk import with_fixed_benchmark
from diffxi.api.settings import AllocationSettings
from diffxi.data.panel import Panel
from diffxi.data.risk import RiskModel
from diffxi.data.warnings import refuse_unless, warn
from diffxi.errors import DataError, InputError, quoted
from diffxi.models.features import BUILT_IN, FORECAST_VARIANCE
from diffxi.policy import ledger
from diffxi.policy.policy import Policy
from diffxi.setting import flag
from diffxi.storage.learned import LearnedXi

_FEWEST_FORECASTS = 24  # that can tell their own variance


@dataclass(frozen=True)
class Stored:
    learned: LearnedXi
    has_returns: bool  # or else the panel's only stand in
    later: np.ndarray  # (T,): whether each return came after training's last
    is_current: bool  # the next period is the one that the stored terms are for
    confirmed: Collection[str]

    def filled(self, policy: Policy, panel: Panel, refresh_sigma: bool) -> tuple[Policy, Panel]:
        keeps_views = self.learned.origin.estimates == "views" and panel.forecasts is None
        if keeps_views or not self.has_returns:
            policy, panel = self._with_estimates(policy, panel)
        is_equal = policy.mandate.benchmark == "equal"
        if is_equal and not self.has_returns and self.learned.mandate.benchmark == "equal":
            # Only returns could tell which of the members without an estimate still trade.
            policy = replace(policy, mandate=policy.mandate.replace(benchmark="fixed"))
        if panel.benchmark is None and policy.mandate.benchmark in ("fixed", "dated"):
            panel = self._with_benchmark(panel)
        if panel.risk_model is None and not refresh_sigma:
            panel = self._with_sigma(policy, panel)
        return replace(policy, mandate=policy.mandate.latest()), self._with_features(panel)

    def require_dated_terms(self, settings: AllocationSettings) -> None:
        """Refuse to go without a term that changed by date in training."""
        for name in self.learned.origin.dated_settings:
            if name not in settings.model_fields_set:
                self._stand_in(name, "as it was")

    def _with_estimates(self, policy: Policy, panel: Panel) -> tuple[Policy, Panel]:
        learned, estimators = self.learned, policy.estimators
        passive = learned.xi.index.isin(learned.passive)
        if panel.forecasts is not None:
            latest, (lower, upper) = panel.forecasts[-1], policy.mandate.bounds(panel.assets)
            lacking = np.isnan(latest) & ~passive & (learned.xi.index != policy.mandate.cash)
            if (needed := lacking & ((lower != 0) | (upper != 0))).any():
                raise DataError(
                    f"The forecasts of {panel.next_period} lack {quoted(panel.names(needed))}. "
                    "Give one for every asset. For names that have left, give the returns too, "
                    "or list them in --bounds."
                )
            are_scores = estimators.information_coefficient is not None
            latest = np.where(lacking, np.nanmean(latest) if are_scores else 0, latest)
        elif learned.next_estimate is None:
            raise InputError(
                "This Ξ holds no estimate for the next period. Give returns or --estimates."
            )
        else:  # which is a return, even if the forecasts were scores
            latest = learned.next_estimate.to_numpy()
            estimators = replace(estimators, information_coefficient=None)
            if self.has_returns:  # which tell who has left since
                passive = passive | ~panel.survived(-1)
        forecasts = _last_row(np.where(passive, np.nan, latest), panel)
        return replace(policy, estimators=estimators), replace(panel, forecasts=forecasts)

    def _with_benchmark(self, panel: Panel) -> Panel:
        """The panel with the stored benchmark, drifted and less the members that have left."""
        learned = self.learned
        if self.has_returns and (fixed := learned.mandate.benchmark_weights):
            return with_fixed_benchmark(panel, pd.Series(fixed), learned.left_out)
        assert learned.benchmark is not None
        members = learned.benchmark[learned.benchmark != 0]
        if len(unknown := members.index.difference(pd.Index(panel.assets), sort=False)):
            raise DataError(
                f"The stored benchmark holds {quoted(unknown)}, which have no returns here. Give "
                "today's weights with --benchmark."
            )
        weights = torch.tensor(members.reindex(panel.assets, fill_value=0.0).to_numpy())
        later = panel.returns[self.later & self.has_returns]
        if learned.mandate.benchmark == "dated":
            for earned in map(torch.tensor, later):
                weights = ledger.drift(weights, earned.nan_to_num())
            drifted = f"drifted with the {len(later)} later returns"
            self._stand_in("benchmark", drifted if len(later) else "as it was")
        if len(later):
            weights = weights * torch.tensor(panel.survived(-1))
        return replace(panel, benchmark=_last_row((weights / weights.sum()).numpy(), panel))

    def _with_sigma(self, policy: Policy, panel: Panel) -> Panel:
        learned = self.learned
        known = ~learned.xi.index.isin(learned.passive)  # for the others, Σ holds only filler
        listed = panel.names(policy.listed_next(panel))
        if self.has_returns and (new := pd.Index(listed).difference(learned.xi.index[known])).size:
            warn(
                f"{quoted(new)} are new since training, so Σ is estimated afresh from the returns."
            )
            return panel
        sigma = learned.covariance
        assert sigma is not None
        model = RiskModel.fixed(sigma, learned.assets, panel.assets, len(panel))
        if learned.origin.covariance == "given" and learned.factors:
            self._stand_in("risk_model", "as it was")
        place = np.where(known[model.place], model.place, -1)
        return replace(panel, risk_model=replace(model, place=place))

    def _with_features(self, panel: Panel) -> Panel:
        """The user's own hold for the stored period alone. The built-in ones come from returns."""
        learned = self.learned
        if (stored := learned.features) is None:
            return panel
        # If training had no forecasts for the stored period, the user's own are older still.
        lasts = self.is_current and learned.next_estimate is not None
        names = [str(k) for k in stored if (not self.has_returns if k in BUILT_IN else lasts)]
        if self.has_returns and panel.forecasts is not None and FORECAST_VARIANCE in stored:
            covered = int((~np.isnan(panel.forecasts[:-1])).any(1).sum())
            if covered < min(_FEWEST_FORECASTS, len(panel) // 2):
                names.append(FORECAST_VARIANCE)
                warn(
                    f"The forecasts cover only {covered} past periods, so their variance is the "
                    "one stored in training. Give the earlier forecasts too, to update it."
                )
        table = stored.reindex(panel.assets)
        features = {name: _last_row(table[name].to_numpy(float), panel) for name in names}
        return replace(panel, features={**features, **panel.features})

    def _stand_in(self, setting: str, treatment: str) -> None:
        if not self.is_current:
            fault = (
                f"No {flag(setting)} was given, so the one stored for "
                f"{self.learned.origin.next_period} would stand in, {treatment}. Give today's."
            )
            refuse_unless(self.confirmed, "stale", fault)


def for_a_fixed_xi(
    learned: LearnedXi, panel: Panel, confirmed: Collection[str]
) -> tuple[Policy, Panel]:
    """The policy and the panel for a Ξ without a model: a dense Σ, and its own assets alone."""
    policy = learned.policy
    named = [asset for asset in panel.assets if asset not in learned.left_out]
    labels.positions(named, learned.assets, "the returns")
    panel = panel.of_assets(panel.columns(learned.assets))
    if panel.forecasts is not None:
        is_doubtful = np.isnan(panel.returns[-1]) & ~np.isnan(panel.forecasts[-1])
        if is_doubtful.any():
            fault = (
                f"{quoted(panel.names(is_doubtful))} have no return for {panel.when(-1)}, and "
                "could be bought since they have a forecast. If they are delisted, leave that "
                "blank."
            )
            refuse_unless(confirmed, "universe", fault)
    estimators = replace(policy.estimators, most_for_dense=math.inf, needs_last_return=False)
    return replace(policy, estimators=estimators), panel


def _last_row(values: np.ndarray, panel: Panel) -> np.ndarray:
    """A table (T + 1, n) that knows the next period alone."""
    return np.vstack([np.full(panel.returns.shape, np.nan), values])
