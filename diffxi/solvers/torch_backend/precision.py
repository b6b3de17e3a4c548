"""What each floating-point type can resolve, in the scaled units of `rows.py`."""

from dataclasses import dataclass

import torch

from diffxi.errors import InputError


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


def precision_of(dtype: torch.dtype, device: torch.device) -> Precision:
    """Refuses settings that round Σx to three digits, since no residual could be trusted."""
    if dtype not in PRECISIONS:
        raise InputError(f"The torch backend cannot solve in {dtype}. Use float32 or float64.")
    if dtype == torch.float32:
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            raise InputError(
                "The torch backend needs full precision, but autocast is on. Use float64, or call "
                f"the layer inside torch.autocast({device.type!r}, enabled=False)."
            )
        if device.type == "cuda" and torch.backends.cuda.matmul.fp32_precision == "tf32":
            raise InputError(
                "The torch backend needs full precision, but TF32 is on. Use float64, or call "
                "torch.set_float32_matmul_precision('highest')."
            )
    return PRECISIONS[dtype]
