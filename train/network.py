"""Learn a return predictor and ξ together, through the robust portfolio that they lead to.

    python train/network.py

The market is made up. Each asset has three signals a month, which predict the returns of five
assets and say nothing about the other five. The predictor is shared and is not told which asset it
sees, so only ξ can learn whom to distrust. The rivals fit the same predictor by least squares.
"""

import copy

import torch
from torch import nn

import diffxi

ASSETS, PREDICTABLE, SIGNALS = 10, 5, 3
TRAINING, HELD_OUT = 1200, 6000  # months: a century to learn from, and more to measure finely
UNIT = 0.01  # the size of an expected return

torch.manual_seed(0)
torch.set_default_dtype(torch.float64)

months = TRAINING + HELD_OUT
signals = torch.randn(months, ASSETS, SIGNALS)
pattern = signals[..., 0].tanh() + signals[..., 1] * signals[..., 2] / 2
means = UNIT * (1 + 2 * pattern * (torch.arange(ASSETS) < PREDICTABLE))
returns = means + 0.035 * torch.randn(months, 1) + 0.04 * torch.randn(months, ASSETS)
seen, unseen = slice(TRAINING), slice(TRAINING, None)
sigma = returns[seen].T.cov()
cap = 1.5 * sigma.mean()


def predict(network, dates):
    return UNIT * network(signals[dates]).squeeze(-1)


def earned(weights, dates):
    return (weights * returns[dates]).sum(-1)


def minimise(loss, *groups):
    optimiser = torch.optim.Adam(groups, eps=1e-12)
    for _ in range(200):
        optimiser.zero_grad()
        loss(torch.randint(TRAINING, (256,))).backward()
        optimiser.step()


fitted = nn.Sequential(nn.Linear(SIGNALS, 16), nn.Tanh(), nn.Linear(16, 1))
minimise(
    lambda dates: (predict(fitted, dates) - returns[dates]).square().mean(),
    {"params": fitted.parameters(), "lr": 0.03},
)

# The joint model starts from that fit, and is trained on what its portfolios earn.
network, layer = copy.deepcopy(fitted), diffxi.RobustLayer(sigma, cap, xi=UNIT**2)
minimise(
    lambda dates: -earned(layer(predict(network, dates)), dates).mean(),
    {"params": network.parameters(), "lr": 0.003},
    {"params": layer.parameters(), "lr": 0.05},
)


def with_identity(kappa, dates):
    return earned(diffxi.robust_weights(predict(fitted, dates), kappa**2, sigma, cap), dates)


with torch.no_grad():
    kappa = max([0, 0.003, 0.01, 0.03, 0.1], key=lambda k: with_identity(k, seen).mean())
    rival = with_identity(kappa, unseen)
    results = {
        "Equal weight": returns[unseen].mean(-1),
        "Least squares, Markowitz": with_identity(0, unseen),
        f"Least squares, tuned κ = {kappa:g}": rival,
        "Predictor and ξ together": earned(layer(predict(network, unseen)), unseen),
        "True means (unknowable)": earned(
            diffxi.robust_weights(means[unseen], 0, sigma, cap), unseen
        ),
    }

print(f"On {HELD_OUT:,} held-out months, in percent a year, before costs:")
print(f"{'':32}{'Return':>8}{'Volatility':>12}   Lead over the tuned κI, 95% interval")
for name, series in results.items():
    lead = 1200 * (series - rival)
    margin = 1.96 * lead.std() / HELD_OUT**0.5  # these months are independent
    figures = f"{1200 * series.mean():8.2f}{100 * 12**0.5 * series.std():12.2f}"
    print(f"{name:32}{figures}   {lead.mean():+.2f} ± {margin:.2f}")
for name, part in zip(("predictable", "other"), layer.xi.split(PREDICTABLE), strict=True):
    print(f"√ξ of the {name} assets:", *(f"{xi**0.5:.4f}" for xi in part.tolist()))
print("This market was built so that ξ has something to learn. It is no evidence about real ones.")
