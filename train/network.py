"""Learn a return predictor and ξ together, through the portfolios that they lead to.

    python train/network.py

The market is made up. Each asset has three signals a month. Two of them predict its return only
through their product, and none does unless the asset is well covered, which a feature shows. A
regression finds little of that, and it is what the plain optimiser has.
"""

import numpy as np
import pandas as pd
import torch
from torch import nn

import diffxi

ASSETS, MONTHS = 60, 480
UNIT = 0.01  # the size of an expected return


class Network(nn.Module):
    """One small network, shared by all assets, corrects the regression and says whom to doubt."""

    memory = 0  # it reads no earlier date

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, 12), nn.Tanh(), nn.Linear(12, 2))

    def forward(self, inputs: diffxi.ModelInputs) -> diffxi.ModelOutputs:
        coverage = inputs.features[..., [inputs.feature_names.index("coverage")]]
        correction, doubt = self.layers(torch.cat([inputs.signals, coverage], -1)).unbind(-1)
        return diffxi.ModelOutputs(
            xi=UNIT**2 * doubt.exp(), mu_hat=inputs.estimates + UNIT * correction
        )


random = np.random.default_rng(0)
dates = pd.date_range("1985-01-31", periods=MONTHS, freq="ME", name="date")
names = pd.Index([f"Asset {number + 1}" for number in range(ASSETS)], name="asset")
signals = random.normal(size=(MONTHS, ASSETS, 3))
coverage = random.normal(size=(MONTHS, ASSETS))
pattern = np.tanh(signals[..., 0]) + signals[..., 1] * signals[..., 2]
noise = 0.035 * random.normal(size=(MONTHS, 1)) + 0.06 * random.normal(size=coverage.shape)
returns = UNIT * (1 + pattern * (coverage > 0)) + noise
rows = pd.MultiIndex.from_product([dates, names])

torch.manual_seed(0)
learned = diffxi.fit(
    pd.DataFrame(returns, dates, names),
    signals=pd.DataFrame(signals.reshape(-1, 3), rows, ["value", "quality", "trend"]),
    features=pd.DataFrame({"coverage": coverage.ravel()}, rows),
    model=Network(),
    budget=0,
    max_volatility=0.05,
    covariance="factor",
    factors=1,
    cost_bps=2,
    steps=100,
)
print(learned.verdict.replace(". ", ".\n"))
print("This market was built for a network to learn. It is no evidence about real ones.")
