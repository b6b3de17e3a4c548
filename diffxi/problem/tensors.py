"""From whatever users pass to tensors, and the batched operations that many modules share."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffxi.errors import InputError

CPU = torch.device("cpu")


def as_tensor(values: Any, name: str) -> Tensor:
    """A real floating-point tensor. Python numbers and integers become float64."""
    if type(values) is float:
        return torch.scalar_tensor(values, dtype=torch.float64, device="cpu")
    if not isinstance(values, Tensor):
        try:
            array = np.asarray(values)
            if array.dtype.kind not in "fiubO" or values is None:
                raise TypeError(f"its type is {type(values).__name__} of {array.dtype}")
            # A copy, since torch takes neither read-only arrays nor negative strides.
            single = array.dtype == np.float32
            values = torch.from_numpy(np.array(array, np.float32 if single else float, order="C"))
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(
                f"{name} must be a tensor, an array or a number, but {error}."
            ) from None
    if values.is_complex():
        raise InputError(f"{name} is complex. Pass real numbers.")
    return values if values.is_floating_point() else values.double()


def common_dtype(tensors: Iterable[Tensor]) -> torch.dtype:
    """The widest type among the inputs, and at least float32. Single numbers have no say."""
    types = {tensor.dtype for tensor in tensors if tensor.ndim}
    return torch.float32 if types and torch.float64 not in types else torch.float64


def common_device(tensors: Iterable[Tensor]) -> torch.device:
    """The one accelerator among the inputs, else the CPU."""
    devices = {tensor.device for tensor in tensors if not tensor.is_cpu}
    if len(devices) > 1:
        names = " and ".join(sorted(map(str, devices)))
        raise InputError(f"The inputs are on {names}. Move them to one device.")
    return devices.pop() if devices else CPU


def moved(tensor: Tensor, device: torch.device, dtype: torch.dtype) -> Tensor:
    """`Tensor.to`, ordered so that float64 never lands on a device that lacks it."""
    if tensor.dtype == dtype and tensor.device == device:
        return tensor
    # CUDA need not be waited for to take a copy. The host must wait to read one.
    queued = tensor.is_cpu and device.type != "mps"
    if tensor.dtype == torch.float64:
        return tensor.to(dtype).to(device, non_blocking=queued)
    return tensor.to(device, non_blocking=queued).to(dtype)


def per_asset(values: Tensor, assets: int, name: str) -> Tensor:
    """Values of shape (..., n), from that shape or from one number for all assets."""
    if values.ndim == 0 or values.shape[-1] == 1:
        return values.expand(*values.shape[:-1], assets)
    if values.shape[-1] != assets:
        raise InputError(
            f"{name} has shape {tuple(values.shape)}, but there are {assets} assets. "
            f"Its last dimension must be {assets}."
        )
    return values


def batch_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    if len(distinct := set(shapes.values())) <= 1:
        return tuple(*distinct)
    try:
        return np.broadcast_shapes(*shapes.values())
    except ValueError:
        listed = ", ".join(f"{name} {tuple(shape)}" for name, shape in shapes.items())
        raise InputError(
            f"The batch shapes do not broadcast: {listed}. Each must match the others or be 1."
        ) from None


def flattened(values: Tensor, batch: tuple[int, ...], trailing: int) -> Tensor:
    """Values with their batch dimensions made into one, of size 1 if all rows share them."""
    split = values.ndim - trailing
    inner = values.shape[split:]
    if math.prod(values.shape[:split]) == 1:
        return values.reshape(1, *inner).contiguous()
    return values.expand(*batch, *inner).reshape(math.prod(batch), *inner).contiguous()


def own_rows(shape: Sequence[int], batch: tuple[int, ...], like: Tensor) -> Tensor:
    """For each row of the flattened batch, its place in a term whose batch shape is `shape`."""
    places = torch.arange(math.prod(shape), device=like.device)
    return places.view(tuple(shape)).expand(batch).reshape(-1)


def select(values: Tensor, trailing: int, batch: tuple[int, ...], rows: Tensor) -> Tensor:
    """Some rows of `flattened(values)`, without copying the others."""
    split = values.ndim - trailing
    shape, inner = values.shape[:split], values.shape[split:]
    stacked = values.reshape(math.prod(shape), *inner)
    if len(stacked) == 1:
        return stacked
    return stacked.index_select(0, rows if shape == batch else own_rows(shape, batch, rows)[rows])


def joined(parts: Sequence[Tensor]) -> Tensor:
    """Parts (..., mᵢ) side by side, with their batch dimensions broadcast."""
    batch = np.broadcast_shapes(*(part.shape[:-1] for part in parts))
    return torch.cat([part.expand(*batch, part.shape[-1]) for part in parts], -1)


def times(matrix: Tensor, x: Tensor) -> Tensor:
    """The product (..., m) of (..., m, n) and (..., n). A matrix that rows share is not copied."""
    if math.prod(matrix.shape[:-2]) == 1 and matrix.ndim <= x.ndim + 1:
        return x @ matrix.reshape(matrix.shape[-2:]).mT
    if matrix.shape[:-2] == x.shape[:-1]:
        return (x[..., None, :] @ matrix.mT)[..., 0, :]
    return torch.einsum("...mn,...n->...m", matrix, x)


def dot(left: Tensor, right: Tensor) -> Tensor:
    """The inner product along the last axis, as a column (..., 1)."""
    return (left * right).sum(-1, keepdim=True)


def ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """top / bottom, or 0 where the bottom is not positive."""
    return torch.where(bottom > 0, top / bottom, 0.0)
