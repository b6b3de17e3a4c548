"""A `LearnedXi` as the fields that every file format stores."""

import math
from dataclasses import asdict, fields

import numpy as np
import pandas as pd

from diffxi.errors import StorageError
from diffxi.learned.model import LearnedXi, Origin
from diffxi.learned.units import Units
from diffxi.mandate import Group, Mandate
from diffxi.records import Record

_PERIODS = {"year": 1, "quarter": 4, "month": 12, "week": 52, "day": 252}


def _period(periods_per_year: float | None) -> str | None:
    near = (name for name, count in _PERIODS.items() if 0.9 < (periods_per_year or 0) / count < 1.5)
    return next(near, None)


def to_record(learned: LearnedXi, units: Units, matrix: bool = False) -> Record:
    xi, mandate = learned.xi.to_numpy() * units.of_xi, learned.mandate
    if not (np.isfinite(xi) & (xi >= 0)).all():
        raise StorageError("ξ is negative or not finite, so it was not written. Train it again.")

    def scaled(table: pd.Series | pd.DataFrame | None, factor: float) -> np.ndarray | None:
        return None if table is None else table.to_numpy() * factor

    return {
        "assets": learned.assets,
        "units": str(units),
        "max_variance": learned.max_variance and learned.max_variance * units.of_variance,
        "period": _period(learned.origin.periods_per_year),
        **asdict(learned.origin),
        "caveats": learned.caveats,
        "mandate": {
            "assets": mandate.assets,
            "min_weight": mandate.lower,
            "max_weight": [None if bound == math.inf else bound for bound in mandate.upper],
            "groups": [asdict(group) for group in mandate.groups],
            "unstored_constraints": learned.lacks_constraints or mandate.custom is not None,
        },
        "xi": np.diag(xi) if matrix else xi,
        "next_estimate": scaled(learned.next_estimate, units.of_return),
        "sigma": scaled(learned.sigma, units.of_variance),
    }


def from_record(record: Record) -> LearnedXi:
    """The inverse of `to_record`, in per-period fractions whatever the record's units."""
    units, stored = Units.parse(record["units"]), record["mandate"]
    assets = pd.Index(record["assets"])
    xi, sigma, upcoming = record["xi"], record["sigma"], record["next_estimate"]
    mandate = Mandate(
        tuple(stored["assets"]),
        tuple(stored["min_weight"]),
        tuple(math.inf if bound is None else bound for bound in stored["max_weight"]),
        tuple(Group(**group | {"assets": tuple(group["assets"])}) for group in stored["groups"]),
    )
    return LearnedXi(
        pd.Series((xi.diagonal() if xi.ndim == 2 else xi) / units.of_xi, assets, name="xi"),
        None if sigma is None else pd.DataFrame(sigma / units.of_variance, assets, assets),
        record["max_variance"] and record["max_variance"] / units.of_variance,
        mandate,
        Origin(**{field.name: record[field.name] for field in fields(Origin)}),
        None if upcoming is None else pd.Series(upcoming / units.of_return, assets),
        stored["unstored_constraints"],
    )
