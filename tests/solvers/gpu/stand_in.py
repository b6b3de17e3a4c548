"""A stand-in GPU. Its tensors hold real values, and refuse to mix with the CPU's as CUDA's do.

torch cannot pretend to have CUDA, so they claim the device `meta`.
"""

import threading
from collections import Counter
from contextlib import contextmanager
from types import SimpleNamespace

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from diffxi.solvers import backends
from diffxi.solvers.cuda_backend import solver, trial
from diffxi.training import devices
from tests.solvers.gpu import driver

DEVICE, CPU, STREAM = torch.device("meta"), torch.device("cpu"), 0x57
PROPERTIES = SimpleNamespace(name="Stand-in", major=9, minor=0, multi_processor_count=3)
CORES = 2  # of the stand-in's host
counts = Counter()  # of torch's own launches, and of the host's waits

_IDLE = ("empty", "new_empty", "detach", "alias", "lift_fresh", "_unsafe_view")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
_READING = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, held):
        layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        new = cls._make_wrapper_subclass(cls, held.shape, dtype=held.dtype, device=DEVICE, **layout)
        new.held = held
        return new

    def data_ptr(self):
        return self.held.data_ptr()

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, specification):
        return format(self.cpu(), specification)

    def __repr__(self):
        return f"OnDevice({self.held})"

    def __getitem__(self, index):
        # torch would build a list's indices on `meta` itself, where they have no values.
        return super().__getitem__(torch.tensor(index) if isinstance(index, list) else index)

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})


class _Factories(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        return _dispatch(operation, args, kwargs or {})


def _dispatch(operation, args, kwargs):
    given = [each for each in tree_leaves((args, kwargs)) if isinstance(each, torch.Tensor)]
    is_from_device, target = any(type(each) is OnDevice for each in given), kwargs.get("device")
    if not is_from_device and target != DEVICE:
        return operation(*args, **kwargs)
    assert all(type(each) is OnDevice or each.is_cpu for each in given), "a tensor has no values"
    name = operation.overloadpacket.__name__
    indices = [each for each in args[1] if each is not None] if name in _INDEXING else []
    if is_from_device and name != "copy_":
        may_stay = [*indices, *(each for each in given if each.ndim == 0 and name != "stack")]
        if any(each.is_cpu and not any(each is other for other in may_stay) for each in given):
            raise RuntimeError(f"{name} expected all tensors to be on the same device.")
    held, options = tree_map_only(OnDevice, lambda each: each.held, (args, kwargs))
    result = operation(*held, **options | ({"device": CPU} if target else {}))

    if name == "_to_copy" and target and is_from_device != (target == DEVICE):
        counts["waits"] += not (target == DEVICE and kwargs.get("non_blocking"))
    elif name in _INDEXING:
        counts["waits"] += any(each.dtype == torch.bool for each in indices)
    else:
        counts["waits"] += bool(_READING & set(operation.tags))
    counts["launches"] += not operation.is_view and not name.startswith(_IDLE)

    if name == "empty" and result.dtype == torch.uint8:
        driver.installed().allocations = {result.data_ptr(): result.numpy()}
    if torch.Tag.inplace_view in operation.tags:
        with torch._C._DisableTorchDispatch():
            operation(*args, **kwargs)
    if name.endswith("_") and not name.endswith("__"):
        return args[0]
    return result if target == CPU else tree_map_only(torch.Tensor, OnDevice, result)


@contextmanager
def gpu(verdict=trial.PASSED):
    """Within it `--device cuda` is the stand-in, on which a `verdict` of None begins a trial."""
    present, run = devices.present_device, threading.Thread.run

    def run_with_the_device(thread):
        with _Factories():  # which is the thread's own
            run(thread)

    with pytest.MonkeyPatch.context() as patch, _Factories():
        patch.setitem(vars(backends.CUDA), "device_type", DEVICE.type)
        patch.setattr(devices, "present_device", lambda k: DEVICE if k == "cuda" else present(k))
        patch.setattr(torch.cuda, "get_device_properties", lambda _: PROPERTIES)
        patch.setattr(torch.cuda, "current_stream", lambda _: SimpleNamespace(cuda_stream=STREAM))
        patch.setattr(threading.Thread, "run", run_with_the_device)
        patch.setattr(solver, "thread_count", lambda: CORES)
        patch.setattr(trial, "verdicts", {} if verdict is None else {DEVICE: verdict})
        patch.setattr(driver.installed(), "errors", {})
        driver.installed().launches.clear()
        driver.installed().jobs.clear()
        yield driver.installed()
