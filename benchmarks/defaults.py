"""Whether default settings earn what a plain optimiser does, and take the risk that was asked for.

    DIFFXI_DATA=FOLDER python benchmarks/defaults.py [PART ...]

The parts are wide, cash and network. docs/contributing.md lists the files that FOLDER must hold.
"""

import logging
import sys

import numpy as np
import pandas as pd
import torch
from learning import FIRST_SEED, QUIET, data, heading, show
from sklearn.covariance import ledoit_wolf
from torch import nn

import diffxi
from diffxi.data.covariance import blend

FEW_RIVALS = {"leave_out": "rules,tuned_identity"} | QUIET


class Mixed:
    """The yardstick's Σ: half the blend of three half-lives, and half Ledoit and Wolf's."""

    def fit(self, returns: np.ndarray) -> None:
        self.covariance_ = (blend(returns, 12) + ledoit_wolf(returns)[0]) / 2


def wide() -> None:
    """Long-short factors, nearly as many as there are months of history."""
    published = diffxi.read_returns(data("panels/published212/returns.csv.gz"))
    panels = {
        "factors153": (diffxi.read_returns(data("panels/factors153.csv.gz")), 240),
        "published212": (published["1990":"2022"].dropna(axis=1), 180),
    }
    book = {"budget": "free", "min_weight": -1, "max_volatility": 0.04, "refit_every": 120}
    untrained = {"covariance": Mixed(), "steps": 0, "cost_aversion": 0, "refit_every": 9999}
    columns = "Learned", "Markowitz", "Plain", "Yardstick", "Risk", "Plain's risk"
    heading("Wide panels: Sharpe ratios", "Data", *columns)
    rows = []
    for name, (returns, history) in panels.items():
        for window in (12, 120):
            walk = book | FEW_RIVALS | {"history": history, "window": window}
            ours = diffxi.backtest(returns, **walk).summary
            yardstick = diffxi.backtest(returns, **walk | untrained).summary.loc["plain", "sharpe"]
            ratios = ours.loc[["learned", "markowitz", "plain"], "sharpe"]
            rows.append([*ratios, yardstick, *ours.loc[["learned", "plain"], "volatility_to_cap"]])
            show(f"{name}, N = {window}", *(f"{x:.2f}" for x in rows[-1]))
    show("Mean", *(f"{x:.2f}" for x in np.mean(rows, 0)))


def cash() -> None:
    """Long-only under a cap of 8%, with the one-month bill as an asset."""
    bill = diffxi.read_returns(data("panels/risk_free.csv")).set_axis(["Bill"], axis=1)
    heading("Beside cash, with a cap of 8%", "Data", "Sharpe", "Plain's", "Volatility %", "Plain's")
    sets = {
        "49 industries": "panels/industries49/returns.csv",
        "25 by size and value": "panels/size_value25.csv",
        "25 by size and momentum": "panels/size_momentum25.csv",
    }
    for name, file in sets.items():
        returns = diffxi.read_returns(data(file)).join(bill, how="inner")[-600:]
        book = {"risk_free": "Bill", "max_volatility": 0.08, "refit_every": 36}
        table = diffxi.backtest(returns, **book, **FEW_RIVALS).summary.loc[["learned", "plain"]]
        show(name, *(f"{x:.2f}" for x in (*table["sharpe"], *100 * table["volatility"])))


class Network(nn.Module):
    memory = 0

    def __init__(self, *widths: int) -> None:
        super().__init__()
        hidden = zip((SIGNALS, *widths), widths, strict=False)
        layers = (layer for pair in hidden for layer in (nn.Linear(*pair), nn.ReLU()))
        self.layers = nn.Sequential(*layers, nn.Linear(widths[-1], 1))

    def forward(self, inputs: diffxi.ModelInputs) -> diffxi.ModelOutputs:
        mu_hat = 0.01 * self.layers(inputs.signals).squeeze(-1)
        return diffxi.ModelOutputs(xi=1e-5 * inputs.variances, mu_hat=mu_hat)


ASSETS, SIGNALS, TRAINING, FRESH, SLOPE, VOLATILITY = 30, 8, 120, 100, 0.004, 0.06


def true_sharpe_ratios(widths: tuple[int, ...], seed: int) -> list[float]:
    """Of the network and of a regression, on fresh months, by the true means and variances."""
    random, months = np.random.default_rng(seed), TRAINING + FRESH
    signals = random.normal(size=(months, ASSETS, SIGNALS))
    means = SLOPE * signals[..., 0]
    noise = 0.04 * random.normal(size=(months, 1)) + VOLATILITY * random.normal(size=means.shape)
    dates = pd.date_range("1990-01-31", periods=months, freq="ME", name="date")
    names = pd.Index([f"A{number}" for number in range(ASSETS)], name="asset")
    rows = pd.MultiIndex.from_product([dates, names])
    torch.manual_seed(seed)
    result = diffxi.backtest(
        pd.DataFrame(means + noise, dates, names),
        signals=pd.DataFrame(signals.reshape(-1, SIGNALS), rows).add_prefix("signal "),
        model=Network(*widths),
        budget=0,
        max_volatility=0.05,
        history=TRAINING,
        refit_every=FRESH,
        **FEW_RIVALS,
    )

    def ratio(strategy: str) -> float:
        weights = result.weights[strategy].to_numpy()
        earned = ((weights * means[TRAINING:]).sum(1) - result.costs[strategy]).mean()
        risk = VOLATILITY * (weights**2).sum(1).mean() ** 0.5
        return 12**0.5 * earned / risk if risk else 0.0

    return [ratio("learned"), ratio("plain")]


def network() -> None:
    columns = "Parameters", "Network", "Regression", "Share %"
    heading("One weak signal among eight: Sharpe ratios", "Hidden units", *columns)
    for widths in ((500,), (64, 64)):
        seeds = range(FIRST_SEED, FIRST_SEED + 12)
        ours, theirs = np.transpose([true_sharpe_ratios(widths, seed) for seed in seeds])
        show(
            " and ".join(map(str, widths)),
            f"{sum(each.numel() for each in Network(*widths).parameters()):,}",
            *(f"{x.mean():.2f}" for x in (ours, theirs)),
            f"{100 * ours.mean() / theirs.mean():.0f}",
        )


if __name__ == "__main__":
    logging.getLogger("diffxi").setLevel(logging.ERROR)
    by_name = {part.__name__: part for part in (wide, cash, network)}
    for name in sys.argv[1:] or by_name:
        by_name[name]()
