"""Bringing a record of an earlier format up to date. Its `format_version` stays as written."""

from typing import Any

import numpy as np


def migrated(record: dict[str, Any]) -> dict[str, Any]:
    """Formats 3 and 4 only added fields, whose defaults are what the earlier ones meant."""
    if record["format_version"] == 1 and "mandate" in record:
        return _export_from_1(record)
    if "weights" not in record:
        return record
    return _stretch_from_2(_stretch_from_1(record) if record["format_version"] == 1 else record)


def _stretch_from_2(record: dict[str, Any]) -> dict[str, Any]:
    """It had no risk scale, and kept neither the estimates nor each date's aversion to costs."""
    caps = record["caps"]
    return {
        "estimates": np.full(record["xi"].shape, np.nan),
        "risk_scales": np.where(np.isnan(caps), np.nan, 1.0),
        "cost_aversions": np.full(len(caps), np.nan),
    } | record


def _export_from_1(record: dict[str, Any]) -> dict[str, Any]:
    """It had one ξ for each asset and no model. Fields that it lacks take their defaults."""
    absent = "model", "loadings", "specific_variance", "benchmark", "features", "effects"
    return record | dict.fromkeys(absent) | {"passive": [], "input_units": {}}


def _stretch_from_1(record: dict[str, Any]) -> dict[str, Any]:
    """It rebalanced on every date, kept no ξ, and had one flag for all the strategies."""
    dates, strategies, assets = record["weights"].shape
    equal_weight = 3  # its place among them
    relaxed = np.outer(record["fell_back"], np.arange(strategies) != equal_weight)
    return record | {
        "variances": np.full((dates, strategies), np.nan),
        "relaxed": relaxed,
        "xi": np.full((dates, assets), np.nan),
        "listed": 1.0 * (record["weights"][:, equal_weight] > 0),
        "uninvested": np.zeros(dates),
        "refit": {name: record[name] for name in ("candidate", "kappa", "left_out")},
    }
