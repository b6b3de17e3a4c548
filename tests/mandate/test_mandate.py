import math

import cvxpy as cp
import numpy as np
import pytest

from diffxi import DiffxiError, robust_weights
from diffxi.mandate.exposures import Group
from diffxi.mandate.mandate import Mandate


def weights(mandate, held):
    mu_hat = np.arange(len(held), 0, -1.0)
    return robust_weights(mu_hat, 0, np.eye(len(held)), 1, **mandate.paper_keywords(held)).tolist()


def test_bounds_by_name_with_a_default_for_the_rest():
    mandate = Mandate.of("ABC", {"B": 0.1}, {"*": 0.5, "C": 0.7})
    assert np.array(mandate.bounds("ABCZ")).tolist() == [[0, 0.1, 0, 0], [0.5, 0.5, 0.7, 0.5]]
    assert Mandate.of("AB").bounds("AB")[1].tolist() == [math.inf, math.inf]


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ({"max_weight": {"Z": 1}}, "max_weight names 'Z'"),
        ({"min_weight": [0, 0]}, "2 numbers for 3 assets"),
        ({"min_weight": {"B": 0.5}, "max_weight": 0.4}, "above max_weight for 'B'"),
        ({"groups": [Group("g", ("A", "Z"), max=1)]}, "'g' names 'Z'"),
    ],
)
def test_faults_are_named(fault, cause):
    with pytest.raises(DiffxiError, match=cause):
        Mandate.of(list("ABC"), **fault)


def test_constraints_follow_their_assets_into_a_subset_in_another_order():
    groups = [Group("g", ("A", "D"), max=0.3)]
    mandate = Mandate.of(list("ABCD"), groups=groups, custom=lambda x: cp.abs(x[2]) <= 0.2)
    assert weights(mandate, list("DCB")) == pytest.approx([0.3, 0.2, 0.5], abs=1e-7)


def test_two_mandates_hold_together():
    other = Mandate.of(list("CBAD"), max_weight={"B": 0.1}, custom=lambda x: [x[2] <= 0.25])
    mandate = Mandate.of(list("ABCD"), max_weight=0.4).within(other)
    assert weights(mandate, list("ABCD")) == pytest.approx([0.25, 0.1, 0.4, 0.25], abs=1e-7)
