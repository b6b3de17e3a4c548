"""What each floating-point type can resolve, in the scaled units of `rows.py`."""

from dataclasses import dataclass

import torch


@dataclass(frozen=True)
class Precision:
    eps: float
    tolerance: float  # on each optimality condition, relative to the size of its terms
    rounding: float  # the error of a sum, relative to the sum of its terms' sizes
    xi_floor: float  # stands in for ξ = 0; it moves the objective by its square root
    pinned_stiffness: float  # how far risk outweighs the objective on a pinned row
    pinned_radius: float  # a pinned row this near the safest portfolio is that portfolio


PRECISIONS = {
    torch.float64: Precision(
        eps=2.0**-52,
        tolerance=1e-11,
        rounding=2.0**-47,
        xi_floor=1e-32,
        pinned_stiffness=1e9,
        pinned_radius=1e-7,
    ),
    torch.float32: Precision(
        eps=2.0**-23,
        tolerance=4e-6,
        rounding=2.0**-20,
        xi_floor=1e-22,
        pinned_stiffness=4e3,
        pinned_radius=2e-3,
    ),
}
