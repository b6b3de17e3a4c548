"""The next period's weights, from a learned Ξ and fresh returns or forecasts."""

import logging
import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi import labels
from diffxi.api.fields import flag
from diffxi.api.inputs import read_inputs
from diffxi.api.sections import Reading
from diffxi.api.settings import Settings
from diffxi.data import read_forecasts
from diffxi.data.matching import by_name
from diffxi.data.panel import Panel
from diffxi.data.risk import RiskModel
from diffxi.errors import DataError, InputError, quoted
from diffxi.paper.experiment import check_cap
from diffxi.policy.policy import Policy
from diffxi.policy.problems import Problems
from diffxi.policy.risks import Batch, Risks, as_covariance
from diffxi.storage.exports import opened
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)

NO_RECORD = (
    "This Ξ came from a CSV without its JSON record, so it has no Σ and no cap. Use the JSON "
    "export, or give returns with --refresh-sigma and --max-variance."
)


@dataclass(frozen=True)
class Allocation:
    """Figures are per period. With a benchmark, the volatility is that of the active weights."""

    weights: pd.Series
    estimate: pd.Series
    source: str  # where the estimate came from
    expected_return: float
    volatility: float
    max_variance: float

    @property
    def cap_binds(self) -> bool:
        return self.volatility**2 >= self.max_variance * (1 - 1e-6)


def allocate(
    learned: LearnedXi | str | os.PathLike[str],
    returns: Any = None,
    estimates: Any = None,
    *,
    refresh_sigma: bool = False,
    max_variance: float | None = None,
    estimates_kind: str | None = None,
    features: Any = None,
    benchmark: Any = None,
    risk_model: Any = None,
    **reading: Any,
) -> Allocation:
    """Weights for the period after the last row of `returns`, or for the last row of `estimates`.

    With neither, they are for the period after the last that training saw. ξ is worked out afresh
    from the model. Σ and the cap are those stored, unless `refresh_sigma` or a new name has Σ
    estimated from `returns`. `reading` is passed on to `read_returns`; files are otherwise read
    with the options that training was given.
    """
    learned = opened(learned)
    learned.require_constraints()
    cap = learned.max_variance if max_variance is None else max_variance
    if cap is None or (learned.sigma is None and not refresh_sigma):
        raise InputError(NO_RECORD)
    policy = replace(learned.policy, mandate=replace(learned.mandate, max_variance=cap))
    given = Reading.of(reading).model_dump()
    estimates = pd.Series(estimates) if isinstance(estimates, dict) else estimates
    options = {"estimates_kind": estimates_kind} | {k: given[k] for k in ("date_order", "decimal")}
    options = {} if estimates is None else _as_in_training(learned, estimates, options)
    if returns is None:
        if refresh_sigma:
            raise InputError("--refresh-sigma estimates Σ from returns. Give a file of them.")
        problem, source = _from_stored(learned, policy, estimates, options)
    else:
        options |= _as_in_training(learned, returns, given)
        files = {"features": features, "benchmark": benchmark, "risk_model": risk_model}
        problem, source = _from_returns(
            learned, policy, returns, estimates, options | files, refresh_sigma
        )
    fresh = returns is not None or estimates is not None
    xi = policy.xi(problem) if fresh else policy.engine.tensor(learned.xi.to_numpy()[None])
    decision = problem.solve(xi)
    variance = float(problem.risks.variance(problem.active(decision.weights)))
    check_cap(
        cap, variance if decision.relaxed.any() else 0.0, np.inf, learned.origin.periods_per_year
    )
    weights, estimate = (
        pd.Series(x[0].numpy(), problem.assets)
        for x in (decision.weights, problem.signals.estimates)
    )
    learned.check_units(estimate)
    names = labels.as_given(problem.assets, returns if estimates is None else estimates)
    return Allocation(
        weights.set_axis(names).rename("weight"),
        estimate.set_axis(names),
        source,
        float(weights @ estimate),
        max(variance, 0) ** 0.5,
        cap,
    )


def _as_in_training(learned: LearnedXi, source: Any, given: dict[str, Any]) -> dict[str, Any]:
    """The options, with training's for those not given: its file was probably like this one."""
    origin = learned.origin
    unset = [name for name, value in given.items() if value is None]
    earlier = {name: origin.reading[name] for name in unset if name in origin.reading}
    if isinstance(source, str | os.PathLike):
        if "estimates_kind" in unset and "estimates" in origin.input_units:
            earlier["estimates_kind"] = origin.input_units["estimates"]
        if earlier:
            shown = " ".join(f"{flag(name)} {value}" for name, value in earlier.items())
            logger.info("Reading %s as training did, with %s.", source, shown)
        return given | earlier
    if earlier.get("estimates_kind") == "scores":
        return given | {"estimates_kind": "scores"}
    # Data in memory may have been converted since, so its unit is asked for and not assumed.
    was_read = "summary" in getattr(source, "attrs", {})
    for name in ("kind", "estimates_kind"):
        if earlier.get(name, "fractions") != "fractions" and not was_read:
            raise InputError(f"Training was given {name}={earlier[name]!r}. Give {name} here too.")
    return given


def _from_stored(
    learned: LearnedXi, policy: Policy, estimates: Any, options: dict[str, Any]
) -> tuple[Problems, str]:
    """The problem that training stored, with the last row of any forecasts as its estimate."""
    assets, origin, sigma = learned.assets, learned.origin, learned.covariance
    if sigma is None:
        raise InputError(NO_RECORD)
    risks = Risks([Batch(slice(0, 1), as_covariance(sigma, policy.engine), False)])
    listed = ~learned.xi.index.isin(learned.passive)[None]
    if estimates is not None:
        parsed = read_forecasts(estimates, kind=options.pop("estimates_kind"), **options)
        learned.require_period(parsed.periods_per_year)
        table = by_name(parsed.values, assets, "the forecasts", "assets" in origin.reading)
        rows = Panel.of(table)
        when, estimate = rows.when(-1), rows.returns[-1:]
        shifted, seen = origin.reading.get("shift_estimates", False), origin.last_date
        if rows.dated and seen and (when < seen or (when == seen and not shifted)):
            logger.warning("The last forecasts (%s) are for a period that training had seen.", when)
        if (lacking := listed[0] & np.isnan(estimate[0])).any():
            raise DataError(
                f"The forecasts of {when} lack {quoted(rows.names(lacking))}. Add them."
            )
        if origin.information_coefficient is not None:
            estimate = policy.from_scores(np.where(listed, estimate, np.nan), risks)
        _note_other_estimates(learned)
        source = f"the forecasts of {when}"
    elif learned.next_estimate is not None:
        estimate = learned.next_estimate.to_numpy()[None]
        last = origin.last_date or "the last training row"
        source = f"the stored estimate for the period after {last}"
    else:
        raise InputError(
            "This Ξ holds no estimate for the next period. Give returns or --estimates."
        )
    stored = pd.DataFrame() if learned.features is None else learned.features
    problem = Problems.of(
        policy.mandate,
        policy.engine,
        assets=assets,
        dates=["the next period"],
        estimates=estimate,
        listed=listed,
        features={str(name): values.to_numpy(float)[None] for name, values in stored.items()},
        risks=risks,
        benchmark=None if learned.benchmark is None else learned.benchmark.to_numpy()[None],
    )
    return problem, source


def _from_returns(
    learned: LearnedXi,
    policy: Policy,
    returns: Any,
    estimates: Any,
    options: dict[str, Any],
    refresh_sigma: bool,
) -> tuple[Problems, str]:
    origin, mandate = learned.origin, policy.mandate
    if estimates is None and origin.window is None:
        raise InputError(
            "This Ξ has no window for a trailing mean: it was trained on forecasts, or came from "
            "a CSV alone. Give the next period's forecasts with --estimates."
        )
    if estimates is not None:
        options["shift_estimates"] = origin.reading.get("shift_estimates")
        _note_other_estimates(learned)
    if options["benchmark"] is None and mandate.benchmark not in (None, "equal"):
        logger.warning("No --benchmark was given, so the weights stored in training are used.")
        options["benchmark"] = learned.benchmark
    panel = read_inputs(Settings.of({"returns": returns, "estimates": estimates, **options})).panel
    learned.require_period(panel.periods_per_year)
    upcoming, last = np.array([len(panel)]), panel.when(-1)
    if panel.forecasts is not None and np.isnan(panel.forecasts[-1]).all():
        raise DataError(f"There is no forecast for {panel.when(len(panel))}. Add that row.")
    if panel.forecasts is None and len(panel) < policy.estimators.window:
        raise DataError(
            f"The trailing mean needs {origin.window} returns, not {len(panel)}. Give more."
        )
    if learned.model is None:
        named = [asset for asset in panel.assets if asset not in learned.left_out]
        labels.positions(named, learned.assets, "the returns")
        panel = panel.of_assets(panel.columns(learned.assets))
    listed = policy.listed(panel, upcoming)[0]
    if gone := [
        name for name in learned.assets if name not in {*panel.names(listed), *learned.passive}
    ]:
        logger.warning(
            "%s have no recent return, or too few, or no forecast, and get no weight.", quoted(gone)
        )
    known = set(learned.assets) - set(learned.passive)
    if (
        new := [name for name in panel.names(listed) if name not in known]
    ) and not panel.risk_model:
        logger.warning(
            "%s are new since training, so Σ is estimated afresh from the returns.", quoted(new)
        )
    elif not refresh_sigma and not panel.risk_model and (sigma := learned.covariance) is not None:
        panel = replace(
            panel, risk_model=RiskModel.fixed(sigma, learned.assets, panel.assets, len(panel))
        )
    source = f"the mean of the {origin.window} periods up to {last}"
    if estimates is not None:
        source = f"the forecasts of {panel.when(len(panel))}"
    return policy.problems(panel), source


def _note_other_estimates(learned: LearnedXi) -> None:
    if learned.origin.estimates == "trailing mean":
        logger.warning("This Ξ was trained on trailing means, whose errors differ from forecasts'.")
