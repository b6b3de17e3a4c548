"""The mandate that settings give, laid over a blank one or over what training stored."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi.api.inputs import Inputs
from diffxi.api.sections import ExposureLimit, GroupLimit
from diffxi.api.settings import AllocationSettings, ProblemSettings
from diffxi.api.terms import require_year
from diffxi.data.panel import (
    BORROW,
    COST,
    EXPOSURE,
    MAX_WEIGHT,
    MIN_WEIGHT,
    SECTOR,
    VOLATILITY,
    VOLUME,
)
from diffxi.data.warnings import warn
from diffxi.errors import InputError, quoted
from diffxi.policy.costs import CostModel
from diffxi.policy.mandate import OTHERS, Group, Mandate, overruled, require_known

_PLAIN = (
    "max_active_weight",
    "max_sector_active",
    "max_gross",
    "max_turnover",
    "max_exposure",
    "risk_aversion",
)
_IMPACT = ("fund_size", "impact", "impact_power")
_TABLES = {COST: "named", BORROW: "named_fees", VOLUME: "volumes", VOLATILITY: "volatilities"}


def new_mandate(settings: ProblemSettings, inputs: Inputs) -> Mandate:
    assets, bounds = inputs.panel.assets, (settings.min_weight, settings.max_weight)
    blank = Mandate.of(
        assets, *bounds, (), settings.constraints, budget=settings.budget, costs=CostModel(None)
    )
    mandate = _laid_over(blank, settings, inputs, set(type(settings).model_fields))
    _require_both_sides(mandate)
    # An asset without a cost or a sector is refused now, not on the date when it lists.
    mandate.rates(assets)
    can_short = np.min(mandate.bounds(assets, inputs.panel.terms)[0]) < 0
    if mandate.costs.has_fees and not can_short and not getattr(settings, "rival", None):
        warn("--borrow-bps has no effect, since the bounds allow no short position.")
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
    restated = settings.linear_limits
    unaware = [group.name for group in stored.groups if group.name not in restated]
    unaware += ["constraints"] if stored.custom else []
    if unaware and len(new := pd.Index(assets).difference(pd.Index(stored.assets), sort=False)):
        warn(
            f"{quoted(new)} are new since training, so the limits {quoted(unaware)} count them as "
            "0, whatever their true exposure. Give those again, or keep these out with --bounds."
        )
    mandate = _with_bounds(_laid_over(stored, settings, inputs, given), settings, assets)
    if bool(mandate.exposures) != (mandate.max_exposure is not None):
        raise InputError(
            "A file of --exposures and --max-exposure go together. Give the other too."
        )
    if mandate.budget != stored.budget:
        _require_both_sides(mandate)
    return mandate


def _laid_over(
    earlier: Mandate, settings: ProblemSettings, inputs: Inputs, given: set[str]
) -> Mandate:
    """`earlier` with the terms of the `given` settings, all but the bounds."""
    panel, upcoming, known = inputs.panel, inputs.upcoming, [*earlier.assets, *inputs.panel.assets]
    terms = {name: getattr(settings, name) for name in _PLAIN if name in given}
    if settings.rebalance_every in ("monthly", "quarterly") and not panel.dated:
        raise InputError("These returns have no dates, so give --rebalance-every a number of rows.")
    if "rebalance_every" in given:
        usual = "forecasts" if inputs.cadence.days else 1
        terms["rebalance_every"] = settings.rebalance_every or usual
    if "budget" in given:
        terms["budget"] = None if settings.budget == "free" else settings.budget
    if (cap := _cap(settings, inputs)) is not None:
        terms["max_variance"] = cap
    if inputs.benchmark:
        terms |= {"benchmark": inputs.benchmark, "benchmark_weights": inputs.benchmark_weights}
    if isinstance(settings.risk_free, str) and settings.risk_free in panel.assets:
        terms["cash"] = settings.risk_free
    if SECTOR in upcoming:
        terms["sectors"] = tuple((dict(earlier.sectors) | upcoming[SECTOR].to_dict()).items())
    if MIN_WEIGHT in upcoming:
        terms["listed_bounds"] = _listed_bounds(earlier, upcoming)
    if factors := [key for key in upcoming if key.startswith(EXPOSURE)]:
        fresh = {k.removeprefix(EXPOSURE): tuple(upcoming[k].to_dict().items()) for k in factors}
        terms["exposures"] = tuple((dict(earlier.exposures) | fresh).items())
    groups = [_group(name, limit) for name, limit in settings.linear_limits.items()]
    for group in groups:
        require_known(group.assets, list(dict.fromkeys(known)), f"The limit {group.name!r}")
    kept = [each for each in earlier.groups if all(each.name != new.name for new in groups)]
    costs = _costs(earlier.costs, settings, inputs, given)
    return replace(earlier, groups=(*kept, *groups), costs=costs, **terms)


def _group(name: str, limit: GroupLimit | ExposureLimit) -> Group:
    if isinstance(limit, GroupLimit):
        return Group(name, tuple(limit.assets), limit.min, limit.max, None, limit.active)
    loadings = tuple(limit.loadings.values())
    return Group(name, tuple(limit.loadings), limit.min, limit.max, loadings, limit.active)


def _cap(settings: ProblemSettings, inputs: Inputs) -> float | None:
    if not (yearly := settings.max_volatility or settings.max_tracking_error):
        return settings.max_variance
    if not (per_year := inputs.panel.periods_per_year):
        raise InputError(
            f"{settings.given('max_volatility', 'max_tracking_error')} is yearly, but these "
            f"returns {inputs.why_no_year}. Give --periods-per-year, or use --max-variance."
        )
    return yearly**2 / per_year


def _costs(
    earlier: CostModel, settings: ProblemSettings, inputs: Inputs, given: set[str]
) -> CostModel:
    terms: dict[str, Any] = {name: getattr(settings, name) for name in _IMPACT if name in given}
    terms["horizon"] = inputs.cadence.horizon
    if settings.cost_aversion == "learn":
        terms["aversion"] = earlier.aversion or 1.0
    elif settings.cost_aversion is not None:
        terms["aversion"] = float(settings.cost_aversion)
    elif settings.fund_size and not earlier.fund_size:
        terms["aversion"] = earlier.aversion or 1.0
    for term, table in _TABLES.items():
        if term in inputs.upcoming:
            fresh = inputs.upcoming[term].astype(float).to_dict()
            terms[table] = tuple((dict(getattr(earlier, table)) | fresh).items())
    if COST not in inputs.upcoming and "cost_bps" in given:
        terms |= {"flat": _fraction(settings.cost_bps, "--cost-bps", 0.05), "named": ()}
    if BORROW not in inputs.upcoming and "borrow_bps" in given:
        fee = _fraction(settings.borrow_bps, "--borrow-bps", 1)
        fee = fee and fee / require_year(inputs.panel, "--borrow-bps")
        terms |= {"flat_fee": fee, "named_fees": ()}
    elif BORROW in inputs.upcoming and not earlier.flat_fee:
        terms["flat_fee"] = None  # so that a name that the file lacks is not lent for free
    costs = replace(earlier, **terms)
    if bool(costs.fund_size) != bool(costs.volumes):
        raise InputError("Market impact needs both --fund-size and --volumes. Give the other too.")
    if costs.fund_size and costs.impact and not costs.aversion:
        warn("--cost-aversion is 0, so the optimiser ignores the market impact that is paid.")
    return costs


def _fraction(basis_points: float, name: str, least: float) -> float:
    if 0 < basis_points < least:
        warn(
            f"{name} is in basis points, so {basis_points:g} makes it almost free. For a cost of "
            f"{basis_points:.2%}, give {1e4 * basis_points:g}."
        )
    return basis_points / 1e4


def _listed_bounds(earlier: Mandate, upcoming: Mapping[str, pd.Series]) -> tuple:
    """Today's file replaces the one that was stored."""
    table = pd.DataFrame({end: upcoming[end] for end in (MIN_WEIGHT, MAX_WEIGHT)})
    if lifted := [name for name, *_ in earlier.listed_bounds if name not in table.index]:
        warn(f"{quoted(lifted)} were in training's --bounds and are not in today's, so are freed.")
    return tuple(table.astype(object).where(table.notna(), None).itertuples(name=None))


def _require_both_sides(mandate: Mandate) -> None:
    if mandate.budget == 0 and (min(mandate.lower) >= 0 or max(mandate.upper) <= 0):
        raise InputError(
            "A --budget of 0 needs both long and short positions, and these bounds allow only an "
            "empty portfolio. Give a --min-weight below 0 and a --max-weight above it."
        )


def _with_bounds(mandate: Mandate, settings: AllocationSettings, assets: list[str]) -> Mandate:
    """Where a bound given today crosses a stored one or the active limit, those give way."""
    if not settings.given("min_weight", "max_weight"):
        return mandate
    given = pd.DataFrame(
        {
            name: _by_asset(getattr(settings, name), mandate, assets, name)
            for name in ("min_weight", "max_weight")
        }
    )
    least, most = given["min_weight"].to_numpy(), given["max_weight"].to_numpy()
    if (crossed := least > most).any():
        raise InputError(
            f"min_weight is above max_weight for {quoted(given.index[crossed])}. Lower the one or "
            "raise the other."
        )
    lower, upper = overruled(*replace(mandate, listed_bounds=()).bounds(assets), least, most)
    return replace(
        mandate,
        assets=tuple(assets),
        lower=tuple(lower.tolist()),
        upper=tuple(upper.tolist()),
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
