"""The period after training's last: its problem, and the terms that an export holds for it."""

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi.data.panel import Panel
from diffxi.data.risk import Factors
from diffxi.paper.experiment import check_cap
from diffxi.policy.policy import Policy
from diffxi.policy.problems import Problems
from diffxi.policy.risk_scale import RiskRecord
from diffxi.storage.learned import LearnedXi
from diffxi.storage.origin import Origin


def feasible_problem(policy: Policy, panel: Panel) -> Problems:
    """The next period's, under the cap as it was stated, which is refused if it cannot be met."""
    problem, xi = policy.upcoming(panel)
    problem = problem.scaled(1.0)
    least, riskiest = _least_variance(problem, xi), float(problem.risks.diagonal.max())
    check_cap(float(problem.caps[0]), least, riskiest, panel.periods_per_year)
    return problem


def _least_variance(problem: Problems, xi: Tensor) -> float:
    """The least variance attainable if that is above the cap, or else 0."""
    decision = problem.solve(xi)
    variance = float(problem.risks.variance(problem.active(decision.weights)))
    return variance if decision.relaxed.any() else 0.0


def learned_xi(policy: Policy, panel: Panel, origin: Origin) -> LearnedXi:
    """A trained policy, with the terms of the period after the panel's last."""
    as_given, observed = policy.problems(panel)
    problem, xi = policy.decided(as_given, observed)
    assets, sigma, cap, scale = (
        problem.assets,
        problem.risks.first(),
        float(problem.caps[0]),
        policy.scale,
    )
    factors = sigma if isinstance(sigma, Factors) else None
    if scale > 1 and (least := _least_variance(problem, xi)):
        scale = max(cap / least / (1 + 1e-6), 1.0)  # so that other solvers find the cap feasible

    def by_asset(values: Tensor) -> pd.Series:
        return pd.Series(values[0].cpu().double().numpy(), assets)

    benchmark = problem.region.benchmark
    return LearnedXi(
        xi=by_asset(xi).rename("xi"),
        sigma=pd.DataFrame(factors.dense() if factors else sigma, assets, assets),
        max_variance=cap / scale,
        mandate=policy.mandate.latest().replace(cost_aversion=problem.cost_aversions[0]),
        origin=origin,
        next_estimate=by_asset(problem.estimates),
        model=policy.model,
        factors=factors,
        benchmark=None if benchmark is None else by_asset(benchmark),
        passive=tuple(np.array(assets, object)[~problem.listed[0]]),
        features=pd.DataFrame({k: v[-1] for k, v in observed.features.items()}, assets),
        risk_scale=scale,
        risk_record=policy.risk_scale if isinstance(policy.risk_scale, RiskRecord) else None,
        encoding=policy.encoding,
        estimator=policy.estimators.estimator,
    )
