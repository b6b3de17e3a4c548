"""Newton's method on the multipliers, and the ways on for a row that it leaves."""

import numpy as np
import pytest
import torch

from diffxi import Status, solve
from diffxi.problem import Route
from tests.solvers import mandates

DESK = mandates.desk(100, 12, 32)
PLAIN = {name: DESK[name] for name in ("mu_hat", "xi", "sigma")}
NEUTRAL = PLAIN | {"max_variance": 0.04**2 / 12, "budget": 0, "min_weight": -0.05}
MANDATES = {
    "desk": DESK,
    "turnover": DESK | {"max_turnover": 0.6},
    "Markowitz": DESK | {"xi": 0 * DESK["xi"], "max_variance": 0.015**2 / 12},
    "slack cap": DESK | {"xi": 50 * DESK["xi"], "max_variance": 1.0},
    "the benchmark": DESK | {"xi": 1e4 * DESK["xi"]},
    "long-only": PLAIN | {"max_variance": 0.04**2},
    "neutral": NEUTRAL,
    "gross": NEUTRAL | {"max_gross": 0.5},
}


@pytest.mark.parametrize("name", MANDATES)
def test_it_finishes_most_rows_where_the_interior_point_does(name):
    terms = MANDATES[name]
    found, dense = solve(**terms), solve(**terms | {"sigma": mandates.dense(terms["sigma"])})
    assert (found.route == Route.DUAL_NEWTON).double().mean() > 0.8
    assert not (dense.route == Route.DUAL_NEWTON).any()
    torch.testing.assert_close(found.weights, dense.weights, atol=1e-9, rtol=0)
    assert torch.equal(found.status, dense.status)


def test_factors_are_left_out_only_where_the_whole_cap_is_slack():
    terms = mandates.row_of(DESK, 0) | {"xi": 0 * DESK["xi"], "max_turnover": 0.45}
    active = solve(**terms | {"max_variance": 1.0}).weights.numpy() - DESK["benchmark"]
    variance = float(DESK["sigma"].variance(active))
    assert DESK["sigma"].specific_variance @ active**2 < 0.99 * variance
    for share, status in ((1.0001, Status.SLACK), (0.9999, Status.BINDING)):
        own = terms | {"max_variance": share * variance}
        found = solve(**own)
        assert (found.route, found.status) == (Route.INTERIOR_POINT, status)
        assert np.abs(found.weights.numpy() - mandates.reference(own)).max() < 1e-6


@pytest.mark.parametrize("batches", [40, pytest.param(1000, marks=pytest.mark.slow)])
def test_random_rows_with_many_factors_are_solved(batches):
    for seed in range(batches):
        terms = mandates.random_mandate(np.random.default_rng(seed), 100, most_factors=24)
        solution = solve(**terms)
        assert solution.solved.all(), seed
        assert mandates.breach(solution.weights.numpy(), terms).max() < 1e-8, seed
        assert solution.residual.median() < 1e-10, seed
