"""The problem that training stored, with any fresh table in the place of its stored row."""

import logging
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffxi.api.allocate.mandate import todays_mandate
from diffxi.api.allocate.outlook import (
    Outlook,
    lasting_features,
    note_features,
    note_stored,
    stored_period,
)
from diffxi.api.allocate.settings import AllocationSettings
from diffxi.data import Forecasts, read_benchmark, read_features, read_forecasts, read_risk_model
from diffxi.data.matching import Timeline, by_name, matching_rows
from diffxi.data.panel import Panel
from diffxi.data.risk import Factors
from diffxi.errors import DataError, InputError, quoted
from diffxi.policy.mandate import Mandate
from diffxi.policy.problems import Problems
from diffxi.policy.risks import Risks, SigmaSpan, as_covariance
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Period:
    """The period to allocate for: that of `date`, or the one after it."""

    name: str
    date: pd.Timestamp | None
    after: bool
    periods_per_year: float | None

    def row_in(self, labels: pd.Index) -> int | None:
        """A table's row for this period, if it has one. Without dates, that is its last."""
        if self.date is None or not isinstance(labels, pd.DatetimeIndex):
            return len(labels) - 1
        per_year = self.periods_per_year or 252
        step: pd.offsets.BaseOffset = pd.offsets.Week() if per_year < 100 else pd.offsets.Day()
        if per_year < 20:
            step = pd.DateOffset(months=round(12 / per_year))
        recent = Timeline(pd.DatetimeIndex([self.date - 2 * step, self.date - step, self.date]))
        row = matching_rows(Timeline(labels), recent, "tables")[-1 if self.after else -2]
        return None if row < 0 else int(row)

    def require_row(self, labels: pd.Index, what: str, remedy: str) -> int:
        if (row := self.row_in(labels)) is None:
            raise DataError(f"{what} nothing for {self.name}. Add that row. {remedy}".strip())
        return row


@dataclass(frozen=True)
class _Estimate:
    values: pd.Series
    period: _Period
    features: pd.DataFrame  # that came with it
    source: str


def outlook(learned: LearnedXi, settings: AllocationSettings) -> Outlook:
    assets, listed = learned.assets, ~learned.xi.index.isin(learned.passive)
    policy = replace(learned.policy, mandate=todays_mandate(learned, settings, assets))
    if settings.estimates is None:
        estimate = _stored_estimate(learned)
    else:
        estimate = _fresh_estimate(learned, settings, policy.mandate)
    period, features, source = estimate.period, estimate.features, estimate.source
    if settings.features is not None:
        table = read_features(settings.features, **settings.formats)
        features = _with_features(features, table, period)
    sigma = learned.covariance
    if settings.risk_model is not None:
        sigma = _risk_model(learned, settings, period)
    assert sigma is not None
    risks = Risks([SigmaSpan(slice(0, 1), as_covariance(sigma, policy.engine), False)])
    estimates = estimate.values.to_numpy()[None]
    if settings.estimates is not None and settings.estimates_kind == "scores":
        risky = listed & (learned.xi.index != policy.mandate.cash)
        scaled = policy.from_scores(np.where(risky, estimates, np.nan), risks)
        estimates = np.where(risky, scaled, _unforecast(learned))
    benchmark = learned.benchmark
    if settings.benchmark is not None:
        benchmark = _benchmark(learned, settings, period)
    problem = Problems.of(
        policy.mandate,
        policy.engine,
        assets=assets,
        dates=[period.name],
        estimates=np.where(np.isnan(estimates), _unforecast(learned), estimates),
        listed=listed[None],
        features={str(name): values.to_numpy(float)[None] for name, values in features.items()},
        risks=risks,
        benchmark=None if benchmark is None else benchmark.to_numpy()[None],
    )
    if settings.estimates is None and settings.features is None:
        return Outlook(problem, policy.engine.tensor(learned.xi.to_numpy()[None]), source)
    note_features(learned, problem, period.name)
    return Outlook(problem, policy.xi(problem), source)


def _stored_period(learned: LearnedXi) -> _Period:
    origin = learned.origin
    last = pd.Timestamp(origin.last_date) if origin.last_date else None
    return _Period(stored_period(learned), last, True, origin.periods_per_year)


def _stored_estimate(learned: LearnedXi) -> _Estimate:
    if learned.next_estimate is None:
        raise InputError(
            "This Ξ holds no estimate for the next period. Give returns or --estimates."
        )
    period, features = _stored_period(learned), lasting_features(learned, True)
    source = f"the stored estimate for {period.name}"
    return _Estimate(learned.next_estimate, period, features, source)


def _fresh_estimate(
    learned: LearnedXi, settings: AllocationSettings, mandate: Mandate
) -> _Estimate:
    given = read_forecasts(settings.estimates, kind=settings.estimates_kind, **settings.formats)
    lower, upper = mandate.bounds(learned.assets)
    needed = ((lower != 0) | (upper != 0)) & ~learned.xi.index.isin(
        [*learned.passive, mandate.cash]
    )
    values, period = _last_forecasts(learned, given, settings.shift_estimates, needed)
    is_stored = _is_stored(period, _stored_period(learned))
    if not is_stored:
        _note_stale(learned, settings, period)
    features = lasting_features(learned, is_stored)
    if given.features is not None:
        features = _with_features(features, given.features, replace(period, after=False))
    return _Estimate(
        values, period, features, f"the forecasts of {Panel.of(given.values).when(-1)}"
    )


def _unforecast(learned: LearnedXi) -> np.ndarray:
    """For what needs no forecast: cash earns what it last did, and a restricted name nothing."""
    is_cash = learned.xi.index == learned.mandate.cash
    stored = learned.next_estimate
    return np.zeros(len(is_cash)) if stored is None else is_cash * stored.to_numpy()


def _last_forecasts(
    learned: LearnedXi, given: Forecasts, shifted: bool, needed: np.ndarray
) -> tuple[pd.Series, _Period]:
    origin = learned.origin
    learned.require_period(given.periods_per_year)
    table = by_name(given.values, learned.assets, "the forecasts", "assets" in origin.reading)
    rows, seen = Panel.of(table), origin.last_date
    when, latest = rows.when(-1), table.iloc[-1]
    if rows.dated and seen and (when < seen or (when == seen and not shifted)):
        logger.warning("The last forecasts (%s) are for a period that training had seen.", when)
    if (lacking := needed & latest.isna().to_numpy()).any():
        raise DataError(
            f"The forecasts of {when} lack {quoted(rows.names(lacking))}. Give one for every "
            "asset. For names that have left, give the returns too, or list them in --bounds."
        )
    name = f"the period after {when}" if shifted else when
    date = pd.Timestamp(table.index[-1]) if rows.dated else None
    return latest, _Period(name, date, shifted, origin.periods_per_year)


def _is_stored(period: _Period, stored: _Period) -> bool:
    """Undated forecasts do not say what period they are for, so they may be for any."""
    if period.date is None or stored.date is None:
        return False
    return replace(stored, after=not period.after).row_in(pd.DatetimeIndex([period.date])) == 0


def _note_stale(learned: LearnedXi, settings: AllocationSettings, period: _Period) -> None:
    stored = _stored_period(learned)
    if period.date and stored.date and period.date > stored.date:
        logger.warning(
            "No returns were given, so the assets, and all that comes from their returns, are as "
            "stored for %s.",
            stored.name,
        )
    if learned.mandate.benchmark == "dated" and settings.benchmark is None:
        note_stored(learned, "benchmark")
    if learned.origin.covariance == "given" and learned.factors and settings.risk_model is None:
        note_stored(learned, "risk_model")


def _with_features(features: pd.DataFrame, table: pd.DataFrame, period: _Period) -> pd.DataFrame:
    if isinstance(table.index, pd.MultiIndex):
        dates = table.index.unique(0)
        row = period.row_in(dates)
        table = table.droplevel(0)[table.index.get_level_values(0) == dates[row or 0]]
        table = table * np.nan if row is None else table
    fresh = by_name(table.T, list(features.index), "the features", quiet=True).T
    return features.drop(columns=fresh.columns, errors="ignore").join(fresh)


def _benchmark(learned: LearnedXi, settings: AllocationSettings, period: _Period) -> pd.Series:
    if isinstance(settings.benchmark, str) and settings.benchmark == "equal":
        outsiders = () if learned.mandate.benchmark == "equal" else learned.passive
        members = ~learned.xi.index.isin([*outsiders, learned.mandate.cash])
        return pd.Series(members / members.sum(), learned.assets)
    given = read_benchmark(settings.benchmark, **settings.formats).values
    if isinstance(given, pd.DataFrame):
        remedy = "Or give the returns too, with which its last row is drifted."
        given = given.iloc[period.require_row(given.index, "The benchmark has", remedy)]
    held = given[given.fillna(0) != 0]
    if len(unknown := held.index.difference(learned.xi.index, sort=False)):
        raise DataError(
            f"The benchmark holds {quoted(unknown)}, of which this Ξ stores nothing. "
            "Give the returns too, or spell the names as training's returns did."
        )
    return held.reindex(learned.assets, fill_value=0.0)


def _risk_model(learned: LearnedXi, settings: AllocationSettings, period: _Period) -> Factors:
    tables = read_risk_model(settings.risk_model, **settings.formats)
    row = 0 if tables.dates is None else period.require_row(tables.dates, "The risk model has", "")
    assets, is_cash = learned.assets, learned.xi.index == learned.mandate.cash
    columns = np.c_[tables.specific_variance[row], tables.loadings[row]]
    table = by_name(pd.DataFrame(columns.T, columns=tables.assets), assets, "the risk model", True)
    values = np.where(is_cash[:, None], 0, table.to_numpy().T)
    if (lacking := np.isnan(values[:, 0])).any():
        raise DataError(
            f"The risk model for {period.name} lacks {quoted(learned.xi.index[lacking])}. Add "
            "them. Or give the returns too, and no bet is taken on them."
        )
    spreads, vectors = np.linalg.eigh(tables.factor_covariance[row])
    fresh = Factors(values[:, 1:] @ (vectors * np.sqrt(spreads.clip(0))), values[:, 0])
    if learned.sigma is not None:
        ratio = float(np.median(fresh.diagonal()) / np.median(np.diag(learned.sigma)))
        if not 1 / 8 < ratio < 8:
            logger.warning(
                "The variances in the risk model are %.3g times training's, so they look to be in "
                "other units. Σ must be per period, in fractions.",
                ratio,
            )
    return fresh
