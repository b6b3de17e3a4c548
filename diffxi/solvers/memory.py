"""How much working memory a solver may take on a device."""

import os
from functools import cache

import torch

from diffxi.errors import InputError

MEMORY_VARIABLE, MB = "DIFFXI_TORCH_MEMORY_MB", 2**20
DEFAULT_MEMORY, LEAST_MEMORY = 1024 * MB, 64 * MB
KERNEL_STACKS = 1024 * MB  # which the driver sets aside at the first launch, for every thread


def working_memory(device: torch.device) -> int:
    """The bytes that may be used, beside the inputs and the results."""
    if (text := os.environ.get(MEMORY_VARIABLE)) is None:
        return (
            max(spare_memory(device) // 4, LEAST_MEMORY)
            if device.type == "cuda"
            else DEFAULT_MEMORY
        )
    if not text.isdecimal() or int(text) == 0:
        raise InputError(f"{MEMORY_VARIABLE} is {text!r}. Give a positive whole number of MB.")
    return int(text) * MB


@cache
def spare_memory(device: torch.device) -> int:
    """What was free on a CUDA device when it was first asked, less the kernels' stacks."""
    try:
        return torch.cuda.mem_get_info(device)[0] - KERNEL_STACKS
    except RuntimeError:  # it is too full even for a context
        return 0
