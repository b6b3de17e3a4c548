"""Where problems are solved, and in what precision."""

import copy
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from diffxi.solvers.backends import AUTO, CUDA, Backend, choose_backend
from diffxi.solvers.cuda_backend.offload import Offload, Team

M = TypeVar("M", bound=nn.Module)


@dataclass(frozen=True)
class Engine:
    backend: str = AUTO  # on CUDA, auto leaves small batches to the CPU
    cone_solver: str | None = None
    device: torch.device = torch.device("cpu")  # noqa: RUF009 (a device is immutable)
    dtype: torch.dtype = torch.float64
    gpu: torch.device | None = None  # to which large batches go, from tensors on the host
    team: Team | None = None  # with which they share their launches there

    @property
    def solver(self) -> Backend:
        """The backend that large batches go to."""
        return choose_backend(self.backend, self.gpu or self.device, self.cone_solver is not None)

    @property
    def layer_options(self) -> dict[str, Any]:
        """The keywords with which a `PreparedLayer` solves here."""
        if self.gpu and self.solver is CUDA:
            return {"offload": Offload(self.gpu, self.backend == CUDA.name, self.team)}
        return {"backend": self.backend, "cone_solver": self.cone_solver}

    def tensor(self, values: Any) -> Tensor:
        """A copy of numbers or of a mask, on the device."""
        own = torch.from_numpy(np.array(values, order="C"))
        return (own if own.dtype == torch.bool else own.to(self.dtype)).to(self.device)

    def module(self, model: M) -> M:
        """A copy of a model, on the device. It is never in training mode, which would be random."""
        like = self.tensor(0.0)
        return copy.deepcopy(model).to(like.device, like.dtype).eval()
