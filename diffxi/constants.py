"""The codes and the widths that every solver shares. It imports nothing, so the compiler can."""

from enum import IntEnum

# The places of the limits along the last axis of multipliers. The exposures lie between.
BUDGET, TURNOVER, GROSS, RISK = 0, -3, -2, -1
# Stands in for an infinite bound. A weight that reaches it shows that the problem is unbounded.
FAR = 1e5
# Holdings this near the benchmark, in all, are the benchmark. Their kinks would otherwise lie too
# close to that of Ξ to be told apart.
DUST = 1e-9
# The least share of a variance's terms by which its breach is divided, in float64.
CAP_ROUNDING = 3e-4
# Impact's curvature is infinite at the holding. It is taken no nearer than this number's square.
LEAST_ROOT = 1e-9
RUIN = -1 + 1e-9  # a return at or below this leaves nothing, give or take the weights' rounding


class Status(IntEnum):
    """How a row ended. `Solution.solved` tells the rows that have a portfolio from the rest."""

    SLACK = 0
    """Optimal, and the risk cap does not bind."""
    BINDING = 1
    """Optimal, on the risk cap."""
    PINNED = 2
    """Optimal, under a cap that equals the least variance attainable."""
    TURNOVER_RELAXED = 3
    """The nearest portfolio: the turnover limit gave way."""
    CAP_RELAXED = 4
    """The nearest portfolio: the cap gave way, and with it any turnover limit."""
    FAILED = 5
    """No route met the optimality tolerance."""
    INFEASIBLE = 6
    """The limits conflict."""
    UNBOUNDED = 7
    """Nothing stops a position from growing for ever."""
    INVALID = 8
    """An input is NaN or out of its range."""


class Route(IntEnum):
    """The method that finished a row."""

    SIMPLEX = 0
    """The vector kernels for the paper's problem."""
    WARM_START = 1
    """Active-set steps from an earlier solution."""
    DUAL_NEWTON = 2
    """Newton's method on the multipliers, which the kernels try first under a factor model."""
    INTERIOR_POINT = 3
    """The method that takes every problem, and the fallback of those above."""
    RECOVERY = 4
    """A series of solves, for limits that leave little or no room."""
    CONE_SOLVER = 5
    """cvxpylayers, which also gets the rows that another backend leaves unsolved."""
