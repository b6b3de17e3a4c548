"""Refusing the newest rows of a feed that has failed, or that is not on training's scale."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from diffxi.data.panel import Panel
from diffxi.data.warnings import refuse_unless, warn
from diffxi.errors import DataError, quoted
from diffxi.models.causality import memory_of
from diffxi.models.encoding import Observations
from diffxi.models.features import BUILT_IN
from diffxi.policy.problems import Problems
from diffxi.storage.learned import LearnedXi

_LEAVING = 0.1  # the share of the names that may leave in a period, and again in each later year
_BOLDER, _MEEKER = 6, 15  # the multiples of training's size past which forecasts are not its kind
_WILDEST, _STILLEST = 25, 0.02  # a period's median move, in the assets' own volatilities
_FEWEST_EARLIER = 3  # dates, for a model that does not say how many it reads


def _too_many(count: int, among: int, share: float = _LEAVING) -> bool:
    return count > max(1 + (among > 11), share * among)


def require_whole_feeds(
    panel: Panel, has_returns: bool, used: list[str], confirmed: Collection[str]
) -> None:
    """Refuse a newest row in which unusually many values are blank, zero or as they were.

    `used` names the features that the model reads.
    """
    feeds = {f"returns of {panel.when(-1)}": panel.returns} if has_returns else {}
    upcoming = panel.when(len(panel))
    if (
        panel.forecasts is not None
        and not panel.signals
        and (panel.renewed is None or panel.renewed[-1])
    ):
        rows = slice(None) if panel.renewed is None else panel.renewed
        feeds[f"forecasts for {upcoming}"] = panel.forecasts[rows]
    columns = {**panel.signals, **{k: x for k, x in panel.features.items() if k in used}}
    feeds |= {f"values of {name!r} for {upcoming}": x for name, x in columns.items()}
    for what, values in feeds.items():
        if fault := _failure(values, panel):
            remedy = "A feed that has failed looks like this. Mend that row."
            refuse_unless(confirmed, "universe", f"The {what} {fault}. {remedy}")


def _failure(values: np.ndarray, panel: Panel) -> str | None:
    values = values[~np.isnan(values).all(1) | (np.arange(len(values)) == len(values) - 1)]
    if len(values) == 1:
        return "are all zero" if np.nansum(abs(values)) == 0 < (values == 0).sum() else None
    now, before = values[1:], values[:-1]
    present = ~np.isnan(before)
    symptoms = {
        "blank": present & np.isnan(now),
        "zero": present & (now == 0),
        "the same as the row before": now == before,
    }
    for symptom, cells in symptoms.items():
        shares, count, among = cells.sum(1) / present.sum(1), cells[-1].sum(), present[-1].sum()
        # Some feeds are sparse or slow by nature. One row alone cannot show that.
        usual = np.quantile(shares[:-1], 0.9) if len(shares) > 1 else 0.4 * (symptom != "blank")
        if _too_many(count, among, _LEAVING + 2 * usual):
            names = quoted(panel.names(cells[-1]))
            return f"are {symptom} for {count} of {among} assets: {names}"
    return None


def require_returns_in_scale(panel: Panel, confirmed: Collection[str]) -> None:
    """One row that is pasted in another unit does not change how the whole file is read."""
    moves = abs(panel.returns[-1]) / pd.DataFrame(panel.returns[:-1]).std().to_numpy()
    if (moves := moves[np.isfinite(moves) & (moves > 0)]).size < 3:
        return
    # A row of 1 + r, or of percents in a calm period, is only moderately wild for volatile assets.
    is_huge = np.nanmedian(abs(panel.returns[-1])) > 0.5
    if not _STILLEST < (typical := np.median(moves)) < _WILDEST / (5 if is_huge else 1):
        fault = (
            f"The returns of {panel.when(-1)} are typically {typical:.3g} times the assets' "
            "volatility, so they look to be in another unit than the earlier rows. Mend that row."
        )
        refuse_unless(confirmed, "scale", fault)


def require_forecasts_in_scale(
    learned: LearnedXi, given: Problems, confirmed: Collection[str]
) -> None:
    counted = given.uncertain[0]
    sizes, usual = given.estimates[0, counted].abs().numpy(), learned.origin.estimate_size
    volatilities = given.risks.diagonal[0, counted].sqrt().numpy()
    ratio = float(np.sqrt(np.mean(sizes**2))) / usual if usual else 1.0
    if ratio > _BOLDER or 0 < ratio < 1 / _MEEKER:
        misfit = f"are {ratio:.3g} times the size of training's"
    elif (wild := sizes > np.maximum(3 * volatilities, 30 * (usual or 0))).any():
        names = quoted(np.array(given.assets)[counted.numpy()][wild])
        misfit = f"of {names} are several times those assets' volatility"
    else:
        return
    fault = (
        f"The forecasts for {given.dates[0]} {misfit}, so they look to be in another unit. Give "
        "them as training had them, or say how they differ with --estimates-kind or "
        "--estimates-per."
    )
    refuse_unless(confirmed, "scale", fault)


def require_risk_in_scale(
    learned: LearnedXi, problem: Problems, confirmed: Collection[str]
) -> None:
    if learned.sigma is None:
        return
    ratio = np.median(problem.risks.diagonal.numpy()) / np.median(np.diag(learned.sigma))
    if not 1 / 8 < ratio < 8:
        fault = (
            f"The variances given are {ratio:.3g} times training's, so they look to be in other "
            "units. Give Σ per period, in fractions."
        )
        refuse_unless(confirmed, "scale", fault)


def require_universe(
    learned: LearnedXi, problem: Problems, years: float, confirmed: Collection[str]
) -> None:
    """Refuse the loss of more of training's names than so many `years` would explain."""
    listed = np.array(problem.assets, object)[problem.listed[0]]
    if not len(gone := learned.xi.index.difference([*learned.passive, *listed], sort=False)):
        return
    fact = (
        f"No bet is taken on {quoted(gone)}, for lack of recent returns or of a forecast. "
        f"That is {len(gone)} of training's {len(learned.xi)} assets."
    )
    is_usual = not _too_many(len(gone), len(learned.xi), _LEAVING * (1 + years))
    refuse_unless(confirmed, "universe", fact, is_explained=is_usual)


def require_model_inputs(
    learned: LearnedXi, observed: Observations, when: str, confirmed: Collection[str]
) -> None:
    """Check what the model reads: its features, its signals and the earlier dates."""
    encoding, uncertain = learned.encoding, observed.uncertain[-1]
    if learned.model is None:
        return
    if lacking := [x.name for x in encoding.signals if x.name not in observed.signals]:
        raise DataError(f"This Ξ blends the signals {quoted(lacking)}. Add them to --signals.")
    for signal in encoding.signals:
        if change := signal.change_in(observed.signals[signal.name][-1, uncertain], np.nan):
            fault = f"The signal {signal.name!r} {change}. Give it as training had it."
            refuse_unless(confirmed, "scale", fault)
    memory = memory_of(learned.model)
    if (earlier := len(observed.listed) - 1) < (_FEWEST_EARLIER if memory is None else memory):
        warn(
            f"The model reads earlier dates, and has only {earlier} of them here, so its terms may "
            "differ from a backtest's. Give the returns and the whole history of forecasts."
        )
    for feature in encoding.features:
        if (name := feature.name) in BUILT_IN:
            continue
        given = observed.features.get(name, np.full((1, len(uncertain)), np.nan))[-1]
        if np.isnan(given[uncertain]).all():
            fault = (
                f"The feature {name!r} has no value for {when}, so ξ would take every asset as "
                "typical in it. Give it with --features."
            )
            refuse_unless(confirmed, "stale", fault)
            continue
        if (gaps := uncertain & np.isnan(given)).any():
            names = quoted(np.array(observed.assets)[gaps])
            warn(f"{names} have no {name!r}, and count as typical.")
        stored = np.nan if learned.features is None else learned.features[name].median()
        if change := feature.change_in(given[uncertain & ~gaps], stored):
            fault = f"The feature {name!r} {change}. Give it as training had it."
            refuse_unless(confirmed, "scale", fault)
