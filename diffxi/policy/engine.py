"""Where problems are solved, and in what precision."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffxi.solvers.backends import AUTO, Backend, choose_backend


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
        copy = torch.from_numpy(np.array(values, order="C"))
        return (copy if copy.dtype == torch.bool else copy.to(self.dtype)).to(self.device)
