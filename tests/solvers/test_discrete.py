"""The search under limits on names and sizes, against enumeration and against SCIP."""

from itertools import combinations

import numpy as np
import pytest

import diffxi
from diffxi.errors import InfeasibleError
from tests.solvers.mixed_integer import exact, objective, searched, varied


@pytest.mark.parametrize("seed", range(200, 240))
def test_every_limit_is_met_and_the_gap_is_the_distance_to_the_convex_optimum(seed):
    terms, limits = varied(seed)
    weights, gap = searched(terms, limits)
    held, traded = abs(weights), abs(weights - terms.get("holdings", weights))
    assert np.count_nonzero(weights) <= limits.get("max_names", len(weights))
    assert held[held > 0].min(initial=1) >= limits.get("min_position", 0) - 1e-12
    assert traded[traded > 0].min(initial=1) >= limits.get("min_trade", 0) - 1e-12
    convex = objective(diffxi.robust_weights(**terms).numpy(), terms)
    assert gap == pytest.approx(convex - objective(weights, terms), abs=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_four_names_of_twelve_are_the_best_of_all_495_choices(seed):
    rng = np.random.default_rng(seed)
    sigma = np.cov(rng.normal(0, 0.05, (60, 12)).T) + 0.03**2
    terms = {"mu_hat": rng.normal(0.01, 0.003, 12), "xi": 1e-4 * rng.lognormal(size=12)}
    terms |= {"sigma": sigma, "max_variance": 1.5 * sigma.mean(), "min_weight": 0.0}
    choices = np.array([np.isin(range(12), each) for each in combinations(range(12), 4)], float)
    every = diffxi.solve(**terms, max_weight=choices)
    best = max(objective(x, terms) for x in every.weights[every.solved].numpy())
    assert objective(searched(terms, {"max_names": 4})[0], terms) == pytest.approx(best, abs=1e-10)


@pytest.mark.slow
def test_it_is_nearly_always_as_good_as_scip():
    pytest.importorskip("pyscipopt")
    shortfalls = []
    for terms, limits in map(varied, range(200, 220)):
        best = objective(exact(terms, limits, seconds=10).weights, terms)
        shortfalls.append(best - objective(searched(terms, limits)[0], terms))
    assert np.mean(np.array(shortfalls) < 5e-7) >= 0.9


def test_a_conflict_names_only_the_limits_that_make_it():
    terms, _ = varied(0)
    terms = {name: terms[name] for name in ("mu_hat", "xi", "sigma")}
    terms |= {"max_variance": 1.0, "max_weight": 0.3}
    with pytest.raises(InfeasibleError, match="No portfolio was found") as refusal:
        searched(terms, {"max_names": 3, "min_position": 0.01})
    assert "--max-names 3, the maximum weights and the budget of 1" in str(refusal.value)
    assert "min-position" not in str(refusal.value)
