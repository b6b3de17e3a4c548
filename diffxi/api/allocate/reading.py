"""Reading fresh files as training read its own."""

import logging
import os
from typing import Any

import numpy as np

from diffxi.api.allocate.settings import AllocationSettings
from diffxi.api.fields import flag
from diffxi.api.sections import Reading
from diffxi.data import read_forecasts
from diffxi.errors import DataError, InputError
from diffxi.storage.origin import Origin

logger = logging.getLogger(__name__)

# The dates tell a file's frequency. Training's would relabel days as months.
_OF_RETURNS = [name for name in Reading.model_fields if name != "periods_per_year"]
_OF_ESTIMATES = ["estimates_kind", "date_order", "decimal"]


def as_in_training(settings: AllocationSettings, origin: Origin) -> AllocationSettings:
    """The settings, with training's options for those not given."""
    options: dict[str, Any] = {}
    if settings.returns is not None:
        options |= _earlier_options(settings, origin, settings.returns, _OF_RETURNS)
    if settings.estimates is not None:
        options |= _earlier_options(settings, origin, settings.estimates, _OF_ESTIMATES)
        if "shift_estimates" not in settings.model_fields_set:
            options["shift_estimates"] = origin.reading.get("shift_estimates", False)
        settings = settings.model_copy(update=options)
        options["estimates_kind"] = _estimates_kind(settings, origin)
    return settings.model_copy(update=options)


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
    return {}


def _was_read(source: Any) -> bool:
    return "summary" in getattr(source, "attrs", {})


def _estimates_kind(settings: AllocationSettings, origin: Origin) -> str | None:
    """The unit that training inferred, unless these forecasts are plainly in the other."""
    given, trained = settings.estimates_kind, origin.input_units.get("estimates")
    if given is not None and (given == "scores") != (trained == "scores"):
        raise InputError(
            f"This Ξ was trained on {'scores' if trained == 'scores' else 'expected returns'}, "
            f"so it cannot take --estimates-kind {given}. Train it on forecasts of that kind."
        )
    if given or not (trained and origin.estimate_size) or _was_read(settings.estimates):
        return given
    try:
        written = read_forecasts(settings.estimates, kind="scores", **settings.formats)
    except DataError:
        return None  # the reading that follows names the fault, or finds the unit in the file
    size = float(np.sqrt(np.nanmean(written.values.to_numpy() ** 2))) / origin.estimate_size
    # In percent their size is 100 times training's estimates', and in fractions 1.
    if trained == ("percent" if size > 10 else "fractions") or not size:
        return trained
    logger.warning(
        "Training read its forecasts as %s, and at that these would be %.3g times their size. "
        "Their unit is inferred afresh; --estimates-kind settles it.",
        trained,
        size / 100 if trained == "percent" else size,
    )
    return None
