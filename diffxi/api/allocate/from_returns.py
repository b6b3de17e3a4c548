"""The problem of the period after some fresh returns, built from a panel as training's were."""

import logging
import math
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from diffxi import labels
from diffxi.api.allocate.mandate import todays_mandate
from diffxi.api.allocate.outlook import Outlook, lasting_features, note_features, note_stored
from diffxi.api.allocate.settings import AllocationSettings
from diffxi.api.inputs import Inputs, read_inputs
from diffxi.api.sections import Forecasting, Reading
from diffxi.api.settings import Settings
from diffxi.data.panel import Panel, survived
from diffxi.data.risk import RiskModel
from diffxi.errors import DataError, InputError, quoted
from diffxi.models.features import BUILT_IN, FORECAST_VARIANCE
from diffxi.policy import ledger
from diffxi.policy.policy import Policy
from diffxi.policy.problems import Problems
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)

# The built-in features look back this many years. A variance needs this many forecasts.
_YEARS_SEEN, _FEWEST_FORECASTS = 10, 24
_FILES = ("returns", "benchmark", "risk_model", *Forecasting.model_fields, *Reading.model_fields)


def outlook(learned: LearnedXi, settings: AllocationSettings) -> Outlook:
    origin = learned.origin
    if settings.estimates is None and origin.window is None:
        raise InputError(
            "This Ξ has no window for a trailing mean: it was trained on forecasts, or came from "
            "a CSV alone. Give the next period's forecasts with --estimates."
        )
    files = {name: getattr(settings, name) for name in _FILES}
    inputs = read_inputs(Settings.of(files | {"risk_free": learned.mandate.cash}), learned)
    panel = _checked_panel(learned, inputs)
    policy = learned.policy
    if learned.model is None:
        policy, panel = _for_a_fixed_xi(learned, panel)
    mandate = todays_mandate(learned, settings, panel.assets)
    if inputs.benchmark:
        mandate = replace(mandate, benchmark=inputs.benchmark)
    elif mandate.benchmark in ("fixed", "dated"):
        panel = _with_stored_benchmark(learned, panel)
    policy = replace(policy, mandate=mandate)
    is_stored_period = _periods_past_training(learned, panel)[-1] == 0
    panel = _with_sigma(learned, policy, panel, settings.refresh_sigma, is_stored_period)
    panel = _with_stored_features(lasting_features(learned, is_stored_period), panel)
    upcoming = panel.when(len(panel))
    problem = _with_stored_variance(learned, policy.problems(panel), panel)
    _note_short_history(learned, panel)
    note_features(learned, problem, upcoming)
    source = f"the mean of the {origin.window} periods up to {panel.when(-1)}"
    if settings.estimates is not None:
        source = f"the forecasts of {upcoming}"
    return Outlook(problem, policy.xi(problem), source)


def _for_a_fixed_xi(learned: LearnedXi, panel: Panel) -> tuple[Policy, Panel]:
    """It was trained under a dense Σ, on assets that never come or go."""
    named = [asset for asset in panel.assets if asset not in learned.left_out]
    labels.positions(named, learned.assets, "the returns")
    policy, panel = learned.policy, panel.of_assets(panel.columns(learned.assets))
    if panel.forecasts is not None:
        is_doubtful = np.isnan(panel.returns[-1]) & ~np.isnan(panel.forecasts[-1])
        if is_doubtful.any():
            logger.warning(
                "%s have no return for %s, and may be bought since they have a forecast. If they "
                "are delisted, leave that blank.",
                quoted(panel.names(is_doubtful)),
                panel.when(-1),
            )
    estimators = replace(policy.estimators, most_for_dense=math.inf, needs_last_return=False)
    return replace(policy, estimators=estimators), panel


def _checked_panel(learned: LearnedXi, inputs: Inputs) -> Panel:
    panel, origin = inputs.panel, learned.origin
    learned.require_period(panel.periods_per_year)
    if inputs.frequency == "intraday" and origin.period and not panel.periods_per_year:
        raise InputError(
            f"This Ξ is for periods of a {origin.period}, and these returns are intraday. "
            "Compound them with --frequency."
        )
    if panel.forecasts is not None and np.isnan(panel.forecasts[-1]).all():
        raise DataError(f"There is no forecast for {panel.when(len(panel))}. Add that row.")
    if panel.forecasts is None and len(panel) < (origin.window or 0):
        raise DataError(
            f"The trailing mean needs {origin.window} returns, not {len(panel)}. Give more."
        )
    if _periods_past_training(learned, panel)[-1] < 0:
        logger.warning(
            "These returns end on %s, and training saw dates up to %s. The weights are for a "
            "period that is past, and that this Ξ was fitted to.",
            panel.when(-1),
            origin.last_date,
        )
    # The model's features count time in training's years.
    return replace(panel, periods_per_year=origin.periods_per_year or panel.periods_per_year)


def _periods_past_training(learned: LearnedXi, panel: Panel) -> np.ndarray:
    """For each row, in months or longer periods, or else in days. NaN if either has no dates."""
    if not (panel.dated and learned.origin.last_date):
        return np.full(len(panel), np.nan)
    # 1 March and 31 March are the same month.
    unit = {"year": "Y", "quarter": "Q", "month": "M"}.get(str(learned.origin.period), "D")
    last = pd.Timestamp(learned.origin.last_date).tz_localize(None).to_period(unit)
    periods = pd.DatetimeIndex(panel.dates).tz_localize(None).to_period(unit)
    return periods.astype("int64").to_numpy() - last.ordinal


def _with_stored_benchmark(learned: LearnedXi, panel: Panel) -> Panel:
    """Training's last weights, drifted to the next period, less the members that have left."""
    assert learned.benchmark is not None
    members = learned.benchmark[learned.benchmark != 0]
    if len(unknown := members.index.difference(pd.Index(panel.assets), sort=False)):
        raise DataError(
            f"The stored benchmark holds {quoted(unknown)}, which have no returns here. Give "
            "today's weights with --benchmark."
        )
    weights = torch.tensor(members.reindex(panel.assets, fill_value=0.0).to_numpy())
    past_training = _periods_past_training(learned, panel)
    later = panel.returns[past_training > 0]
    drifts = learned.mandate.benchmark == "dated"
    for earned in map(torch.tensor, later if drifts else ()):
        weights = ledger.drift(weights, earned.nan_to_num())
    if len(later):
        weights = weights * torch.tensor(survived(later[-1]))
    if drifts and past_training[-1] != 0:
        note_stored(learned, "benchmark", f"drifted with the {len(later)} later returns")
    rows = np.full((len(panel) + 1, len(panel.assets)), np.nan)
    rows[-1] = (weights / weights.sum()).numpy()
    return replace(panel, benchmark=rows)


def _with_sigma(
    learned: LearnedXi, policy: Policy, panel: Panel, refresh: bool, is_stored_period: bool
) -> Panel:
    """The panel with the stored Σ as its risk model, unless Σ is given or must be estimated."""
    upcoming, known = np.array([len(panel)]), set(learned.assets) - set(learned.passive)
    new = [name for name in panel.names(policy.listed(panel, upcoming)[0]) if name not in known]
    if panel.risk_model is None and not refresh:
        if new:
            logger.warning(
                "%s are new since training, so Σ is estimated afresh from the returns.", quoted(new)
            )
        elif (sigma := learned.covariance) is not None:
            rows = np.flatnonzero(learned.xi.index.isin(known))
            stored = RiskModel.fixed(sigma, learned.assets, panel.assets, len(panel))
            # What is stored for a name that had no estimate is filler.
            place = np.where(np.isin(stored.place, rows), stored.place, -1)
            panel = replace(panel, risk_model=replace(stored, place=place))
            if learned.origin.covariance == "given" and learned.factors and not is_stored_period:
                note_stored(learned, "risk_model")
    listed = set(panel.names(policy.listed(panel, upcoming)[0]))
    if gone := [name for name in learned.assets if name in known and name not in listed]:
        logger.warning(
            "%s have no recent return, or too few, or no forecast, so no bet is taken on them.",
            quoted(gone),
        )
    return panel


def _with_stored_features(stored: pd.DataFrame, panel: Panel) -> Panel:
    """The panel with any of the user's features that were not given again."""
    shape, features = (len(panel) + 1, len(panel.assets)), dict(panel.features)
    for name in stored.columns.difference(pd.Index([*features, *BUILT_IN])):
        features[name] = np.broadcast_to(stored[name].reindex(panel.assets).to_numpy(float), shape)
    return replace(panel, features=features)


def _with_stored_variance(learned: LearnedXi, problem: Problems, panel: Panel) -> Problems:
    """A file with only the latest forecasts cannot tell how much they vary. Training's did."""
    features, stored = problem.signals.features, learned.features
    if panel.forecasts is None or stored is None or FORECAST_VARIANCE not in features:
        return problem
    covered = int((~np.isnan(panel.forecasts[:-1])).any(1).sum())
    if FORECAST_VARIANCE not in stored or covered >= min(_FEWEST_FORECASTS, len(panel) // 2):
        return problem
    logger.warning(
        "The forecasts cover only %d past periods, so their variance is the one stored in "
        "training. Give the earlier forecasts too, to bring it up to date.",
        covered,
    )
    values = stored[FORECAST_VARIANCE].reindex(problem.assets).to_numpy(float)[None]
    signals = replace(problem.signals, features={**features, FORECAST_VARIANCE: values})
    return replace(problem, signals=signals)


def _note_short_history(learned: LearnedXi, panel: Panel) -> None:
    origin, names = learned.origin, learned.model.slopes if learned.model else {}
    if not (panel.dated and origin.first_date and set(names) & set(BUILT_IN)):
        return
    is_short = len(panel) < _YEARS_SEEN * (panel.periods_per_year or 12)
    # Compared by month, since the same month may be dated by its first day or its last.
    if is_short and panel.when(0)[:7] > origin.first_date[:7]:
        logger.warning(
            "These returns begin on %s, and training's on %s. ξ depends on up to %d years of "
            "them, so it differs from what the whole history would give.",
            panel.when(0),
            origin.first_date,
            _YEARS_SEEN,
        )
