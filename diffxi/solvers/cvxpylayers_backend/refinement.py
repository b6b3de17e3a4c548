"""An interior-point solver behind the layer, finished and differentiated by Newton's method.

With v = y − s, and Π the projection onto K's dual, y = Π(v) and the optimum of a cone program is
the root of

    F(x, v) = (AᵀΠ(v) + c,  Ax + Π(v) − v − b).

An interior point stops near that root. Newton's steps land on it, to rounding in each component.
Gradients taken at the interior point itself, as Moreau's own are, can be far off near a bound.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface
from scipy.linalg import lapack
from torch import Tensor

from diffxi.solvers.cvxpylayers_backend.cones import ConePrograms, Point, dual_projection

NEWTON_STEPS = 40
TOLERANCE = 1e-12
# Keeps the Jacobian invertible under redundant constraints and ties.
DAMPING = 1e-14


class RefinedSolver(SolverInterface):
    """cvxpylayers hands over c and the entries of [−A | b], and takes back their gradients."""

    canon_solver = "DIFFCP"

    def __init__(self, interior_point: Callable[[ConePrograms], Point]) -> None:
        self._interior_point = interior_point

    def setup(self, ctx: Any) -> None:
        self._rows, starts, self._shape = ctx.reduced_A.problem_data_index
        self._columns = np.repeat(np.arange(self._shape[1]), np.diff(starts))
        self._cones = dims_to_solver_dict(ctx.cone_dims)

    def solve_torch_batch(
        self, P: Any, q: Tensor, A: Tensor, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[Tensor, Tensor, Any]:
        """x and y of each program. y is NaN where Newton's method missed the root."""
        entries = np.zeros((len(A), *self._shape))
        entries[:, self._rows, self._columns] = A.detach().numpy()
        c = q.detach().numpy()[:, :-1]
        programs = ConePrograms(-entries[..., :-1], entries[..., -1], c, self._cones)
        x, y, s = self._interior_point(programs)
        # y − s would round the slacks away beside the large duals of a barely feasible cap.
        size = np.fmax(1, np.abs(y).max(1, keepdims=True))
        programs = replace(programs, c=c / size)
        point, y = _root(programs, np.hstack([x, y / size - s]))
        state = (programs, point, size) if needs_grad else None
        return torch.tensor(point[:, : c.shape[1]]), torch.tensor(y * size), state

    def derivative_torch_batch(
        self, dprimal: Tensor, ddual: Tensor, saved_state: Any
    ) -> tuple[None, Tensor, Tensor]:
        """The gradients in c and [−A | b] of a function of x. The duals carry none."""
        programs, point, size = saved_state
        count, k = dprimal.shape
        in_c, in_entries = np.zeros((count, k + 1)), np.zeros((count, len(self._rows)))
        asked = np.flatnonzero(dprimal.numpy().any(1))
        if len(asked):
            y, _, jacobian = _linearised(programs[asked], point[asked])
            right = np.hstack([dprimal.numpy()[asked], np.zeros_like(y)])
            dual, primal = np.split(_solve(jacobian.swapaxes(1, 2), right, k), [k], 1)
            dual = np.pad(dual, ((0, 0), (0, 1)))
            x = np.pad(point[asked, :k], ((0, 0), (0, 1)), constant_values=1)
            i, j = self._rows, self._columns
            in_c[asked] = -dual / size[asked]
            in_entries[asked] = y[:, i] * dual[:, j] + primal[:, i] * x[:, j]
        return None, torch.tensor(in_c), torch.tensor(in_entries)


def _root(programs: ConePrograms, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each root (x, v) and its y. Where Newton's method misses it: the start, and NaN."""
    roots, duals = start.copy(), np.full_like(programs.b, np.nan)
    k = programs.c.shape[1]
    # A user may write a constraint in large units, such as money.
    sizes = np.maximum(np.abs(programs.a).max(2), np.abs(programs.b))
    allowed = TOLERANCE * np.hstack([np.ones_like(programs.c), sizes.clip(min=1)])
    point, last_move = start.copy(), np.full(len(start), np.inf)
    live = np.arange(len(start))
    for _ in range(NEWTON_STEPS):
        live = live[np.abs(point[live]).max(1) < 1e100]
        if len(live) == 0:
            break
        y, residual, jacobian = _linearised(programs[live], point[live])
        step = _solve(jacobian, residual, k)
        move = np.abs(step[:, :k]).max(1)
        # A small residual is not enough where F is flat: go on until only rounding moves x.
        moving = (move > 1e-13) & (move < 0.9 * last_move[live])
        # Along a tie the next step may go anywhere, so every root that is passed is kept.
        is_root = (np.abs(residual) <= allowed[live]).all(1)
        roots[live[is_root]], duals[live[is_root]] = point[live[is_root]], y[is_root]
        point[live] -= step
        last_move[live], live = move, live[~is_root | moving]
    return roots, duals


def _linearised(programs: ConePrograms, point: np.ndarray) -> Point:
    """y, F and F's Jacobian at the points (x, v)."""
    a, k = programs.a, programs.c.shape[1]
    x, v = point[:, :k], point[:, k:]
    y, slope = dual_projection(programs.cones, v)
    dual = (y[:, None] @ a)[:, 0] + programs.c
    primal = (a @ x[..., None])[..., 0] + (y - v) - programs.b
    jacobian = np.zeros((*point.shape, point.shape[1]))
    jacobian[:, :k, k:], jacobian[:, k:, :k] = a.swapaxes(1, 2) @ slope, a
    np.subtract(slope, np.eye(v.shape[1]), out=jacobian[:, k:, k:])
    return y, np.hstack([dual, primal]), jacobian


def _solve(jacobians: np.ndarray, rights: np.ndarray, primal_size: int) -> np.ndarray:
    damping = np.diag(np.where(np.arange(rights.shape[1]) < primal_size, DAMPING, -DAMPING))
    solutions = np.zeros_like(rights)
    for jacobian, right, solution in zip(jacobians, rights, solutions, strict=True):
        factors, pivots, _ = lapack.dgetrf(jacobian + damping)
        for _ in range(3):  # iterative refinement takes the damping's bias back out
            solution += lapack.dgetrs(factors, pivots, right - jacobian @ solution)[0]
    return solutions
