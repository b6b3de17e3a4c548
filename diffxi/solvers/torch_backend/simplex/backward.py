"""The adjoint system of `gradients.py`, solved on each row's free assets."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from diffxi.errors import SolverError
from diffxi.problem.solution import Route
from diffxi.problem.statement import RISK, Adjoint, Answer
from diffxi.problem.tensors import dot, ratio
from diffxi.solvers.simplex import SimplexProblem
from diffxi.solvers.torch_backend.batching import Iterate, iterate
from diffxi.solvers.torch_backend.simplex import face
from diffxi.solvers.torch_backend.simplex.rows import ScaledRows, parts, scaled

MAX_RIDGES = 4


@dataclass(frozen=True)
class AdjointState(Iterate):
    u: Tensor  # (B, n)
    w: Tensor  # (B, 1)
    free: Tensor  # (B, n)
    x: Tensor  # (B, n)
    b: Tensor  # (B, 1)
    upstream: Tensor  # (B, n)
    ridge: Tensor  # (B, 1)

    def widths(self) -> Tensor:
        return self.free.sum(-1, keepdim=True)


def adjoint(problem: SimplexProblem, answer: Answer, upstream: Tensor) -> Adjoint:
    """For the rows that `solve` finished. The others get zeros."""
    u, w = torch.empty_like(upstream), torch.zeros_like(answer.prices)
    for part in parts(problem):
        rows = scaled(problem, part)
        found = iterate(step, rows, start(rows, answer, upstream, part), MAX_RIDGES)
        if not bool(found.done.all()):
            raise SolverError(
                f"Row {part.start + int(found.done.int().argmin())} of the flattened batch has "
                "no gradient that this precision can resolve. Use float64, or narrow the range "
                "of xi and sigma."
            )
        # The budget and a binding cap fix two free assets, whatever rounding says.
        is_fixed = (found.b > 0) & (found.widths() <= 2)
        u[part] = torch.where(is_fixed, 0.0, found.u / rows.mu_unit)
        w[part, RISK] = (found.w / rows.sigma_unit)[:, 0]
    return Adjoint(u, w)


def start(rows: ScaledRows, answer: Answer, upstream: Tensor, part: slice) -> AdjointState:
    x, b = answer.weights[part], answer.prices[part, RISK, None]
    return AdjointState(
        done=answer.route[part, None] != Route.SIMPLEX,
        steps=torch.zeros_like(b, dtype=torch.int64),
        u=torch.zeros_like(x),
        w=torch.zeros_like(b),
        free=rows.inside(x),
        x=x,
        b=b * (rows.sigma_unit / rows.mu_unit),
        upstream=upstream[part],
        ridge=face.first_ridge(rows),
    )


def step(rows: ScaledRows, state: AdjointState, width: int) -> AdjointState:
    """u = P·upstream − wPy, with w = yᵀP·upstream / yᵀPy. Retried only if Cholesky fails."""
    alpha, y = rows.penalty(state.x), rows.covariances(state.x)
    z, sides = rows.xi * state.x / alpha, [state.upstream, y]
    (pu, py), factored = face.solve_on_face(
        rows, state.free, width, sides, b=state.b, alpha=alpha, z=z, ridge=state.ridge
    )
    w = torch.where(state.b > 0, ratio(dot(y, pu), dot(y, py)), 0.0)
    ridge = face.next_ridge(state.ridge, factored)
    return replace(state, u=pu - w * py, w=w, done=factored, ridge=ridge)
