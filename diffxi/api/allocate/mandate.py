"""Today's changes to the mandate."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi.api.allocate.settings import AllocationSettings
from diffxi.data import read_bounds, read_costs, read_sectors
from diffxi.errors import DataError, InputError, quoted
from diffxi.labels import bare
from diffxi.policy.mandate import OTHERS, Costs, Mandate
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)


def todays_mandate(learned: LearnedXi, settings: AllocationSettings, assets: list[str]) -> Mandate:
    """The stored mandate under the stored cap, with what the settings put in their place."""
    mandate = learned.mandate
    for name in ("benchmark", "max_tracking_error", "max_active_weight"):
        if getattr(settings, name) is not None and not mandate.benchmark:
            raise InputError(
                f"This Ξ was trained without a benchmark, so it has no use for {name}. Train it "
                "with --benchmark."
            )
    if settings.max_volatility and mandate.benchmark:
        raise InputError("Under a benchmark the cap is on active risk. Give --max-tracking-error.")
    limits = settings.model_dump(
        include={"max_active_weight", "max_sector_active", "max_turnover"}, exclude_none=True
    )
    if settings.sectors is not None:
        sectors = dict(mandate.sectors) | dict(read_sectors(settings.sectors, **settings.formats))
        limits["sectors"] = tuple(sectors.items())
    new = pd.Index(assets).difference(pd.Index(mandate.assets), sort=False)
    if len(new) and (mandate.groups or mandate.custom):
        names = [group.name for group in mandate.groups] + (
            ["constraints"] if mandate.custom else []
        )
        logger.warning(
            "%s are new since training, so the limits %s count them as 0, whatever their true "
            "exposure. Train again with them, or keep them out with --bounds.",
            quoted(new),
            quoted(names),
        )
    costs = _costs(mandate.costs, settings)
    mandate = replace(mandate, max_variance=_cap(learned, settings), costs=costs, **limits)
    return _with_bounds(mandate, settings, assets)


def _cap(learned: LearnedXi, settings: AllocationSettings) -> float | None:
    if yearly := settings.max_volatility or settings.max_tracking_error:
        if not learned.origin.periods_per_year:
            raise InputError("This Ξ has no year, so give its cap per period, by --max-variance.")
        return yearly**2 / learned.origin.periods_per_year
    return learned.max_variance if settings.max_variance is None else settings.max_variance


def _costs(stored: Costs, settings: AllocationSettings) -> Costs:
    if settings.cost_bps is None:
        return stored
    if isinstance(settings.cost_bps, float):
        return Costs(settings.cost_bps / 1e4, (), stored.aversion)
    fresh = read_costs(settings.cost_bps, **settings.formats) / 1e4
    return replace(stored, named=tuple((dict(stored.named) | dict(fresh)).items()))


def _with_bounds(mandate: Mandate, settings: AllocationSettings, assets: list[str]) -> Mandate:
    """Where a bound given today crosses a stored one or the active limit, those give way."""
    if settings.bounds is None and settings.min_weight is None and settings.max_weight is None:
        return mandate
    given = pd.DataFrame(
        {
            name: _by_asset(getattr(settings, name), assets, name)
            for name in ("min_weight", "max_weight")
        }
    )
    if settings.bounds is not None:
        if isinstance(settings.bounds, list | tuple | set):
            table = pd.DataFrame(0.0, sorted(set(map(str, settings.bounds))), given.columns)
        else:
            table = read_bounds(settings.bounds, **settings.formats)
        if outside := unknown_names(table.index, assets, "the bounds"):
            logger.warning("%s in the bounds cannot be held anyway.", quoted(outside))
        given = table.reindex(assets).combine_first(given).loc[assets]
    least, most = given["min_weight"].to_numpy(), given["max_weight"].to_numpy()
    if (crossed := least > most).any():
        raise InputError(
            f"min_weight is above max_weight for {quoted(given.index[crossed])}. Lower the one or "
            "raise the other."
        )
    lower, upper = mandate.bounds(assets)
    return replace(
        mandate,
        assets=tuple(assets),
        lower=tuple(np.where(np.isnan(least), np.fmin(lower, most), least).tolist()),
        upper=tuple(np.where(np.isnan(most), np.fmax(upper, least), most).tolist()),
        custom=mandate.custom_on(assets),
        bounds_prevail=True,
    )


def unknown_names(names: pd.Index, assets: list[str], what: str) -> list[str]:
    """The names that are none of the assets. One that is an asset respelt is refused."""
    unknown, spellings = list(names.difference(pd.Index(assets))), {bare(a): a for a in assets}
    if respelt := [name for name in unknown if bare(name) in spellings]:
        raise DataError(
            f"In {what}, {quoted(respelt)} must be spelled as in the returns: "
            f"{quoted(spellings[bare(name)] for name in respelt)}. Assets are matched by name."
        )
    return unknown


def _by_asset(bound: Any, assets: list[str], what: str) -> pd.Series:
    """A flag's bounds, with NaN where it gives none."""
    if isinstance(bound, Mapping):
        if unknown := [name for name in bound if name != OTHERS and name not in assets]:
            raise InputError(
                f"{what} names {quoted(unknown)}, but the assets are {quoted(assets)}. Correct "
                "or remove these names."
            )
        bound = [bound.get(name, bound.get(OTHERS)) for name in assets]
    if isinstance(bound, list) and len(bound) != len(assets):
        raise InputError(f"{what} has {len(bound)} numbers for {len(assets)} assets. Name them.")
    return pd.Series(bound, assets, float)
