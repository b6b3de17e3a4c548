"""Where problems are solved, and in what precision."""

import copy
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from diffxi.solvers.backends import AUTO, Backend, choose_backend

M = TypeVar("M", bound=nn.Module)


@dataclass(frozen=True)
class Engine:
    backend: str = AUTO  # on CUDA, auto leaves small batches to the CPU
    cone_solver: str | None = None
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)
    dtype: torch.dtype = torch.float64

    @property
    def solver(self) -> Backend:
        """The backend that large batches go to."""
        return choose_backend(self.backend, self.device, self.cone_solver is not None)

    def tensor(self, values: Any) -> Tensor:
        """A copy of numbers or of a mask, on the device."""
        own = torch.from_numpy(np.array(values, order="C"))
        return (own if own.dtype == torch.bool else own.to(self.dtype)).to(self.device)

    def module(self, model: M) -> M:
        """A copy of a model, on the device. It is never in training mode, which would be random."""
        like = self.tensor(0.0)
        return copy.deepcopy(model).to(like.device, like.dtype).eval()
