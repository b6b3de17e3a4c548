"""Fresh inputs against what training saw: refusing settings and data that cannot fit it."""

from typing import Any

import numpy as np

from diffxi.api.inputs import Inputs
from diffxi.api.settings import AllocationSettings
from diffxi.data.panel import Panel
from diffxi.data.warnings import refuse_unless, warn
from diffxi.errors import DataError, InputError, quoted
from diffxi.models.features import BUILT_IN, OF_ERRORS
from diffxi.storage.learned import LearnedXi
from diffxi.storage.origin import Origin

_YEARS_SEEN = 10  # by the built-in features
_FEWEST_RETURNS = 24
_ESTIMATORS = ("window", "mean_half_life", "factors", "covariance_half_life")


def check_settings(learned: LearnedXi, settings: AllocationSettings) -> None:
    origin = learned.origin
    has_cap = learned.max_variance is not None or settings.max_variance is not None
    has_sigma = (
        learned.sigma is not None
        or settings.returns is not None
        or settings.given("sigma", "risk_model")
    )
    if not (has_cap and has_sigma):
        raise InputError(
            "This Ξ came from a CSV without its JSON record, so it has no Σ and no cap. Use the "
            "JSON export, or give returns and --max-variance."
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
    has_estimates = settings.has_forecasts or origin.estimates == "views"
    if settings.returns is not None and not has_estimates and origin.window is None:
        raise InputError(
            "This Ξ has no window for a trailing mean: it was trained on forecasts, or came from "
            "a CSV alone. Give the next period's forecasts with --estimates."
        )
    if settings.estimates is not None and origin.estimates == "trailing mean":
        warn("This Ξ was trained on trailing means, whose errors differ from forecasts'.")
    if settings.features is not None and not learned.encoding.features:
        warn("--features has no effect, since this Ξ is no function of features.")
    if not settings.given("estimates", "views") and (
        idle := settings.given("estimates_kind", "estimates_per")
    ):
        warn(f"{idle} has no effect without --estimates.")
    if not settings.has_forecasts and settings.horizon not in (None, learned.mandate.horizon):
        warn("Without --estimates, --horizon divides only the charge for trading, and not μ̂.")
    if settings.returns is None and settings.history:
        warn("--history has no effect without returns.")


def check_config(learned: LearnedXi, values: dict[str, Any]) -> None:
    trained = {name: getattr(learned.origin, name) for name in _ESTIMATORS}
    if learned.origin.covariance != "given" and values.get("covariance") != "auto":
        trained["covariance"] = learned.origin.covariance
    if changed := [k for k, own in trained.items() if own and values.get(k, own) != own]:
        warn(f"The config's {quoted(changed)} differ from training's, which are used. Train again.")


def check_data(
    learned: LearnedXi,
    settings: AllocationSettings,
    inputs: Inputs,
    panel: Panel,
    follows_risk: bool,
) -> None:
    """`panel` has the returns that are looked back on."""
    origin = learned.origin
    _require_known_errors(learned, panel)
    if inputs.timeline.stands_for:
        return
    learned.require_period(panel.periods_per_year)
    if inputs.frequency == "intraday" and origin.period and not panel.periods_per_year:
        raise InputError(
            f"This Ξ is for periods of a {origin.period}, and these returns are intraday. "
            "Compound them with --frequency."
        )
    if panel.forecasts is None and len(panel) < (origin.window or 0):
        raise DataError(
            f"The trailing mean needs {origin.window} returns, not {len(panel)}. Give more."
        )
    if follows_risk or any(feature.name in BUILT_IN for feature in learned.encoding.features):
        _require_history(origin, settings, panel)


def _require_history(origin: Origin, settings: AllocationSettings, panel: Panel) -> None:
    """A feed that has lost its past would give a Σ and a ξ from a handful of rows."""
    year = panel.periods_per_year or 12
    needed = min(_YEARS_SEEN * year, settings.history or origin.history or np.inf)
    if panel.dated and origin.first_date:
        # Compared by month, since the same month may be dated by its first day or its last.
        is_cut = panel.when(0)[:7] > origin.first_date[:7]
        finding = f"These returns begin on {panel.when(0)}, and training's on {origin.first_date}."
    else:
        is_cut = len(panel) < len(origin.row_checksums)
        finding = f"These returns have {len(panel)} rows, which is fewer than training had."
    if is_cut and len(panel) < needed:
        fault = f"{finding} ξ and Σ depend on up to {needed:g} periods, so give the earlier ones."
        is_enough = len(panel) >= max(_FEWEST_RETURNS, year)
        refuse_unless(settings.confirm, "history", fault, is_explained=is_enough)


def _require_known_errors(learned: LearnedXi, panel: Panel) -> None:
    """Whoever gives standard errors expects them to count, and no model reads one it never saw."""
    seen = learned.origin.feature_names
    if seen is None and learned.origin.candidate == "auto":
        seen = [feature.name for feature in learned.encoding.features]
    unseen = [] if seen is None else [name for name in panel.features if name not in seen]
    if errors := [name for name in unseen if OF_ERRORS.search(name)]:
        raise DataError(
            f"This Ξ was trained without {quoted(errors)}, so these standard errors could have no "
            "effect. Train it on forecasts that have them, or remove that column."
        )
    if unseen:
        warn(f"{quoted(unseen)} have no effect, since this Ξ was trained without them.")
