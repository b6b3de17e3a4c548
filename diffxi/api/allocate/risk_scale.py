"""Bringing the policy's record of its risk up to date, as a backtest would have kept it."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd

from diffxi.api.allocate.period import periods_ahead
from diffxi.api.desk import with_fixed_benchmark
from diffxi.api.settings import AllocationSettings
from diffxi.data.panel import Panel
from diffxi.data.warnings import warn
from diffxi.errors import InputError
from diffxi.policy.policy import Policy
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)


def with_todays_scale(
    policy: Policy, learned: LearnedXi, settings: AllocationSettings, panel: Panel | None
) -> Policy:
    """The stored scale goes with the stored Σ. Where Σ follows a `panel`, the scale does too."""
    if settings.given("risk_scale") and policy.mandate.max_variance == np.inf:
        warn("--risk-scale has no effect without a cap.")
    if isinstance(settings.risk_scale, float):
        return replace(policy, risk_scale=settings.risk_scale)
    if learned.risk_record is None and settings.risk_scale == "auto":
        raise InputError("This Ξ has no record of its risk. Train it with --risk-scale auto.")
    if learned.risk_record is None or panel is None:
        return replace(policy, risk_scale=learned.risk_scale)
    if np.isnan(ahead := periods_ahead(learned, panel)).all():
        logger.info("Undated returns cannot show which are new, so the risk scale is training's.")
    if not len(later := np.flatnonzero(ahead > 0)):
        return policy
    # A list of costs may have dropped a name that has left since.
    stated, policy = (
        policy.mandate,
        replace(policy, mandate=policy.mandate.covering(panel.assets)[0]),
    )
    scheduled = np.flatnonzero(policy.rebalances(panel, later[0]))
    scheduled, missed = scheduled[scheduled >= later[0]], 0
    if panel.benchmark is None and (fixed := learned.mandate.benchmark_weights):
        panel = with_fixed_benchmark(panel, pd.Series(fixed), learned.left_out)
    has_benchmark = panel.benchmark is not None or policy.mandate.benchmark in (None, "equal")
    for row, until in zip(scheduled, [*scheduled[1:], len(panel)], strict=True):
        past = panel.past(row, settings.history)
        if row and has_benchmark and policy.listed_next(past).any():
            problem, xi = policy.upcoming(past, policy.held(past))
            _, policy = policy.after(problem, xi, panel, [row], until)
        else:
            missed += 1
    if missed:
        warn(
            f"The risk scale has not seen {missed} of the {len(scheduled)} rebalances since "
            "training, whose estimates or benchmark were not given. Give the whole files."
        )
    return replace(policy, mandate=stated)
