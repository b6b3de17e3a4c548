"""Whatever becomes known after some moment moves no weight that was set before it."""

import numpy as np
import pandas as pd
import pytest

import diffxi

NAMES = list("ABCDEF")
RANGES = {"estimates": (-0.01, 0.01), "features": (1, 9), "benchmark": (1, 2), "rival": (0, 0.3)}
RANGES |= {"cost_bps": (5, 40), "borrow_bps": (20, 90), "volumes": (1e8, 9e8), "xi": (0, 1e-4)}
RANGES |= {"exposures": (0, 2), "bounds": (0.3, 0.6), "risk": (1e-3, 3e-3), "sectors": (0, 2)}


def table(random, dates, low, high):
    return pd.DataFrame(random.uniform(low, high, (len(dates), len(NAMES))), dates, NAMES)


def long(**tables):
    columns = {name: each.stack() for name, each in tables.items()}
    return pd.DataFrame(columns).rename_axis(["date", "asset"]).reset_index()


def random_days(random, days):
    """Rows a day, a week or a month apart on average, from the first day on."""
    chosen = days[random.random(len(days)) < random.choice([0.9, 1 / 7, 1 / 30])]
    return chosen.union(days[:1])


def desk(dates, rows, seed):
    """Every dated input, as a wide table on its own rows."""
    random = np.random.default_rng(seed)
    tables = {name: table(random, rows[name], *ends) for name, ends in RANGES.items()}
    return tables | {"returns": table(random, dates, -0.07, 0.08)}


def walk(tables):
    given = dict(tables)
    loadings = pd.DataFrame({"asset": NAMES, "market": 1.0})
    covariance = pd.DataFrame({"factor": ["market"], "market": [1e-4]})
    risk = {"loadings": loadings, "factor_covariance": covariance}
    given["risk_model"] = risk | {"specific_variance": given.pop("risk")}
    given["benchmark"] = given["benchmark"].div(given["benchmark"].sum(axis=1), axis=0)
    given["rival"] = {"own": given["rival"]}
    given["sectors"] = given["sectors"].map(lambda x: ["Food", "Rail"][int(x)])
    given["bounds"] = long(max_weight=given["bounds"])
    limits = {"max_exposure": 0.05, "max_sector_active": 0.05, "min_weight": -0.2, "fund_size": 1e8}
    learning = {"history": 24, "refit_every": 6, "steps": 1, "cross_check": "never"}
    return diffxi.backtest(
        **given,
        **limits,
        **learning,
        leave_out="rules",
        read=["estimates.dated=made", "features.dated=made"],
    )


@pytest.mark.parametrize(
    "seed", [0, 1, *(pytest.param(k, marks=pytest.mark.slow) for k in range(2, 14))]
)
def test_changing_every_input_after_a_moment_moves_no_earlier_weight(seed):
    random, frequency = np.random.default_rng(seed), ["ME", "W-FRI", "MS", "B"][seed % 4]
    dates = pd.date_range("2015-01-01", periods=38, freq=frequency)
    periods = dates.to_period({"ME": "M", "MS": "M", "B": "D"}.get(frequency, frequency))
    days = pd.date_range(periods[0].start_time, periods[-1].end_time)
    rows = {name: random_days(random, days) for name in RANGES}
    rows["estimates"] = periods.start_time + pd.to_timedelta(
        random.integers(0, 1 + 3 * (frequency != "B"), len(dates)), "D"
    )
    moment = days[random.integers(int(0.75 * len(days)), int(0.95 * len(days)))]
    before, other = desk(dates, rows, seed), desk(dates, rows, seed + 100)
    # A row that is dated on a period's first day may have been known as that day began.
    known = {name: each.index <= moment for name, each in before.items()}
    # So may one on its last day, in a table too short to show that it fell there by chance.
    closing = periods[periods.start_time <= moment][-1].end_time.normalize()
    known = {k: x | ((before[k].index == closing) & (len(x) < 10)) for k, x in known.items()}
    known["returns"] = periods.end_time < moment
    after = {k: x.where(pd.Series(known[k], x.index), other[k], axis=0) for k, x in before.items()}
    ours, theirs = walk(before), walk(after)
    is_set = (periods.start_time <= moment)[-len(ours.returns) :]
    assert 0 < is_set.sum() < len(is_set)
    for name, weights in ours.weights.items():
        np.testing.assert_allclose(
            weights[is_set], theirs.weights[name][is_set], atol=1e-12, err_msg=name
        )
    assert not np.allclose(ours.weights["plain"][~is_set], theirs.weights["plain"][~is_set])
