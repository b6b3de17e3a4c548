"""Bringing a record of an earlier format up to date. Its `format_version` stays as written."""

import math
from typing import Any

import numpy as np

Record = dict[str, Any]


def migrated(record: Record) -> Record:
    """A field that an earlier format lacks takes its default, which is what that format meant."""
    if record["format_version"] >= 4:
        return record
    if "walked weights" in record:
        return _backtest_from_3(record)
    if "mandate" in record:
        return record | _mandate_from_3(record["mandate"], {}, [])
    if "weights" in record and record["format_version"] == 1:
        return _stretch_from_1(record)
    return record


def _mandate_from_3(old: Record, histories: Record, sector_names: list[str]) -> Record:
    """The flat mandate of formats 1 to 3 as terms, with a backtest's tables by date."""
    assets, costs = old["assets"], old.get("costs", {})

    def table(pairs: Any, others: float | None = None, history: str = "") -> Record:
        return {"named": dict(pairs), "others": others, "history": histories.get(history)}

    def some(source: Record, *names: str) -> Record:
        return {name: source[name] for name in names if name in source}

    def bound(end: int, name: str, open_end: float) -> Record:
        given = [*old[name], old.get("other_bounds", [0.0, None])[end]]
        *own, others = (open_end if each is None else each for each in given)
        return table(zip(assets, own, strict=True), others)

    def listed(end: int, name: str) -> Record:
        rows = old.get("listed_bounds", ())
        return table(((row[0], row[end]) for row in rows if row[end] != "None"), None, name)

    sectors = dict(old.get("sectors", ()))
    names = list(dict.fromkeys([*sector_names, *sectors.values()]))
    loadings = {k: table(x, None, f"exposure to {k}") for k, x in old.get("exposures", ())}
    mandate = {
        **some(old, "assets", "budget", "max_variance", "benchmark", "cash", "rebalance_every"),
        **some(costs, "horizon"),
        "benchmark_weights": dict(old.get("benchmark_weights", ())),
        "cost_aversion": costs.get("aversion", 0.0),
        "weight_bounds": {
            "lower": bound(0, "min_weight", -math.inf),
            "upper": bound(1, "max_weight", math.inf),
        },
        "listed_bounds": {"least": listed(1, "min_weight"), "most": listed(2, "max_weight")},
        "active_weight_limit": some(old, "max_active_weight"),
        "group_limits": some(old, "groups"),
        "factor_limits": {"exposures": loadings, **some(old, "max_exposure")},
        "sector_limits": {
            "names": names,
            "sectors": table(((k, names.index(x)) for k, x in sectors.items()), None, "sector"),
            **some(old, "max_sector_active"),
        },
        "gross_limit": some(old, "max_gross"),
        "turnover_limit": some(old, "max_turnover"),
        "spread": {"rates": table(costs.get("named", ()), costs.get("flat", 0.0), "cost")},
        "market_impact": {
            "volumes": table(costs.get("volumes", ()), None, "volume"),
            "volatilities": table(costs.get("volatilities", ()), None, "daily volatility"),
            **some(costs, "fund_size", "impact", "impact_power"),
        },
        "borrowing": {
            "fees": table(costs.get("named_fees", ()), costs.get("flat_fee", 0.0), "borrow")
        },
        "variance_charge": some(old, "risk_aversion"),
    }
    return {"mandate": mandate, "unstored_constraints": old["unstored_constraints"]}


def _backtest_from_3(old: Record) -> Record:
    """A backtest of format 3, which was one flat record, as format 4 nests it."""
    histories = {
        name: {"assets": old["assets"], "values": old[f"term {place}"]}
        for place, name in enumerate(old["term_names"])
    }
    model = None
    if "covered" in old:
        source = old["sigma"] if "sigma" in old else (old["loadings"], old["specific_variance"])
        model = {"assets": old["covered"], "source": source}
        model |= {name: old[name].astype(int) for name in ("version", "place")}
    dates = {"labels": old["dates"], "name": old["dates_name"], "zone": old["zone"]}
    plain = "assets", "returns", "periods_per_year", "forecasts", "benchmark", "risk_free"
    panel = {name: old[name] for name in plain} | {
        "dates": dates | {"unit": old.get("dates_unit")},
        "renewed": None if old["renewed"] is None else old["renewed"] > 0,
        "risk_model": model,
    }
    walked = {k.removeprefix("walked "): x for k, x in old.items() if k.startswith("walked ")}
    given_xi = {"history": histories["xi"]} if "xi" in histories else None
    mandate = _mandate_from_3(old["mandate"], histories, old["sector_names"] or [])
    moved = old["plan"] | old["recipe"] | mandate
    return old | moved | {"panel": panel, "walked": walked, "given_xi": given_xi}


def _stretch_from_1(record: Record) -> Record:
    """A stretch of format 1, which traded on every date and had one flag for all strategies."""
    dates, strategies, _ = record["weights"].shape
    equal_weight = 3  # its place among them
    relaxed = np.outer(record["fell_back"], np.arange(strategies) != equal_weight)
    return record | {
        "variances": np.full((dates, strategies), np.nan),
        "relaxed": relaxed,
        "listed": 1.0 * (record["weights"][:, equal_weight] > 0),
        "uninvested": np.zeros(dates),
        "refit": {name: record[name] for name in ("candidate", "kappa", "left_out")},
    }
