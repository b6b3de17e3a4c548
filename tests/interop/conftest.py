from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import diffxi
from diffxi.data.market import synthetic_market
from diffxi.policy.mandate import Group, Mandate

NAMES = ["Oil", "<script>", "=1+1", "$x$", "NA", "日本"]


@pytest.fixture(scope="session")
def returns():
    dates = pd.date_range("2000-01-31", periods=120, freq="ME")
    return synthetic_market(len(NAMES), 120, seed=3).set_axis(dates).set_axis(NAMES, axis=1)


@pytest.fixture(scope="session")
def exports(returns):
    """Each kind of Ξ that a library may be handed."""
    quick = {"window": 24, "cross_check": "never"}
    base = diffxi.fit(returns, candidate="identity", **quick)
    uneven = pd.Series(1e-4 * np.array([0.2, 3, 1, 9, 0.5, 2]), NAMES, name="xi")
    least = 1 / np.linalg.inv(base.sigma).sum()
    binding = replace(base, xi=uneven, max_variance=(least + base.sigma.to_numpy().mean()) / 2)
    roomy = replace(binding, max_variance=base.max_variance)
    group = Group("pair", ("Oil", "NA"), max=0.4)
    return {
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
