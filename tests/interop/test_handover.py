from dataclasses import replace

import numpy as np
import pytest

import diffxi
from diffxi.errors import InputError
from diffxi.mandate.mandate import Mandate


def test_terms_follow_the_callers_order(exports, returns, tmp_path):
    learned, names = exports["binding cap"], list(returns.columns[[2, 5, 0, 4, 1, 3]])
    learned.save(tmp_path / "xi.json", yearly=True, percent=True)
    terms = diffxi.hand_over(tmp_path / "xi.json", names)
    assert list(terms.xi.index) == list(terms.sigma.index) == list(terms.sigma.columns) == names
    np.testing.assert_allclose(terms.sqrt_xi**2, learned.xi[names])
    np.testing.assert_allclose(terms.sigma, learned.sigma.loc[names, names])
    assert terms.max_variance == pytest.approx(learned.max_variance)


@pytest.mark.parametrize(
    ("case", "named"),
    [("bounds", "bounds"), ("short", "bounds"), ("groups", "group"), ("constraints", "Python")],
)
def test_limits_are_never_dropped_in_silence(case, named, exports, returns):
    with pytest.raises(InputError, match=f"{named}.*with_limits=True"):
        diffxi.hand_over(exports[case], returns.columns)


def test_constraints_that_a_file_lost_must_be_given_again(exports, returns, tmp_path):
    exports["constraints"].save(tmp_path / "xi.json")
    with pytest.raises(InputError, match="Give them again"):
        diffxi.hand_over(tmp_path / "xi.json", returns.columns, with_limits=True)


def test_only_a_simulated_xi_is_said_to_have_memorised(exports, returns, caplog):
    diffxi.hand_over(exports["binding cap"], returns.columns)
    assert "memorised" not in caplog.text
    diffxi.hand_over(exports["simulated"], returns.columns)
    assert "memorised" in caplog.text


def test_other_assets_are_refused_by_name(exports, returns):
    learned, names = exports["binding cap"], list(returns.columns)
    with pytest.raises(InputError, match=r"lacks 'Oil'.*unknown 'Gas'"):
        diffxi.hand_over(learned, ["Gas", *names[1:]])
    with pytest.raises(InputError, match="left out 'Gas'"):
        diffxi.hand_over(replace(learned, mandate=Mandate.of([*names, "Gas"])), [*names, "Gas"])


@pytest.mark.parametrize(
    ("case", "promise", "named"),
    [
        ("benchmark", {"with_limits": True}, "a benchmark.*whole_problem=True"),
        ("neutral", {"with_limits": True}, "a budget other than 1"),
        ("costs", {"with_limits": True}, "costs in the optimiser.*whole_problem=True"),
        ("costs", {"whole_problem": True}, "costs in the optimiser.*holdings="),
        ("impact and fees", {}, "market impact and borrowing fees and a risk aversion"),
        ("turnover", {}, "a turnover limit.*with_limits=True"),
        ("turnover", {"with_limits": True}, "a turnover limit.*holdings="),
        ("sectors and gross", {}, "sector limits and a gross limit"),
        ("costs", {"whole_problem": True, "holdings": {"Gas": 1.0}}, "'Gas'.*diffxi.allocate"),
        ("costs", {"whole_problem": True, "holdings": {"Oil": 5e6}}, "fractions of wealth"),
    ],
)
def test_a_term_that_is_not_carried_is_refused_by_name(case, promise, named, exports, returns):
    with pytest.raises(InputError, match=named):
        diffxi.hand_over(exports[case], returns.columns, **promise)
