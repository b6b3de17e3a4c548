"""Fresh inputs against what training saw: refusing what cannot fit, and warning of the doubtful."""

import shlex
from typing import Any

import numpy as np
import pandas as pd

from diffxi.api import config
from diffxi.api.inputs import Inputs
from diffxi.api.settings import AllocationSettings
from diffxi.data.matching import Timeline
from diffxi.data.panel import Panel
from diffxi.data.warnings import warn
from diffxi.errors import DataError, InputError, quoted
from diffxi.models.causality import memory_of
from diffxi.models.encoding import Observations
from diffxi.models.features import BUILT_IN
from diffxi.policy.problems import Problems
from diffxi.storage import files
from diffxi.storage.learned import LearnedXi

_YEARS_SEEN = 10  # by the built-in features
_FEWEST_EARLIER = 3  # dates, for a model that does not say how many it reads
_ESTIMATORS = ("window", "mean_half_life", "factors", "covariance_half_life")


def check_settings(learned: LearnedXi, settings: AllocationSettings, refresh_sigma: bool) -> None:
    origin = learned.origin
    has_cap = learned.max_variance is not None or settings.max_variance is not None
    has_sigma = learned.sigma is not None or refresh_sigma or settings.given("sigma", "risk_model")
    if not (has_cap and has_sigma):
        raise InputError(
            "This Ξ came from a CSV without its JSON record, so it has no Σ and no cap. Use the "
            "JSON export, or give returns with --refresh-sigma and --max-variance."
        )
    is_fresh = settings.given("returns", "estimates", "signals", "features")
    if is_fresh and (origin.estimates == "signals") != (settings.signals is not None):
        trained, wanted = (
            ("on", "them with --signals")
            if origin.estimates == "signals"
            else ("without", "--estimates")
        )
        raise InputError(f"This Ξ was trained {trained} signals. Give {wanted}.")
    if origin.refines and is_fresh and settings.returns is None and not settings.has_forecasts:
        raise InputError(
            "This Ξ refines its estimates by their features, so give those estimates too."
        )
    if settings.returns is not None and not settings.has_forecasts and origin.window is None:
        raise InputError(
            "This Ξ has no window for a trailing mean: it was trained on forecasts, or came from "
            "a CSV alone. Give the next period's forecasts with --estimates."
        )
    if settings.estimates is not None and origin.estimates == "trailing mean":
        warn("This Ξ was trained on trailing means, whose errors differ from forecasts'.")
    if settings.features is not None and not learned.encoding.features:
        warn("--features has no effect, since this Ξ is no function of features.")
    if settings.estimates is None and settings.estimates_kind:
        warn("--estimates-kind has no effect without --estimates.")
    if not settings.has_forecasts and settings.horizon not in (None, learned.mandate.horizon):
        warn("Without --estimates, --horizon divides only the charge for trading, and not μ̂.")
    if settings.returns is None and settings.history:
        warn("--history has no effect without returns.")


def check_config(learned: LearnedXi, values: dict[str, Any], given: dict[str, Any]) -> None:
    if "end" in values and given.get("end") is None:
        warn(f"The config keeps the returns to those up to {values['end']}. --end moves that.")
    trained = {name: getattr(learned.origin, name) for name in _ESTIMATORS}
    if learned.origin.covariance != "given" and values.get("covariance") != "auto":
        trained["covariance"] = learned.origin.covariance
    if changed := [k for k, own in trained.items() if own and values.get(k, own) != own]:
        warn(f"The config's {quoted(changed)} differ from training's, which are used. Train again.")


def note_changed_files(learned: LearnedXi, settings: AllocationSettings) -> None:
    """Warn of files that the run's config names, that have changed and were not given again."""
    if learned.folder is None or not (path := learned.folder / config.CONFIG_NAME).is_file():
        return
    digests, exported, changed = learned.origin.file_digests, path.with_name("xi.json"), []
    try:
        sources = config.named_files(config.read(path))
    except InputError:  # the export is whole without its config
        return
    for name, source in sources.items():
        if name in settings.model_fields_set or name == "risk_free" or not source.exists():
            continue
        if name in digests:
            differs = files.digest(source) != digests[name]
        else:  # format 2 stored no digests. Copying a whole desk takes a moment.
            newest = max(each.stat().st_mtime for each in [source, *source.glob("*")])
            differs = exported.exists() and newest > exported.stat().st_mtime + 60
        changed += [source.name] if differs else []
    if changed:
        warn(
            f"{quoted(changed)} have changed since training, and were not read. For trades from "
            f"the files as they are now, add --config {shlex.quote(str(path))}"
        )


def check_data(learned: LearnedXi, inputs: Inputs, ahead: float) -> None:
    """The next period comes so far `ahead` of the stored one."""
    panel, origin, upcoming = inputs.panel, learned.origin, inputs.timeline.next_period
    if inputs.timeline.stands_for:
        if ahead < 0:
            warn(f"The last forecasts ({upcoming}) are for a period that training had seen.")
        elif ahead > 0:
            warn(
                "No returns were given, so the assets, and all that comes from their returns, are "
                f"as stored for {origin.next_period}."
            )
        return
    learned.require_period(panel.periods_per_year)
    if inputs.frequency == "intraday" and origin.period and not panel.periods_per_year:
        raise InputError(
            f"This Ξ is for periods of a {origin.period}, and these returns are intraday. "
            "Compound them with --frequency."
        )
    if panel.forecasts is not None and np.isnan(panel.forecasts[-1]).all():
        raise DataError(f"There is no forecast for {upcoming}. Add that row.")
    if panel.forecasts is None and len(panel) < (origin.window or 0):
        raise DataError(
            f"The trailing mean needs {origin.window} returns, not {len(panel)}. Give more."
        )
    if ahead < 0:
        warn(
            f"These returns end on {panel.when(-1)}, and training saw dates up to "
            f"{origin.last_date}. The weights are for a period that is past, and that this Ξ was "
            "fitted to."
        )
    needed = min(_YEARS_SEEN * (panel.periods_per_year or 12), origin.history or np.inf)
    looks_back = any(feature.name in BUILT_IN for feature in learned.encoding.features)
    # Compared by month, since the same month may be dated by its first day or its last.
    begins_later = panel.dated and origin.first_date and panel.when(0)[:7] > origin.first_date[:7]
    if looks_back and begins_later and len(panel) < needed:
        warn(
            f"These returns begin on {panel.when(0)}, and training's on {origin.first_date}. ξ "
            f"depends on up to {needed:g} periods, so it differs from what they all would give."
        )


def periods_ahead(learned: LearnedXi, panel: Panel) -> np.ndarray:
    """How far each row is past training's last, in calendar periods or days. NaN if undated."""
    if not (panel.dated and learned.origin.last_date):
        return np.full(len(panel), np.nan)
    unit = {"year": "Y", "quarter": "Q", "month": "M"}.get(str(learned.origin.period), "D")
    last = pd.Timestamp(learned.origin.last_date).tz_localize(None).to_period(unit)
    return Timeline(panel.dates).dates.to_period(unit).astype("int64").to_numpy() - last.ordinal


def check_problem(learned: LearnedXi, problem: Problems, has_own_risk: bool) -> None:
    listed = np.array(problem.assets, object)[problem.listed[0]]
    if len(gone := learned.xi.index.difference([*learned.passive, *listed], sort=False)):
        warn(
            f"{quoted(gone)} have no recent return, or too few, or no forecast, so no bet is "
            "taken on them."
        )
    if has_own_risk and learned.sigma is not None:
        ratio = np.median(problem.risks.diagonal().numpy()) / np.median(np.diag(learned.sigma))
        if not 1 / 8 < ratio < 8:
            warn(
                f"The variances given are {ratio:.3g} times training's, so they look to be in "
                "other units. Σ must be per period, in fractions."
            )


def check_observed(learned: LearnedXi, observed: Observations, when: str) -> None:
    """Check what the model reads: its features, its signals and the earlier dates."""
    encoding, uncertain = learned.encoding, observed.uncertain[-1]
    if learned.model is None:
        return
    if lacking := [x.name for x in encoding.signals if x.name not in observed.signals]:
        raise DataError(f"This Ξ blends the signals {quoted(lacking)}. Add them to --signals.")
    for signal in encoding.signals:
        if change := signal.change_in(observed.signals[signal.name][-1, uncertain], np.nan):
            warn(f"The signal {signal.name!r} {change}. Give it as training had it.")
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
            warn(
                f"The feature {name!r} has no value for {when}, so ξ takes every asset as typical "
                "in it. Give it with --features."
            )
            continue
        if (gaps := uncertain & np.isnan(given)).any():
            warn(
                f"{quoted(np.array(observed.assets)[gaps])} have no {name!r}, and count as typical."
            )
        stored = np.nan if learned.features is None else learned.features[name].median()
        if change := feature.change_in(given[uncertain & ~gaps], stored):
            warn(f"The feature {name!r} {change}. Give it as training had it.")
