"""What a program written against release 0.1.0 may lean on. Add to these lists; never remove."""

import importlib
import inspect
import re

import pandas as pd
import pytest

import diffxi
from tests.support import QUICK, monthly

NAMES = {
    "diffxi": "DiffxiError LearnedXi RobustLayer RobustPortfolio __version__ allocate backtest "
    "certificate fit hand_over load multipliers penalised_weights read_returns robust_weights "
    "theorem1_xi theorem2_xi theorem3_xi worst_case_mu",
    "diffxi.data": "read_estimates read_matrix read_returns",
    "diffxi.data.market": "forecast_market synthetic_market",
    "diffxi.errors": "DataError DiffxiError GradientError InfeasibleError InputError SolverError "
    "StorageError TrainingError",
    "diffxi.interop.skfolio": "XiUncertaintySet limits",
    "diffxi.solvers.solver": "RobustSolver",
}
READING = "kind table assets start end frequency periods-per-year date-order decimal"
PROBLEM = (
    "covariance covariance-half-life sigma missing min-weight max-weight seed out overwrite "
    + READING
)
LEARNING = (
    "config estimates estimates-kind shift-estimates window mean mean-half-life max-variance "
    "max-volatility trials objective tail-share cost-bps candidate steps learning-rate batch-size "
    f"backend device precision cone-solver cross-check resume {PROBLEM}"
)
FLAGS = {
    "train": f"fixed-trials held-out-trials held-out-share checkpoint-every version {LEARNING}",
    "backtest": f"history refit-every xi {LEARNING}",
    "export": "out format step matrix yearly percent overwrite",
    "allocate": f"refresh-sigma max-variance out overwrite estimates estimates-kind {READING}",
    "inspect": READING,
    "frontier": f"xi points trials window {PROBLEM}",
    "paper": f"trials max-variance max-volatility {PROBLEM}",
}
ARGUMENTS = {
    diffxi.fit: ("returns estimates", ""),
    diffxi.backtest: ("returns estimates", ""),
    diffxi.allocate: ("learned returns estimates", "refresh_sigma max_variance estimates_kind"),
    diffxi.load: ("path", "constraints"),
    diffxi.hand_over: ("learned assets", "with_limits"),
    diffxi.LearnedXi.weights: ("self mu_hat sigma max_variance", ""),
    diffxi.LearnedXi.save: ("self path", "matrix yearly percent overwrite"),
}
STRATEGIES = (
    "learned tuned_identity markowitz equal_weight min_variance paper_rule inverse_variance "
    "chi_square plain"
)


def lacking(subject, names):
    return [name for name in names.split() if not hasattr(subject, name)]


@pytest.mark.parametrize("module", NAMES)
def test_names(module):
    if module.endswith("skfolio"):
        pytest.importorskip("skfolio")
    assert not lacking(importlib.import_module(module), NAMES[module])


@pytest.mark.parametrize("command", FLAGS)
def test_flags(cli, command):
    shown = set(re.findall(r"^\s+--([\w-]+)", cli(command, "--help").out, re.MULTILINE))
    assert set(FLAGS[command].split()) <= shown


@pytest.mark.parametrize("function", ARGUMENTS, ids=lambda function: function.__name__)
def test_arguments(function):
    in_order, by_name = (names.split() for names in ARGUMENTS[function])
    parameters = list(inspect.signature(function).parameters)
    assert parameters[: len(in_order)] == in_order
    assert set(by_name) <= set(parameters)


def test_a_learned_xi_and_its_allocation():
    learned = diffxi.fit(monthly(), **QUICK)
    assert not lacking(
        learned,
        "xi sigma max_variance mandate origin next_estimate lacks_constraints assets left_out "
        "verdict caveats weights save with_constraints",
    )
    assert not lacking(
        learned.origin,
        "trials estimates window mean_half_life covariance covariance_half_life periods_per_year "
        "first_date last_date data_hash objective candidate step beat_tuned_identity verdict "
        "reading warnings package_version",
    )
    assert not lacking(learned.mandate, "assets lower upper groups custom")
    assert isinstance(learned.xi, pd.Series)
    assert list(learned.sigma.index) == list(learned.xi.index) == list("ABCD")
    assert not lacking(
        diffxi.allocate(learned),
        "weights estimate source expected_return volatility max_variance cap_binds",
    )


def test_a_backtest():
    result = diffxi.backtest(monthly(), history=110, steps=1, cross_check="never")
    assert not lacking(
        result,
        "verdict summary returns weights turnover caps fell_back refits warnings wealth drawdown",
    )
    assert list(result.returns) == list(result.weights) == STRATEGIES.split()
    assert {"candidate", "kappa", "left_out"} <= set(result.refits)
    figures = (
        "return volatility cap_volatility volatility_to_cap sharpe max_drawdown turnover "
        "concentration infeasible_cap_dates per"
    )
    leads = {
        f"{measure}_vs_{rival}{end}"
        for measure in ("return", "sharpe")
        for rival in ("tuned_identity", "equal_weight")
        for end in ("", "_low", "_high")
    }
    assert {*figures.split(), *leads} <= set(result.summary)


def test_a_number_of_factors_needs_no_other_setting():
    assert diffxi.fit(monthly(), factors=2, window=12, **QUICK).origin.factors == 2
