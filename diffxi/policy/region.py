"""A mandate compiled to arrays: the portfolios that it allows on each of R dates."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi.data.panel import MIN_WEIGHT, SECTOR, DatedTerms
from diffxi.errors import InfeasibleError, quoted
from diffxi.policy.engine import Engine
from diffxi.policy.mandate import Mandate
from diffxi.problem import Constraints, Exposures


@dataclass(frozen=True)
class Region:
    """The bounds and limits of R dates, over one list of assets."""

    lower: Tensor  # (R, n)
    upper: Tensor  # (R, n)
    budget: Tensor | None  # (R,): the mandate's, or less where too few assets are listed
    benchmark: Tensor | None  # (R, n)
    exposures: Exposures | None  # a matrix (m, n) or (R, m, n), with limits (R, m)
    max_gross: float | None
    constraints: Constraints | None

    @classmethod
    def of(
        cls,
        mandate: Mandate,
        assets: list[str],
        listed: np.ndarray,
        benchmark: np.ndarray | None,
        engine: Engine,
        dated: DatedTerms | None = None,
    ) -> "Region":
        """An asset that is not `listed` (R, n) has its weight in the benchmark, or none."""
        neutral = np.zeros(listed.shape) if benchmark is None else benchmark
        dated = dated or {}
        lower, upper = mandate.bounds(assets, dated)
        passive = np.where(neutral != 0, neutral.clip(lower, upper), 0)
        if (reach := mandate.max_active_weight) is not None:
            crossed = (lower > neutral + reach + 1e-12) | (upper < neutral - reach - 1e-12)
            crossed &= listed | (neutral != 0)
            bounds_prevail = mandate.bounds_prevail or mandate.listed_bounds or MIN_WEIGHT in dated
            if crossed.any() and not bounds_prevail:
                raise InfeasibleError(
                    f"The bounds of {quoted(np.array(assets)[crossed.any(0)])} keep them further "
                    f"than {reach:g} from the benchmark. Loosen them, or --max-active-weight."
                )
            lower, upper = (
                (neutral - reach).clip(lower, upper),
                (neutral + reach).clip(lower, upper),
            )
        lower, upper = np.where(listed, lower, passive), np.where(listed, upper, passive)
        budget = None if mandate.budget is None else np.full(len(listed), mandate.budget)
        # Where even all the assets together could not fill it, the layer refuses the bounds.
        ceilings = mandate.upper
        if mandate.listed_bounds and MIN_WEIGHT not in dated:
            ceilings = tuple(mandate.bounds(list({*mandate.assets, *assets}))[1])
        if budget is not None and sum(ceilings) >= budget[0]:
            room = upper.sum(1)
            budget = np.where(room < budget - 1e-9, room, budget)
        limits = linear_limits(mandate, assets, dated)
        if mandate.max_sector_active is not None:
            sectors = sector_limits(mandate, assets, dated)
            limits += [each._replace(name=f"sector {each.name}") for each in sectors]
        return cls(
            engine.tensor(lower),
            engine.tensor(upper),
            None if budget is None else engine.tensor(budget),
            None if benchmark is None else engine.tensor(benchmark),
            _exposures(limits, listed, neutral, engine),
            mandate.max_gross,
            mandate.custom_on(assets),
        )

    def __getitem__(self, rows: slice) -> "Region":
        if limits := self.exposures:
            matrix = limits.matrix[rows] if limits.matrix.ndim == 3 else limits.matrix
            limits = Exposures(matrix, limits.lower[rows], limits.upper[rows], limits.names)
        return replace(
            self,
            lower=self.lower[rows],
            upper=self.upper[rows],
            budget=None if self.budget is None else self.budget[rows],
            benchmark=None if self.benchmark is None else self.benchmark[rows],
            exposures=limits,
        )

    def keywords(self) -> dict[str, Any]:
        """The layer's keywords. What is the same on every row is given once, which is faster."""
        limits = self.exposures
        return {
            "min_weight": _shared(self.lower),
            "max_weight": _shared(self.upper),
            "budget": None if self.budget is None else _shared(self.budget),
            "benchmark": None if self.benchmark is None else _shared(self.benchmark),
            "exposures": limits
            and Exposures(
                limits.matrix, _shared(limits.lower), _shared(limits.upper), limits.names
            ),
            "max_gross": self.max_gross,
            "constraints": self.constraints,
        }


def _shared(values: Tensor) -> Tensor:
    return values[0] if len(values) == 1 or bool((values == values[0]).all()) else values


class LinearLimit(NamedTuple):
    name: str
    loadings: np.ndarray  # (n,), or (R, n) if they change by date
    min: float | None
    max: float | None
    active: bool  # it is on the weights less the benchmark's


def linear_limits(mandate: Mandate, assets: list[str], dated: DatedTerms) -> list[LinearLimit]:
    """The groups and the exposures."""
    limits = [LinearLimit(g.name, g.row(assets), g.min, g.max, g.active) for g in mandate.groups]
    if (reach := mandate.max_exposure) is None:
        return limits
    factors = mandate.loadings(assets, dated).items()
    return limits + [LinearLimit(k, np.nan_to_num(own), -reach, reach, True) for k, own in factors]


def sector_limits(mandate: Mandate, assets: list[str], dated: DatedTerms) -> list[LinearLimit]:
    """One for each sector, which has no ends if the mandate sets none."""
    sectors = dated[SECTOR] if SECTOR in dated else np.array(mandate.sectors_of(assets), object)
    reach, names = mandate.max_sector_active, pd.Series(sectors.ravel()).dropna().unique()
    least = None if reach is None else -reach
    return [LinearLimit(name, sectors == name, least, reach, True) for name in sorted(names)]


def _exposures(
    limits: list[LinearLimit], listed: np.ndarray, neutral: np.ndarray, engine: Engine
) -> Exposures | None:
    """A limit is off on a date when none of its assets is listed."""
    if not limits:
        return None
    names, rows, least, most, active = zip(*limits, strict=True)
    matrix = np.stack(np.broadcast_arrays(*rows), -2).astype(float)
    if matrix.ndim == 3 and (matrix == matrix[0]).all():
        matrix = matrix[0]
    if matrix.ndim == 2:
        centre, applies = neutral @ matrix.T, listed @ (matrix != 0).T
    else:
        centre, applies = (matrix @ neutral[..., None])[..., 0], (listed[:, None] * matrix).any(-1)
    lower = centre * active + [-math.inf if each is None else each for each in least]
    upper = centre * active + [math.inf if each is None else each for each in most]
    return Exposures(
        engine.tensor(matrix),
        engine.tensor(np.where(applies, lower, -math.inf)),
        engine.tensor(np.where(applies, upper, math.inf)),
        names,
    )
