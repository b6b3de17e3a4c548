"""The general method's constants, which the numba and torch backends share.

Forces are in units of `optimality.typical_force`. The tolerances are those of float64.
"""

TOLERANCE = 1e-11  # on `optimality.residual`
# Where limits lie within rounding of each other, the last try is held only to this.
LAST_TOLERANCE = 1e-9
ROUNDING = 2.0**-47  # the error of a sum, relative to the sum of its terms' sizes

# The interior-point method stops at each of these errors in turn, to try for an exact finish.
TARGETS = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-15)
# Below this error, a point that only seems to be at α = 0 may be just beside it.
APEX_DOUBT = 1e-9
APEX_ROOM = 1e3  # there, α = 0 needs the dual so many square roots of the target inside its cone
INTERIOR_STEPS = 50  # the most toward one target
FINISHING_STEPS = 5
WARM_STEPS = 8
REFINEMENTS = 2  # of the backward pass's solve

MARGIN = 1.0  # of the first point from each end of a box, in typical weights
FIRST_PRODUCT = 1.0  # of a slack and its dual, in typical weights
CENTRING_POWER = 3
# After a predictor shorter than this, Mehrotra's correction would swamp the step, so it is damped.
SHORT_PREDICTOR = 0.1
STEP_SHARE = 0.99  # of the way to the boundary
SHORTEST_STEP = 1e-6
HOPELESS = 1e-3  # a row that ends with this share of its first infeasibility is given up
OVERSHOOT = 10.0  # past a change of face, in square roots of the target
WARM_OVERSHOOT = 4.0
ASSET_STIFFNESS = 0.03  # added to each curvature in guessing a face, per typical weight

# The least curvature in Newton's system, and the ridge on its limits. Steps are corrections, so
# neither moves the solution.
FLATTEST = 1e-9
INTERIOR_FLATTEST = 1e-12
DUAL_RIDGE = 1e-13
