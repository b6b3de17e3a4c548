"""The sturdy solver behind the layer: Clarabel, finished and differentiated by Newton's method.

The cone program is  min cᵀx  subject to  Ax + s = b,  s in K. With v = y − s, and Π the
projection onto K's dual, y = Π(v) and the optimum is the root of

    F(x, v) = (AᵀΠ(v) + c,  Ax + Π(v) − v − b).

An interior point stops near that root. Newton's steps land on it, to rounding in each component.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import diffcp
import numpy as np
from cvxpy.reductions.solvers.conic_solvers.scs_conif import dims_to_solver_dict
from cvxpylayers.interfaces.base import SolverInterface
from scipy import linalg, sparse

CLARABEL_SETTINGS = {"tol_gap_abs": 1e-14, "tol_gap_rel": 1e-14, "tol_feas": 1e-14}
NEWTON_STEPS = 40
TOLERANCE = 1e-12
# Keeps the Jacobian invertible under redundant constraints and ties.
DAMPING = 1e-14


@dataclass(frozen=True)
class ConeProgram:
    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    cones: dict[str, Any]

    def linearised(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """y, F and F's Jacobian at the point (x, v)."""
        x, v = np.split(point, [len(self.c)])
        parts = [_projection(kind, v[block]) for kind, block in _blocks(self.cones)]
        y = np.concatenate([value for value, _ in parts])
        slope = linalg.block_diag(*(jacobian for _, jacobian in parts))
        residual = np.concatenate([self.a.T @ y + self.c, self.a @ x + (y - v) - self.b])
        jacobian = np.block(
            [[np.zeros((len(x), len(x))), self.a.T @ slope], [self.a, slope - np.eye(len(v))]]
        )
        return y, residual, jacobian

    def interior_point(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        matrix = sparse.csc_matrix(self.a)
        return diffcp.cone_program.solve_only(
            matrix, self.b, self.c, self.cones, solve_method="Clarabel", **CLARABEL_SETTINGS
        )

    def root(self, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The root (x, v) and its y. If Newton's method misses it: the start, and NaN."""
        point, last_move = start, np.inf
        for _ in range(NEWTON_STEPS):
            if not np.abs(point).max() < 1e100:
                break
            y, residual, jacobian = self.linearised(point)
            step = _solve(jacobian, residual, len(self.c))
            move = np.abs(step[: len(self.c)]).max()
            # A small residual is not enough where F is flat: go on until only rounding moves x.
            if np.abs(residual).max() <= TOLERANCE and not 1e-15 < move < 0.9 * last_move:
                return point, y
            point, last_move = point - step, move
        return start, np.full(len(self.b), np.nan)


class RefinedSolver(SolverInterface):
    """cvxpylayers hands over the entries of [−A | b], and takes back their gradients."""

    canon_solver = "DIFFCP"

    def setup(self, ctx: Any) -> None:
        self._rows, starts, self._shape = ctx.reduced_A.problem_data_index
        self._columns = np.repeat(np.arange(self._shape[1]), np.diff(starts))
        self._cones = dims_to_solver_dict(ctx.cone_dims)

    def solve_numpy(
        self, P: Any, q: np.ndarray, A: np.ndarray, dims: Any, solver_args: Any, needs_grad: bool
    ) -> tuple[np.ndarray, np.ndarray, Any]:
        entries = np.zeros(self._shape)
        entries[self._rows, self._columns] = A
        program = ConeProgram(-entries[:, :-1], entries[:, -1], q[:-1], self._cones)
        x, y, s = program.interior_point()
        # y − s would round the slacks away beside the large duals of a barely feasible cap.
        size = max(1, np.abs(y).max())
        program = replace(program, c=program.c / size)
        point, y = program.root(np.concatenate([x, y / size - s]))
        return point[: len(x)], y * size, (program, point, size) if needs_grad else None

    def derivative_numpy(
        self, dprimal: np.ndarray, ddual: np.ndarray, saved_state: Any
    ) -> tuple[None, np.ndarray, np.ndarray]:
        """The gradients in c and [−A | b] of a function of x. The duals carry none."""
        if not dprimal.any():
            return None, np.zeros(len(dprimal) + 1), np.zeros(len(self._rows))
        program, point, size = saved_state
        x = point[: len(dprimal)]
        y, _, jacobian = program.linearised(point)
        adjoint = _solve(jacobian.T, np.concatenate([dprimal, np.zeros_like(y)]), len(x))
        dual, primal = np.split(adjoint, [len(x)])
        entries = np.column_stack([np.outer(y, dual) + np.outer(primal, x), primal])
        return None, np.append(-dual / size, 0), entries[self._rows, self._columns]


def _solve(jacobian: np.ndarray, right: np.ndarray, primal_size: int) -> np.ndarray:
    signs = np.where(np.arange(len(right)) < primal_size, 1, -1)
    factors, pivots, _ = linalg.lapack.dgetrf(jacobian + np.diag(DAMPING * signs))
    solution = np.zeros_like(right)
    for _ in range(3):  # iterative refinement takes the damping's bias back out
        solution += linalg.lapack.dgetrs(factors, pivots, right - jacobian @ solution)[0]
    return solution


def _blocks(cones: dict[str, Any]) -> Iterator[tuple[str, slice]]:
    sizes = [("z", cones["z"]), ("l", cones["l"]), *(("q", size) for size in cones["q"])]
    sizes += [("s", side * (side + 1) // 2) for side in cones["s"]] + [("ep", 3)] * cones["ep"]
    start = 0
    for kind, size in sizes:
        yield kind, slice(start, start + size)
        start += size


def _projection(kind: str, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projection onto one cone's dual, and its Jacobian."""
    if kind == "z":
        return v, np.eye(len(v))
    if kind == "l":
        return np.maximum(v, 0), np.diag((v > 0).astype(float))
    if kind == "q":
        return _second_order_projection(v)
    # Only a user's constraint brings the other cones. diffcp gives their projections alone.
    cone = [(kind, [diffcp.cones.psd_dim(len(v))] if kind == "s" else 1)]
    step = 1e-6 * (np.abs(v).max() or 1)
    nearby = np.array(
        [
            diffcp.cones.pi(v + move, cone, dual=True)
            for move in np.kron([[1], [-1]], step * np.eye(len(v)))
        ]
    )
    return diffcp.cones.pi(v, cone, dual=True), (nearby[: len(v)] - nearby[len(v) :]) / (2 * step)


def _second_order_projection(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    height, length = v[0], np.linalg.norm(v[1:])
    if length <= height:
        return v, np.eye(len(v))
    if length <= -height:
        return np.zeros_like(v), np.zeros((len(v), len(v)))
    ray = np.append(1, v[1:] / length)
    share = (height + length) / (2 * length)
    jacobian = np.outer(ray, ray) / 2
    jacobian[1:, 1:] += share * (np.eye(len(v) - 1) - np.outer(ray[1:], ray[1:]))
    return share * length * ray, jacobian
