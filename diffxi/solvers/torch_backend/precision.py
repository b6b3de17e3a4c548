"""What each floating-point type can resolve, in a problem of unit size."""

from dataclasses import dataclass

import torch

from diffxi.errors import InputError
from diffxi.solvers import tuning


@dataclass(frozen=True)
class Precision:
    """`tuning.py` explains the fields that it gives for float64."""

    eps: float
    tolerance: float
    rounding: float  # the error of a sum, relative to the sum of its terms' sizes
    targets: tuple[float, ...]
    flattest: float
    interior_flattest: float
    dual_ridge: float


PRECISIONS = {
    torch.float64: Precision(
        eps=2.0**-52,
        tolerance=tuning.TOLERANCE,
        rounding=tuning.ROUNDING,
        targets=tuning.TARGETS,
        flattest=tuning.FLATTEST,
        interior_flattest=tuning.FLATTEST,
        dual_ridge=tuning.DUAL_RIDGE,
    ),
    torch.float32: Precision(
        eps=2.0**-23,
        tolerance=4e-6,
        rounding=2.0**-20,
        targets=(1e-3, 1e-4, 1e-5),
        flattest=1e-3,
        interior_flattest=1e-5,
        dual_ridge=1e-6,
    ),
}


def _uses_tf32() -> bool:
    matmul = torch.backends.cuda.matmul
    setting = getattr(matmul, "fp32_precision", None)  # from torch 2.9
    return matmul.allow_tf32 if setting is None else setting == "tf32"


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
        if device.type == "cuda" and _uses_tf32():
            raise InputError(
                "The torch backend needs full precision, but TF32 is on. Use float64 (--precision "
                "float64). Or turn it off: unset TORCH_ALLOW_TF32_CUBLAS_OVERRIDE, and in Python "
                "call torch.set_float32_matmul_precision('highest')."
            )
    return PRECISIONS[dtype]
