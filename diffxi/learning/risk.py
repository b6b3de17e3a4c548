"""A covariance with its cap and mandate, ready to turn estimates into portfolios."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from diffxi.solvers.solver import RobustSolver

# Weights solved at once when many ξ are tried on the same trials.
CELLS_AT_ONCE = 4_000_000


@dataclass(frozen=True)
class Risk:
    sigma: np.ndarray
    solver: RobustSolver
    cap: float
    cap_was_lifted: bool  # it was infeasible, and now allows only the minimum variance

    def tensor(self, values: np.ndarray) -> Tensor:
        return torch.tensor(values, dtype=self.solver.dtype).to(self.solver.device)

    def weights(self, estimates: Tensor, xi: Tensor) -> Tensor:
        """Weights (K, T, n) for estimates (T, n) under each ξ of (K, n)."""
        parts = xi.split(max(CELLS_AT_ONCE // estimates.numel(), 1))
        solved = [self.solver.weights(estimates, part[:, None], self.cap) for part in parts]
        return solved[0] if len(solved) == 1 else torch.cat(solved)
