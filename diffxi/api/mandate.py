"""The mandate that settings give, laid over a blank one or over what training stored."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi.api.inputs import Inputs
from diffxi.api.settings import AllocationSettings, ProblemSettings
from diffxi.data import read_bounds, read_sectors
from diffxi.data.matching import unknown_names
from diffxi.data.notices import warn
from diffxi.errors import InputError, quoted
from diffxi.policy.mandate import OTHERS, Costs, Group, Mandate, require_known

_PLAIN = ("max_active_weight", "max_sector_active", "max_gross", "max_turnover", "rebalance_every")
_LEAST_BASIS_POINTS = 0.05


def new_mandate(settings: ProblemSettings, inputs: Inputs) -> Mandate:
    assets, bounds = inputs.panel.assets, (settings.min_weight, settings.max_weight)
    blank = Mandate.of(
        assets, *bounds, (), settings.constraints, budget=settings.budget, costs=Costs(None)
    )
    mandate = _laid_over(blank, settings, inputs, set(type(settings).model_fields))
    _require_both_sides(mandate)
    # An asset without a cost or a sector is refused now, not on the date when it lists.
    mandate.cost_rates(assets)
    if settings.sectors is not None:
        mandate.sectors_of(assets)
    return mandate


def todays_mandate(stored: Mandate, settings: AllocationSettings, inputs: Inputs) -> Mandate:
    assets, given = inputs.panel.assets, settings.model_fields_set
    if not stored.benchmark and (
        asked := settings.given("benchmark", "max_tracking_error", "max_active_weight")
    ):
        raise InputError(
            f"This Ξ was trained without a benchmark, so it has no use for {asked}. Train it with "
            "--benchmark."
        )
    if settings.max_volatility and stored.benchmark:
        raise InputError("Under a benchmark the cap is on active risk. Give --max-tracking-error.")
    restated = {*settings.groups, *settings.exposures}
    unaware = [group.name for group in stored.groups if group.name not in restated]
    unaware += ["constraints"] if stored.custom else []
    if unaware and len(new := pd.Index(assets).difference(pd.Index(stored.assets), sort=False)):
        warn(
            f"{quoted(new)} are new since training, so the limits {quoted(unaware)} count them as "
            "0, whatever their true exposure. Give those again, or keep these out with --bounds."
        )
    mandate = _with_bounds(_laid_over(stored, settings, inputs, given), settings, assets)
    if mandate.budget != stored.budget:
        _require_both_sides(mandate)
    return mandate


def _laid_over(
    earlier: Mandate, settings: ProblemSettings, inputs: Inputs, given: set[str]
) -> Mandate:
    """`earlier` with the terms of the `given` settings, all but the bounds."""
    panel, known = inputs.panel, [*earlier.assets, *inputs.panel.assets]
    terms = {name: getattr(settings, name) for name in _PLAIN if name in given}
    if isinstance(settings.rebalance_every, str) and not panel.dated:
        raise InputError("These returns have no dates, so give --rebalance-every a number of rows.")
    if "budget" in given:
        terms["budget"] = None if settings.budget == "free" else settings.budget
    if (cap := _cap(settings, inputs)) is not None:
        terms["max_variance"] = cap
    if inputs.benchmark:
        terms |= {"benchmark": inputs.benchmark, "benchmark_weights": inputs.benchmark_weights}
    if isinstance(settings.risk_free, str) and settings.risk_free in panel.assets:
        terms["cash"] = settings.risk_free
    if settings.sectors is not None:
        sectors = dict(earlier.sectors)
        fresh = read_sectors(
            settings.sectors, spellings=sectors.values(), **settings.formats(known)
        )
        terms["sectors"] = tuple((sectors | fresh.to_dict()).items())
    groups = [
        Group(k, tuple(g.assets), g.min, g.max, None, g.active) for k, g in settings.groups.items()
    ]
    groups += [
        Group(name, tuple(e.loadings), e.min, e.max, tuple(e.loadings.values()), e.active)
        for name, e in settings.exposures.items()
    ]
    for group in groups:
        require_known(group.assets, list(dict.fromkeys(known)), f"The limit {group.name!r}")
    kept = [each for each in earlier.groups if all(each.name != new.name for new in groups)]
    costs = _costs(earlier.costs, settings, inputs, given)
    return replace(earlier, groups=(*kept, *groups), costs=costs, **terms)


def _cap(settings: ProblemSettings, inputs: Inputs) -> float | None:
    if not (yearly := settings.max_volatility or settings.max_tracking_error):
        return settings.max_variance
    if not (per_year := inputs.panel.periods_per_year):
        raise InputError(
            f"{settings.given('max_volatility', 'max_tracking_error')} is yearly, but these "
            f"returns {inputs.why_no_year}. Give --periods-per-year, or use --max-variance."
        )
    return yearly**2 / per_year


def _costs(earlier: Costs, settings: ProblemSettings, inputs: Inputs, given: set[str]) -> Costs:
    costs, flat = earlier, settings.cost_bps
    if "cost_aversion" in given:
        learns = isinstance(settings.cost_aversion, str)
        aversion = (earlier.aversion or 1.0) if learns else float(settings.cost_aversion)
        costs = replace(costs, aversion=aversion)
    if inputs.costs is not None:
        fresh = dict(zip(inputs.costs.index, inputs.costs.tolist(), strict=True))
        return replace(costs, named=tuple((dict(costs.named) | fresh).items()))
    if 0 < flat < _LEAST_BASIS_POINTS:
        warn(
            f"--cost-bps is in basis points, so {flat:g} makes trading almost free. For a cost of "
            f"{flat:.2%}, give {1e4 * flat:g}."
        )
    return Costs(flat / 1e4, (), costs.aversion) if "cost_bps" in given else costs


def _require_both_sides(mandate: Mandate) -> None:
    if mandate.budget == 0 and (min(mandate.lower) >= 0 or max(mandate.upper) <= 0):
        raise InputError(
            "A --budget of 0 needs both long and short positions, and these bounds allow only an "
            "empty portfolio. Give a --min-weight below 0 and a --max-weight above it."
        )


def _with_bounds(mandate: Mandate, settings: AllocationSettings, assets: list[str]) -> Mandate:
    """Where a bound given today crosses a stored one or the active limit, those give way."""
    if not settings.given("bounds", "min_weight", "max_weight"):
        return mandate
    given = pd.DataFrame(
        {
            name: _by_asset(getattr(settings, name), mandate, assets, name)
            for name in ("min_weight", "max_weight")
        }
    )
    if settings.bounds is not None:
        if isinstance(settings.bounds, list | tuple | set):
            table = pd.DataFrame(0.0, sorted(set(map(str, settings.bounds))), given.columns)
        else:
            table = read_bounds(settings.bounds, **settings.formats([*assets, *mandate.assets]))
        if outside := unknown_names(table.index, assets, "the bounds"):
            warn(f"{quoted(outside)} in the bounds cannot be held anyway.")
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


def _by_asset(bound: Any, mandate: Mandate, assets: list[str], what: str) -> pd.Series:
    """A flag's bounds, with NaN where it gives none."""
    if isinstance(bound, Mapping):
        known = list(dict.fromkeys([*assets, *mandate.assets]))
        require_known([name for name in bound if name != OTHERS], known, what)
        bound = [bound.get(name, bound.get(OTHERS)) for name in assets]
    if isinstance(bound, list) and len(bound) != len(assets):
        raise InputError(f"{what} has {len(bound)} numbers for {len(assets)} assets. Name them.")
    return pd.Series(bound, assets, float)
