"""A first guess at the slopes, from a regression that needs no portfolio.

A portfolio holds few of the assets, so its returns say little of each feature. A regression of
every asset's return on its estimate says much, though nothing of risk, limits or costs.
"""

import numpy as np

_ITERATIONS = 12
_LARGEST_MOVE = 0.5


def reliability_slopes(
    estimates: np.ndarray, outcomes: np.ndarray, design: np.ndarray, width: float
) -> np.ndarray:
    """The slopes θ (F,) of  outcome ≈ b × estimate × sigmoid(−θ·features),  by Gauss–Newton.

    Estimates and outcomes (N,) are relative to their date's mean, in units of volatility, and the
    features are (N, F). θ has a normal prior of this `width`, which holds it at zero where the
    estimates predict nothing.
    """
    slopes, noise = np.zeros(design.shape[1]), outcomes.var() or 1.0
    for _ in range(_ITERATIONS):
        trust = (1 - np.tanh(design @ slopes / 2)) / 2
        shrunk = estimates * trust
        size = shrunk @ shrunk or 1.0
        # Two standard errors come off b, or noise would be searched for a part that seems to work.
        scale = max(shrunk @ outcomes / size - 2 * (noise / size) ** 0.5, 0)
        jacobian = -scale * (shrunk * (1 - trust))[:, None] * design
        jacobian -= np.outer(shrunk, shrunk @ jacobian / size)  # what b would take up
        curvature = jacobian.T @ jacobian / noise + np.eye(len(slopes)) / width**2
        move = np.linalg.solve(curvature, jacobian.T @ outcomes / noise - slopes / width**2)
        slopes += move.clip(-_LARGEST_MOVE, _LARGEST_MOVE)
    return slopes
