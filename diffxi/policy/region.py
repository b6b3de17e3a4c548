"""A mandate compiled to arrays: the portfolios that it allows on each of R dates."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from diffxi.errors import InfeasibleError, quoted
from diffxi.policy.engine import Engine
from diffxi.policy.mandate import Mandate
from diffxi.problem import Constraints, Exposures


@dataclass(frozen=True)
class Region:
    lower: Tensor  # (R, n)
    upper: Tensor  # (R, n)
    budget: Tensor | None  # (R,): the mandate's, or less where too few assets are listed
    benchmark: Tensor | None  # (R, n)
    exposures: Exposures | None  # a matrix (m, n), with limits (R, m)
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
    ) -> "Region":
        """An asset that is not `listed` (R, n) has its weight in the benchmark, or none."""
        neutral = np.zeros(listed.shape) if benchmark is None else benchmark
        lower, upper = mandate.bounds(assets)
        passive = np.where(neutral != 0, neutral.clip(lower, upper), 0)
        if (reach := mandate.max_active_weight) is not None:
            crossed = (lower > neutral + reach + 1e-12) | (upper < neutral - reach - 1e-12)
            crossed &= listed | (neutral != 0)
            if crossed.any() and not mandate.bounds_prevail:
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
        if budget is not None and sum(mandate.upper) >= budget[0]:
            room = upper.sum(1)
            budget = np.where(room < budget - 1e-9, room, budget)
        return cls(
            engine.tensor(lower),
            engine.tensor(upper),
            None if budget is None else engine.tensor(budget),
            None if benchmark is None else engine.tensor(benchmark),
            _exposures(mandate, assets, listed, neutral, engine),
            mandate.max_gross,
            mandate.custom_on(assets),
        )

    def __getitem__(self, rows: slice) -> "Region":
        limits = self.exposures
        return replace(
            self,
            lower=self.lower[rows],
            upper=self.upper[rows],
            budget=None if self.budget is None else self.budget[rows],
            benchmark=None if self.benchmark is None else self.benchmark[rows],
            exposures=limits
            and Exposures(limits.matrix, limits.lower[rows], limits.upper[rows], limits.names),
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


def _exposures(
    mandate: Mandate, assets: list[str], listed: np.ndarray, neutral: np.ndarray, engine: Engine
) -> Exposures | None:
    """The groups and the sectors. A limit is off on a date when none of its assets is listed."""
    limits = [(g.name, g.row(assets), g.min, g.max, g.active) for g in mandate.groups]
    if (reach := mandate.max_sector_active) is not None:
        sectors = np.array(mandate.sectors_of(assets), object)
        limits += [
            (f"sector {name}", sectors == name, -reach, reach, True)
            for name in sorted(set(sectors) - {None})
        ]
    if not limits:
        return None
    names, rows, least, most, active = zip(*limits, strict=True)
    matrix = np.array(rows, float)
    centre, applies = neutral @ matrix.T * active, listed @ (matrix != 0).T
    lower = centre + [-math.inf if each is None else each for each in least]
    upper = centre + [math.inf if each is None else each for each in most]
    return Exposures(
        engine.tensor(matrix),
        engine.tensor(np.where(applies, lower, -math.inf)),
        engine.tensor(np.where(applies, upper, math.inf)),
        names,
    )
