from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.data.market import synthetic_market
from diffxi.mandate import costs, totals
from diffxi.mandate.bounds import ActiveWeightLimit
from diffxi.mandate.by_asset import ByAsset
from diffxi.mandate.exposures import Group, SectorLimits
from diffxi.mandate.mandate import Mandate

NAMES = ["Oil", "<script>", "=1+1", "$x$", "NA", "日本"]


@pytest.fixture(scope="session")
def returns():
    dates = pd.date_range("2000-01-31", periods=120, freq="ME")
    return synthetic_market(len(NAMES), 120, seed=3).set_axis(dates).set_axis(NAMES, axis=1)


@pytest.fixture(scope="session")
def exports(returns):
    """Each kind of Ξ that a library may be handed."""
    quick = {"window": 24, "covariance": "auto", "cross_check": "never"}  # as skfolio has Σ
    base = diffxi.fit(returns, candidate="identity", cost_aversion=0, **quick)
    uneven = pd.Series(1e-4 * np.array([0.2, 3, 1, 9, 0.5, 2]), NAMES, name="xi")
    least = 1 / np.linalg.inv(base.sigma).sum()
    binding = replace(base, xi=uneven, max_variance=(least + base.sigma.to_numpy().mean()) / 2)
    roomy = replace(binding, max_variance=base.max_variance)
    group = Group("pair", ("Oil", "NA"), max=0.4)
    benchmark = pd.Series([0.3, 0.2, 0.2, 0.1, 0.1, 0.1], NAMES)

    def under(*bounds, **terms):
        return replace(roomy, xi=uneven / 10, mandate=Mandate.of(NAMES, *bounds, **terms))

    def sectors(reach):
        places = ByAsset(named=dict(zip(NAMES, [0, 0, 0, 1, 1, 1], strict=True)))
        return SectorLimits(names=("x", "y"), sectors=places, max_sector_active=reach)

    def spread(rate, aversion):
        return {"spread": costs.Spread(rates=ByAsset(others=rate)), "cost_aversion": aversion}

    liquidity = {"volumes": ByAsset(others=1e9), "volatilities": ByAsset(others=0.01)}
    dear = spread(0.001, 1) | {
        "borrowing": costs.Borrowing(fees=ByAsset(others=0.002)),
        "market_impact": costs.MarketImpact(fund_size=1e9, **liquidity),
        "variance_charge": costs.RiskAversion(risk_aversion=3),
    }
    reach = ActiveWeightLimit(max_active_weight=0.12)
    active = under(benchmark="fixed", active_weight_limit=reach, sector_limits=sectors(0.02))
    return {
        "benchmark": replace(active, benchmark=benchmark, max_variance=1e-4),
        "neutral": under(budget=0.0, gross_limit=totals.GrossLimit(max_gross=1.0)),
        "costs": under(**spread(0.002, 2.0)),
        "impact and fees": replace(under(-0.3, **dear), max_variance=np.inf),
        "turnover": under(turnover_limit=totals.TurnoverLimit(max_turnover=0.2)),
        "sectors and gross": under(
            -1, sector_limits=sectors(0.6), gross_limit=totals.GrossLimit(max_gross=1.3)
        ),
        "binding cap": binding,
        "slack cap": replace(binding, max_variance=1.0),
        "zero xi": replace(binding, xi=0 * uneven),
        "zero xi, slack cap": replace(binding, xi=0 * uneven, max_variance=1.0),
        "simulated": diffxi.fit(returns, trials="simulated", held_out_trials=50, **quick),
        "bounds": replace(roomy, mandate=Mandate.of(NAMES, {"$x$": 0.05}, {"NA": 0.45})),
        "short": replace(binding, xi=uneven / 100, mandate=Mandate.of(NAMES, -0.2)),
        "groups": replace(roomy, mandate=Mandate.of(NAMES, groups=[group])),
        "constraints": roomy.with_constraints(lambda x: [x[0] >= x[5] + 0.1]),
    }
