"""The general method's constants, which the numba and torch backends share.

Forces are in units of `optimality.typical_force`. The tolerances are those of float64.
"""

import math
from typing import NamedTuple

TOLERANCE = 1e-11  # on `optimality.residual`
ROUNDING = 2.0**-47  # the error of a sum, relative to the sum of its terms' sizes

# The interior-point method stops at each of these errors in turn, to try for an exact finish.
TARGETS = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-15)
INTERIOR_STEPS = 50  # the most toward one target
MARGIN = 1.0  # of the first point from each end of a box, in typical weights
FIRST_PRODUCT = 1.0  # of a slack and its dual, in typical weights
CENTRING_POWER = 3
SHORT_PREDICTOR = 0.1  # after which Mehrotra's correction would swamp the step, and is damped
STEP_SHARE = 0.99  # of the way to the boundary
SHORTEST_STEP = 1e-6
HOPELESS = 1e-3  # a row that ends with this share of its first infeasibility is given up

# A point at α = 0 is hard to tell from one beside it, so from this target on both are tried.
BOTH_GUESSES = 1e-6

FINISHING_STEPS = 5
WARM_STEPS = 8
WARM_OVERSHOOT = 4.0
ASSET_STIFFNESS = 0.03  # added to each curvature in guessing a face, per typical weight
REFINEMENTS = 2  # of the backward pass's solve
# Limits can repeat each other on the free assets, and yet differ by a hair, as when holdings have
# drifted just inside their bounds. A step that moves the assets by less than this share of the miss
# has stalled: its multipliers go on, up to so many times as far, until one more asset is free.
STALLED, FARTHEST = 0.01, 1e9

# The least curvature in Newton's system, and the ridge on its limits. Steps are corrections, so
# neither moves the solution.
FLATTEST = 1e-9
DUAL_RIDGE = 1e-13


class Effort(NamedTuple):
    """How the exact finish is tried."""

    steps: int  # the most to take
    overshoot: float  # how far one may pass a change of face, relative to its scale
    tolerance: float
    flattest: float


def effort_at(target: float, tolerance: float, flattest: float) -> Effort:
    """The last tries are patient, and allow for limits that lie within rounding of each other.

    The very last is stiff. Beside a flat asset, the ridge would hide a tiny breach of a limit.
    """
    if target > TARGETS[-2]:
        return Effort(FINISHING_STEPS, 10 * math.sqrt(target), tolerance, flattest)
    return Effort(40, 1e-3, 5 * tolerance, flattest if target > TARGETS[-1] else 1e-3)
