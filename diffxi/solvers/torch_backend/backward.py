"""The adjoint system of the `Backend` protocol, solved on each row's free assets."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffxi.errors import SolverError
from diffxi.solvers.problem import Problem, Solution, Status
from diffxi.solvers.torch_backend import face
from diffxi.solvers.torch_backend.batching import Iterate, iterate
from diffxi.solvers.torch_backend.rows import Rows, dot, parts, ratio, scaled

MAX_RIDGES = 4


@dataclass(frozen=True)
class Adjoint(Iterate):
    """Its answer holds u in place of x, and w in place of b."""

    weights: Tensor  # (B, n)
    multiplier: Tensor  # (B, 1)
    status: Tensor  # (B, 1)
    upstream: Tensor  # (B, n)
    ridge: Tensor  # (B, 1)


def adjoint(problem: Problem, solution: Solution, upstream: Tensor) -> tuple[Tensor, Tensor]:
    """u (B, n) and w (B,) with Hu + wΣx + t1 = upstream, 1ᵀu = 0 and, if binding, xᵀΣu = 0."""
    u, w = torch.empty_like(upstream), torch.empty_like(solution.multiplier)
    for part in parts(problem):
        rows = scaled(problem, part)
        state = start(rows, solution, upstream, part)
        answer = iterate(step, rows, state, MAX_RIDGES)
        if not bool(answer.solved.all()):
            raise SolverError(
                f"Row {part.start + int(answer.solved.int().argmin())} of the flattened batch has "
                "no gradient that this precision can resolve. Use float64, or narrow the range "
                "of xi and sigma."
            )
        u[part] = torch.where(_is_immovable(rows, state, answer.x), 0.0, answer.x / rows.mu_unit)
        w[part] = (answer.b / rows.sigma_unit)[:, 0]
    return u, w


def _is_immovable(rows: Rows, state: Adjoint, u: Tensor) -> Tensor:
    """Rows whose u is exactly zero, though rounding or a finite stand-in for b says otherwise.

    The budget and a binding cap fix two free assets. A pinned row moves only where Σu = 0.
    """
    fixed = (state.status == Status.BINDING) & (state.free.sum(-1, keepdim=True) <= 2)
    held_back = 2 * state.multiplier * dot(u, rows.covariances(u)) > dot(u, state.upstream)
    return fixed | ((state.status == Status.PINNED) & held_back)


def start(rows: Rows, solution: Solution, upstream: Tensor, part: slice) -> Adjoint:
    x, b = solution.weights[part], solution.multiplier[part, None]
    return Adjoint(
        x=torch.zeros_like(x),
        b=torch.zeros_like(b),
        solved=torch.zeros_like(b, dtype=torch.bool),
        free=rows.inside(x),
        weights=x,
        multiplier=b * (rows.sigma_unit / rows.mu_unit),
        status=solution.status[part, None],
        upstream=upstream[part],
        ridge=face.first_ridge(rows),
    )


def step(rows: Rows, state: Adjoint, width: int) -> Adjoint:
    """u = P·upstream − wPy, with w = yᵀP·upstream / yᵀPy. Retried only if Cholesky fails."""
    x, b = state.weights, state.multiplier
    alpha, y = rows.penalty(x), rows.covariances(x)
    z, sides = rows.xi * x / alpha, [state.upstream, y]
    (pu, py), factored = face.solve_on_face(
        rows, state.free, width, sides, b=b, alpha=alpha, z=z, ridge=state.ridge
    )
    w = torch.where(state.status == Status.BINDING, ratio(dot(y, pu), dot(y, py)), 0.0)
    ridge = face.next_ridge(state.ridge, factored)
    return replace(state, x=pu - w * py, b=w, solved=factored, ridge=ridge)
