from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest


@dataclass
class Market:
    """Made-up returns, and the prices that they imply, which begin one period earlier."""

    returns: pd.DataFrame
    prices: pd.DataFrame

    def check(self, read, dated=True, named=True):
        np.testing.assert_allclose(read.to_numpy(), self.returns.to_numpy(), atol=1e-6)
        if named:
            assert list(read.columns) == list(self.returns.columns)
        if dated:
            assert read.index.name == "date"
            assert list(read.index) == list(self.returns.index)
        else:
            assert isinstance(read.index, pd.RangeIndex)


@pytest.fixture(scope="session")
def make_market():
    def make(rows=60, freq="ME", volatility=0.05, names=None, start="2015-01-01"):
        names = names or ["Énergie", "Food", "Mines", "Rail"]
        dates = pd.date_range(start, periods=rows + 1, freq=freq, name="Date")
        draws = np.random.default_rng(1).normal(volatility / 8, volatility, (rows + 1, len(names)))
        draws[0] = 0
        returns = pd.DataFrame(draws.round(4), dates, names)
        return Market(returns[1:], (1 + returns).cumprod() * np.linspace(40, 1500, len(names)))

    return make


@pytest.fixture
def monthly(make_market):
    return make_market()


@pytest.fixture
def daily(make_market):
    return make_market(300, "B", 0.012)


@pytest.fixture
def saved(tmp_path):
    """Write text or bytes to a file, and give its path."""

    def save(content, name="market.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save
