import math
import re
import textwrap

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest

from diffxi import DiffxiError, LearnedXi, allocate, robust_weights, setting
from diffxi.mandate import term
from diffxi.mandate.by_asset import ByAsset, History
from diffxi.mandate.exposures import Group
from diffxi.mandate.mandate import Mandate
from diffxi.storage.origin import Origin
from tests.support import ROOT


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


def test_a_value_is_the_date_s_or_else_the_asset_s_or_else_everyone_s():
    history = History(["A"], np.array([[1.0], [2.0], [3.0]]))
    table = ByAsset(named={"A": 3.0, "B": 5.0}, others=7.0, history=history)
    assert table.on("CBA").tolist() == [7, 5, 3]
    assert table.on("CBA", np.array([0, 1])).tolist() == [[7, 5, 1], [7, 5, 2]]
    assert ByAsset(named={"B": 6.0}).over(table).on("ABC").tolist() == [3, 6, 7]
    assert ByAsset(named={"B": 6.0}).over(ByAsset(others=0.0)).lacking("AB") == ["A"]


def test_the_limit_that_the_contributors_page_adds_holds_and_is_stored_and_explained():
    page = (ROOT / "docs/contributing.md").read_text("utf-8")
    names = vars(term) | vars(setting) | {"__name__": __name__}
    exec(textwrap.dedent(re.search(r"\n(    class .*?)\n\n\S", page, re.DOTALL)[1]), names)
    limit = names["BasketLimit"](max_basket=0.1)
    assert list(limit.own_settings()) == ["max_basket"]
    assert type(limit).model_validate(limit.model_dump()) == limit
    mandate = Mandate.of("AB", budget=None).replace(gross_limit=limit)  # in a spare field
    sigma = pd.DataFrame(np.eye(2), list("AB"), list("AB"))
    learned = LearnedXi(0 * sigma["A"], sigma, 1.0, mandate, Origin(), sigma["A"])
    result = allocate(learned)
    assert result.weights.tolist() == pytest.approx([0.2, 0])
    assert result.held_by["A"] == "limit on basket"
