"""The few calls of CUDA's driver that diffxi makes, through NVIDIA's own bindings."""

import ctypes
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from diffxi.errors import SolverError
from diffxi.solvers.kernels.lanes import WARP_WIDTH


def _call(name: str, *arguments: Any) -> Any:
    """Its result, if it has one. The bindings return the driver's errors, and do not raise them."""
    try:
        from cuda.bindings import driver
    except ImportError:
        raise SolverError(
            "NVIDIA's package cuda-bindings is missing. A recent CUDA build of torch brings it; "
            f'with this one, run pip install "cuda-bindings=={_cuda_release()}.*".'
        ) from None
    try:
        status, *results = getattr(driver, name)(*arguments)
    except RuntimeError as error:
        raise SolverError(f"CUDA's driver could not be loaded: {error}") from None
    if status != driver.CUresult.CUDA_SUCCESS:
        raise SolverError(f"CUDA's driver answered {name} with {status.name}.")
    return results[0] if results else None


def _cuda_release() -> str:
    return str(torch.version.cuda).partition(".")[0]


def version() -> int:
    return _call("cuDriverGetVersion")


@cache
def _context(index: int) -> Any:
    """The device's primary context, which is the one that torch works in."""
    _call("cuInit", 0)
    return _call("cuDevicePrimaryCtxRetain", _call("cuDeviceGet", index))


@contextmanager
def _current(device: torch.device) -> Iterator[None]:
    """This thread may have another device's context, or none: autograd has threads of its own."""
    _call("cuCtxPushCurrent", _context(device.index or 0))
    try:
        yield
    finally:
        _call("cuCtxPopCurrent")


class Module:
    """PTX on a device. The driver assembles it, and keeps the result in its own cache."""

    def __init__(self, ptx: bytes, device: torch.device) -> None:
        self.device = device
        with _current(device):
            self.handle = _call("cuModuleLoadData", ptx + b"\0")


class Kernel:
    def __init__(self, module: Module, name: str) -> None:
        self._device = module.device
        with _current(self._device):
            self._handle = _call("cuModuleGetFunction", module.handle, name.encode())
            each = _call("cuOccupancyMaxActiveBlocksPerMultiprocessor", self._handle, WARP_WIDTH, 0)
        processors = torch.cuda.get_device_properties(self._device).multi_processor_count
        self.resident_warps: int = each * processors

    def launch(self, table: int, warps: int) -> None:
        """Queue it on torch's current stream, with the address of its table on the device."""
        parameter = ctypes.c_int64(table)
        parameters = (ctypes.c_void_p * 1)(ctypes.addressof(parameter))
        sizes, stream = (warps, 1, 1, WARP_WIDTH, 1, 1), torch.cuda.current_stream(self._device)
        with _current(self._device):
            given = self._handle, *sizes, 0, stream.cuda_stream, ctypes.addressof(parameters), 0
            _call("cuLaunchKernel", *given)
