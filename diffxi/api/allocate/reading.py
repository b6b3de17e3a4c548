"""Reading fresh files as training read its own."""

import logging
import os
from typing import Any

import pandas as pd

from diffxi.api.sections import Reading
from diffxi.api.settings import AllocationSettings
from diffxi.errors import InputError
from diffxi.setting import flag
from diffxi.storage.origin import Origin

logger = logging.getLogger(__name__)

# The dates tell a file's frequency. Training's would relabel days as months.
_OF_RETURNS = [name for name in Reading.model_fields if name not in ("periods_per_year", "read")]
_OF_ESTIMATES = ["estimates_kind", "date_order", "decimal"]


def as_in_training(settings: AllocationSettings, origin: Origin) -> AllocationSettings:
    """The settings, with training's options for those not given."""
    options: dict[str, Any] = {}
    if settings.returns is not None:
        options |= _earlier_options(settings, origin, settings.returns, _OF_RETURNS)
        options["history"] = settings.history or origin.history
    is_dated = {"estimates.dated", "signals.dated"} & set(settings.read or {})
    if (
        settings.has_forecasts
        and not is_dated
        and "shift_estimates" not in settings.model_fields_set
    ):
        options["shift_estimates"] = origin.reading.get("shift_estimates", False)
    if settings.views is not None:
        options |= {k: getattr(settings, k) or origin.reading.get(k) for k in _OF_ESTIMATES}
    if settings.given("estimates", "views"):
        options["estimates_per"] = settings.estimates_per or origin.reading.get("estimates_per")
    if settings.estimates is not None:
        options |= _earlier_options(settings, origin, settings.estimates, _OF_ESTIMATES)
        given, trained = settings.estimates_kind, origin.input_units.get("estimates")
        if given is not None and (given == "scores") != (trained == "scores"):
            raise InputError(
                f"This Ξ was trained on {'scores' if trained == 'scores' else 'expected returns'}, "
                f"so it cannot take --estimates-kind {given}. Train it on forecasts of that kind."
            )
    choices = {
        key: value
        for key, value in origin.reading.get("read", {}).items()
        if isinstance(getattr(settings, key.partition(".")[0].replace("-", "_"), None), str)
        or key.endswith(".dated")
    }
    if "units" in origin.reading.get("confirm", ()):
        options["confirm"] = [*settings.confirm, "units"]
    return settings.model_copy(update=options | {"read": choices | (settings.read or {}) or None})


def _earlier_options(
    settings: AllocationSettings, origin: Origin, source: Any, names: list[str]
) -> dict[str, Any]:
    unset = (name for name in names if getattr(settings, name) is None)
    earlier = {name: origin.reading[name] for name in unset if name in origin.reading}
    if isinstance(source, str | os.PathLike):
        if earlier:
            shown = " ".join(f"{flag(name)} {value}" for name, value in earlier.items())
            logger.info("Reading %s as training did, with %s.", source, shown)
        return earlier
    if earlier.get("estimates_kind") == "scores":
        return {"estimates_kind": "scores"}
    # Data in memory may have been converted since, so its unit is asked for and not assumed.
    for name in ("kind", "estimates_kind"):
        if earlier.get(name, "fractions") != "fractions" and not _was_read(source):
            raise InputError(f"Training was given {name}={earlier[name]!r}. Give {name} here too.")
    is_dated = isinstance(getattr(source, "index", None), pd.DatetimeIndex)
    return {name: earlier[name] for name in earlier.keys() & {"frequency"} if is_dated}


def _was_read(source: Any) -> bool:
    return "summary" in getattr(source, "attrs", {})
