from dataclasses import replace

import numpy as np
import pytest

from diffxi.api.job import prepare
from diffxi.api.settings import Settings
from diffxi.data.market import synthetic_market
from diffxi.errors import InfeasibleError, InputError
from diffxi.paper.frontier import Simulation, frontiers
from diffxi.paper.study import informed_xis, paper_study, table1

# Table 1 of Cornuéjols, Elçi and Köppe, from 10,000 trials a cell.
PRINTED = np.array(
    [
        [13.0, 18.3, 19.3, 19.4, 19.3, 19.2, 19.1, 19.0, 18.9, 18.9, 18.4],
        [7.8, 13.7, 16.3, 17.2, 17.4, 17.4, 17.2, 17.0, 16.8, 16.7, 15.1],
        [5.3, 10.1, 13.1, 14.6, 15.2, 15.3, 15.2, 15.0, 14.8, 14.6, 11.4],
        [3.6, 7.0, 9.6, 11.3, 12.2, 12.5, 12.6, 12.4, 12.2, 11.9, 5.8],
        [2.4, 4.6, 6.4, 7.8, 8.7, 9.1, 9.2, 9.0, 8.7, 8.3, -3.4],
        [1.2, 2.0, 2.7, 3.1, 3.3, 3.2, 2.8, 2.3, 1.6, 0.8, -59.2],
    ]
)


def experiment(returns=None, **settings):
    returns = synthetic_market(5) if returns is None else returns
    return prepare(
        Settings.of({"returns": returns, "trials": "simulated", **settings})
    ).experiment()


@pytest.fixture(scope="module")
def sectors(real_data):
    return Simulation.of(experiment(real_data / "GICS_returns.csv", max_variance=0.002))


def test_table_1_is_the_printed_one_within_sampling_error(sectors):
    table = table1(sectors)
    # Both tables have 10,000 trials a cell, and so the same standard error.
    assert (abs(table.closed - PRINTED) < 3 * 2**0.5 * table.error + 0.05).all(axis=None)
    assert table.error.iloc[:, :-1].max(axis=None) < 0.5


@pytest.mark.slow
def test_table_1_with_a_hundred_thousand_trials(sectors):
    misses = abs(table1(replace(sectors, trials=100_000)).closed.to_numpy() - PRINTED)
    assert misses[:, :-1].max() <= 1.0
    assert misses[:, -1].max() <= 2.0


def test_the_frontiers_pass_through_the_papers_quoted_values(sectors):
    found = frontiers(sectors, informed_xis(sectors.mu), 1, np.array([0.002]))
    assert found.true.iloc[0] == pytest.approx(0.01535, abs=5e-6)
    assert found.marks["return"].tolist() == pytest.approx([0.0131, 0.0122], abs=5e-5)
    assert found.actual["markowitz"].iloc[0] == pytest.approx(0.01262, abs=6e-5)


def test_the_standard_errors_are_the_scatter_between_seeds():
    simulation = Simulation.of(experiment(held_out_trials=200))
    tables = [table1(replace(simulation, seed=seed)) for seed in range(20)]
    scatter = np.std([table.closed for table in tables], 0, ddof=1)
    assert (scatter / tables[0].error.to_numpy()).mean() == pytest.approx(1, abs=0.2)


def test_the_whole_study_on_other_data(monkeypatch):
    monkeypatch.setattr("diffxi.paper.study.WINDOWS", (3, 24))
    study = paper_study(experiment(held_out_trials=500, batch_size=128))
    closed = study.learned.closed
    assert closed["best_identity"].tolist() == study.table1.closed.max(axis=1).tolist()
    assert closed["learned"].min() > 95
    assert closed["theorem3"].between(99.9, 100).all()
    for window, returns in study.figure3.items():
        markowitz, robust = returns.mean()
        gap = 100 * (robust - markowitz) / (study.true_return - markowitz)
        assert gap == pytest.approx(study.table1.closed.loc[window, "0.5"])


def test_the_last_column_is_the_limit_also_where_equal_weight_breaks_the_cap():
    returns = synthetic_market(5)
    cap = 0.9 * returns.mean(axis=1).var()
    simulation = Simulation.of(experiment(returns, max_variance=cap, held_out_trials=100))
    actual = frontiers(simulation, {"huge": np.full(5, 1e12)}, 24, np.array([cap])).actual.iloc[0]
    gap = (actual["huge"] - actual["markowitz"]) / (
        simulation.true_return(cap) - actual["markowitz"]
    )
    assert table1(simulation).closed.loc[24, "inf"] == pytest.approx(100 * gap, abs=1e-4)


def test_a_study_with_no_gap_or_no_portfolio_is_refused():
    with pytest.raises(InputError, match="no gap to close"):
        paper_study(experiment(max_weight=0.2, held_out_trials=10))
    with pytest.raises(InfeasibleError, match="least variance"):
        paper_study(experiment(max_variance=1e-6))
