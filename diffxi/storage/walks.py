"""A finished backtest as one record, from which its accounts and each date's problem follow."""

import tomllib
from dataclasses import asdict, fields, replace
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from diffxi.data.estimators import Estimators
from diffxi.data.panel import SECTOR, Panel
from diffxi.data.risk import Factors, RiskModel
from diffxi.data.warnings import warn
from diffxi.errors import InputError
from diffxi.evaluation.accounts import booked
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.plan import FIXED, Plan
from diffxi.evaluation.walk import Stretch
from diffxi.policy.policy import Policy
from diffxi.problem import Constraints
from diffxi.storage.fields import mandate_fields, mandate_from
from diffxi.storage.learned import UNSTORED
from diffxi.storage.records import Record
from diffxi.training.objectives import Objective
from diffxi.training.recipe import Recipe

RECORD = "backtest.safetensors"
_BY_DATE = [field.name for field in fields(Stretch) if field.name != "refit"]
_TEXTS = ("doubts", "warnings", "notes")
_OF_PLAN = ("first", "history", "refit_every", "missing", "left_out")


def walk_record(result: Backtest) -> Record:
    plan, recipe, estimators = result.plan, result.plan.recipe, result.plan.policy.estimators
    walked = {k: np.concatenate([getattr(x, k) for x in result.stretches]) for k in _BY_DATE}
    return {
        **_panel_fields(plan.panel),
        "mandate": mandate_fields(result.mandate)
        | {"unstored_constraints": bool(result.mandate.custom)},
        "estimators": asdict(replace(estimators, estimator=None)),
        "objective": asdict(replace(recipe.objective, function=None)),
        "recipe": {"candidate": recipe.candidate, "seed": recipe.seed},
        "plan": {name: getattr(plan, name) for name in _OF_PLAN},
        "own_rivals": list(plan.own_rivals),
        "has_fixed": FIXED in plan.strategies,
        "refits": [stretch.refit for stretch in result.stretches],
        "verdict": result.verdict,
        "headline": result.headline,
        # As TOML, since a bound may be infinite.
        "settings": tomli_w.dumps(dict(result.settings)),
        **{name: getattr(result, name) for name in _TEXTS},
        **{f"walked {name}": values for name, values in walked.items()},
    }


def walk_from(record: Record, constraints: Constraints | None, covariance: Any) -> Backtest:
    """The inverse of `walk_record`. The models are gone, but not the terms that they gave."""
    mandate, objective = mandate_from(record["mandate"]), Objective(**record["objective"])
    if record["mandate"]["unstored_constraints"]:
        mandate = replace(mandate, custom=constraints or _unstored)
    policy = Policy(mandate, Estimators(**record["estimators"] | {"estimator": covariance}))
    if objective.name == "own":  # which no file holds. The verdict that it gave is kept.
        objective = replace(objective, name="utility")
        warn("No file holds your own objective, so leads in the objective are now in utility.")
    plan = Plan(
        _panel_from(record),
        policy,
        Recipe(objective, **record["recipe"]),
        **record["plan"],
        fixed=policy if record["has_fixed"] else None,
        own_rivals=dict.fromkeys(record["own_rivals"], np.zeros(0)),
    )
    stretches = []
    for rows, refit in zip(plan.stretches, record["refits"], strict=True):
        own = slice(rows.start - plan.first, rows.stop - plan.first)
        stretches.append(Stretch(**{k: record[f"walked {k}"][own] for k in _BY_DATE}, refit=refit))
    texts: dict[str, Any] = {name: record[name] for name in _TEXTS} | {
        "settings": tomllib.loads(record["settings"])
    }
    result = Backtest(**booked(plan, stretches), **texts, stretches=stretches)
    vars(result).update(verdict=record["verdict"], headline=record["headline"])
    return result


def _unstored(_: object) -> list:
    raise InputError(UNSTORED)


def _panel_fields(panel: Panel) -> Record:
    """All but the features and the signals, which only the models read."""
    terms, sectors = dict(panel.terms), None
    if SECTOR in terms:
        codes, names = pd.factorize(terms[SECTOR].ravel())
        terms[SECTOR], sectors = codes.reshape(terms[SECTOR].shape), names.tolist()
    dates = panel.dates
    record = {
        "dates": [str(date) for date in dates] if panel.dated else dates.tolist(),
        "zone": str(dates.tz) if isinstance(dates, pd.DatetimeIndex) and dates.tz else None,
        "dates_name": dates.name,
        "dates_unit": dates.unit if isinstance(dates, pd.DatetimeIndex) else None,
        "assets": panel.assets,
        "periods_per_year": panel.periods_per_year,
        "sector_names": sectors,
        "term_names": list(terms),
        **{f"term {place}": values for place, values in enumerate(terms.values())},
        **{
            k: getattr(panel, k)
            for k in ("returns", "forecasts", "benchmark", "risk_free", "renewed")
        },
    }
    if (model := panel.risk_model) is None:
        return record
    own = model.source._asdict() if isinstance(model.source, Factors) else {"sigma": model.source}
    return record | own | {"covered": model.assets, "version": model.version, "place": model.place}


def _panel_from(record: Record) -> Panel:
    dates = pd.Index(record["dates"], name=record["dates_name"])
    if isinstance(dates[0], str):
        dates = pd.to_datetime(dates, utc=bool(record["zone"]), format="ISO8601")
        dates = dates.as_unit(record.get("dates_unit", dates.unit))
        dates = dates.tz_convert(record["zone"]) if record["zone"] else dates
    terms = {name: record[f"term {place}"] for place, name in enumerate(record["term_names"])}
    if SECTOR in terms:
        terms[SECTOR] = np.array([*record["sector_names"], None], object)[terms[SECTOR].astype(int)]
    model = None
    if "covered" in record:
        source = (
            record["sigma"]
            if "sigma" in record
            else Factors(record["loadings"], record["specific_variance"])
        )
        model = RiskModel(
            record["covered"], source, *(record[k].astype(int) for k in ("version", "place"))
        )
    return Panel(
        dates,
        **{
            k: record[k]
            for k in ("assets", "returns", "periods_per_year", "forecasts", "benchmark")
        },
        risk_model=model,
        risk_free=record["risk_free"],
        terms=terms,
        renewed=None if record["renewed"] is None else record["renewed"] > 0,
    )
