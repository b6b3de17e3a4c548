"""Learn a full Ξ on simulated trials, and compare it with a diagonal one.

    python train/full_xi.py [RETURNS]

A full Ξ may need fewer trials, but each goes through a cone solver. By Theorem 3 a diagonal one
can close the whole gap too, and its trials cost so little that it can have a hundred times more.
"""

import sys

import torch

import diffxi
from diffxi.data.market import synthetic_market

WINDOW, HELD_OUT = 24, 1000

returns = diffxi.read_returns(sys.argv[1]) if sys.argv[1:] else synthetic_market()
mu, sigma = torch.tensor(returns.mean().to_numpy()), torch.tensor(returns.cov().to_numpy())
assets, cap = len(mu), 1.15 * sigma.mean()
trials = torch.distributions.MultivariateNormal(mu, sigma / WINDOW)
best = diffxi.robust_weights(mu, 0, sigma, cap) @ mu


def mean_loss(estimates, xi):
    # Clarabel is the quicker of the two cone solvers that every install has.
    options = {"full_xi": True, "cone_solver": "clarabel"} if xi.ndim == 2 else {}
    return best - (diffxi.robust_weights(estimates, xi, sigma, cap, **options) @ mu).mean()


def diagonal(log_xi, _):
    return log_xi.exp()


def full(log_xi, mixing):
    """Ξ = LLᵀ for a triangular L with a positive diagonal, so it stays positive definite."""
    factor = (log_xi / 2).exp()[:, None] * (torch.eye(assets) + mixing.tril(-1) / assets)
    return factor @ factor.T


def learn(form, steps, batch):
    torch.manual_seed(1)
    log_xi = (sigma.diagonal().mean() / WINDOW).log().repeat(assets).requires_grad_()
    mixing = torch.zeros_like(sigma, requires_grad=True)
    optimiser = torch.optim.Adam([log_xi, mixing], lr=0.2, betas=(0.9, 0.9), eps=1e-12)
    for _ in range(steps):
        optimiser.zero_grad()
        mean_loss(trials.sample((batch,)), form(log_xi, mixing)).backward()
        optimiser.step()
    return form(log_xi, mixing).detach()


torch.manual_seed(0)
held_out = trials.sample((HELD_OUT,))
markowitz = mean_loss(held_out, torch.zeros_like(mu))
for form, steps, batch in [(full, 100, 32), (diagonal, 100, 32), (diagonal, 300, 1024)]:
    closed = 1 - mean_loss(held_out, learn(form, steps, batch)) / markowitz
    print(f"{form.__name__:8} Ξ, {steps} steps of {batch:4} trials: {closed:.1%} of the gap closed")
print("These trials know the true μ, so this is no evidence of investment skill.")
