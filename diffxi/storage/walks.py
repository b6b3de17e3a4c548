"""A finished backtest as one record, from which its accounts and each date's problem follow."""

import tomllib
from dataclasses import fields, replace
from typing import Any

import numpy as np
import tomli_w

from diffxi.data.warnings import warn
from diffxi.errors import InputError
from diffxi.evaluation.accounts import booked
from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.plan import Plan
from diffxi.evaluation.walk import Stretch
from diffxi.policy.policy import Policy
from diffxi.problem import Constraints
from diffxi.storage.learned import UNSTORED
from diffxi.storage.records import Record
from diffxi.storage.schema import StoredBacktest
from diffxi.training.recipe import Recipe

RECORD = "backtest.safetensors"
_BY_DATE = [field.name for field in fields(Stretch) if field.name != "refit"]
_TEXTS = ("doubts", "warnings", "notes")
_OF_PLAN = ("panel", "first", "history", "refit_every", "missing", "left_out", "given_xi")


def walk_record(result: Backtest) -> Record:
    plan, recipe = result.plan, result.plan.recipe
    return StoredBacktest(
        mandate=result.mandate,
        unstored_constraints=bool(result.mandate.custom),
        estimators=replace(plan.policy.estimators, estimator=None),
        objective=replace(recipe.objective, function=None),
        candidate=recipe.candidate,
        seed=recipe.seed,
        own_rivals=list(plan.own_rivals),
        has_fixed=plan.fixed is not None,
        walked={k: np.concatenate([getattr(x, k) for x in result.stretches]) for k in _BY_DATE},
        refits=[stretch.refit for stretch in result.stretches],
        settings=tomli_w.dumps(dict(result.settings)),
        **{name: getattr(plan, name) for name in _OF_PLAN},
        **{name: getattr(result, name) for name in (*_TEXTS, "verdict", "headline")},
    ).model_dump()


def walk_from(
    record: Record, constraints: Constraints | None = None, covariance: Any = None
) -> Backtest:
    """The inverse of `walk_record`. The models are gone, but not the terms that they gave."""
    stored = StoredBacktest.model_validate(record)
    mandate, objective = stored.mandate, stored.objective
    if stored.unstored_constraints:
        mandate = mandate.replace(custom=constraints or _unstored)
    policy = Policy(mandate, replace(stored.estimators, estimator=covariance))
    if objective.name == "own":  # which no file holds. The verdict that it gave is kept.
        objective = replace(objective, name="utility")
        warn("No file holds your own objective, so leads in the objective are now in utility.")
    plan = Plan(
        policy=policy,
        recipe=Recipe(objective, stored.candidate, seed=stored.seed),
        fixed=policy if stored.has_fixed else None,
        own_rivals=dict.fromkeys(stored.own_rivals, np.zeros(0)),
        **{name: getattr(stored, name) for name in _OF_PLAN},
    )
    stretches = []
    for rows, refit in zip(plan.stretches, stored.refits, strict=True):
        own = slice(rows.start - plan.first, rows.stop - plan.first)
        stretches.append(Stretch(**{k: x[own] for k, x in stored.walked.items()}, refit=refit))
    result = Backtest(
        **booked(plan, stretches),
        **{name: getattr(stored, name) for name in _TEXTS},
        settings=tomllib.loads(stored.settings),
        stretches=stretches,
    )
    vars(result).update(verdict=stored.verdict, headline=stored.headline)
    return result


def _unstored(_: object) -> list:
    raise InputError(UNSTORED)
