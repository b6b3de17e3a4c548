"""Both passes of a problem on two backends, and how far apart they are."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from diffxi.checking.cases import Keywords
from diffxi.constants import Route
from diffxi.layer import PreparedLayer, solve
from diffxi.problem import tensors
from diffxi.problem.tensors import CPU
from diffxi.solvers import backends
from diffxi.solvers.backends import Backend
from diffxi.solvers.compiled import KernelSolver


@dataclass(frozen=True)
class Entrant:
    backend: Backend
    device: torch.device = CPU

    @property
    def dtype(self) -> torch.dtype:
        return torch.float32 if self.device.type == "mps" else torch.float64

    def tensor(self, values: Tensor) -> Tensor:
        return tensors.moved(values, self.device, self.dtype)

    def __str__(self) -> str:
        return f"{self.backend} on {self.device}"


ON_THE_CPU = Entrant(backends.NUMBA)


class Passes(NamedTuple):
    weights: Tensor
    gradients: list[Tensor]
    fell_back: bool  # some row was not solved by the backend itself, on its device


class Distance(NamedTuple):
    weights: float
    gradients: float  # the worst, relative to its norm

    def is_within(self, most: "Distance") -> bool:
        return self.weights <= most.weights and self.gradients <= most.gradients


EXACT, OF_A_CONE_SOLVER, SINGLE = Distance(1e-9, 1e-7), Distance(1e-6, 1e-4), Distance(1e-3, 1e-1)


def both_passes(entrant: Entrant, terms: Keywords) -> Passes:
    """The gradients are those of a fixed linear function, in μ̂, ξ and any holdings and impact."""
    names = [name for name in ("mu_hat", "xi", "holdings", "impact") if name in terms]
    leaves = {name: entrant.tensor(terms[name]).detach().requires_grad_() for name in names}
    found = solve(**terms | leaves, backend=entrant.backend.name)
    slope = entrant.tensor(torch.arange(len(terms["xi"]), dtype=torch.float64).cos())
    gradients = torch.autograd.grad((found.weights @ slope).sum(), list(leaves.values()))
    is_own = entrant.backend.takes_cvxpy or entrant.dtype == torch.float32
    fell_back = not is_own and bool((found.route >= Route.RECOVERY).any())
    weights, *on_host = (each.detach().cpu().double() for each in (found.weights, *gradients))
    return Passes(weights, on_host, fell_back)


def distance(found: Passes, expected: Passes) -> Distance:
    """NaN if either has one, and infinite if `found` had to fall back."""
    pairs = zip(found.gradients, expected.gradients, strict=True)
    relative = torch.stack([(ours - theirs).norm() / theirs.norm() for ours, theirs in pairs])
    weights = (found.weights - expected.weights).abs().max()
    return Distance(torch.inf if found.fell_back else float(weights), float(relative.max()))


def walked(entrant: Entrant, desk: Keywords, offload: KernelSolver | None = None) -> Tensor | None:
    """Two runs over a desk's rows as dates, with the holdings carried inside the kernels."""
    mu_hat, holdings, xi = (entrant.tensor(desk[name]) for name in ("mu_hat", "holdings", "xi"))
    layer = PreparedLayer(**desk, backend=entrant.backend.name, offload=offload)
    xi = torch.stack([xi, 4 * xi])[:, None].expand(-1, *mu_hat.shape)
    found = layer.walk(5 * mu_hat.flip(0), mu_hat=mu_hat, xi=xi, holdings=holdings[:2, None])
    return None if found is None else found.weights.cpu()
