"""Batches of cone programs: their interior-point solvers, and the projections onto their cones.

minimise cᵀx   subject to  Ax + s = b,  s in K
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, Self

import diffcp
import numpy as np
from scipy import sparse

from diffxi.errors import InputError

Point = tuple[np.ndarray, np.ndarray, np.ndarray]  # x, the dual y, and s


@dataclass(frozen=True)
class ConePrograms:
    a: np.ndarray  # (B, m, k)
    b: np.ndarray  # (B, m)
    c: np.ndarray  # (B, k)
    cones: dict[str, Any]  # K, in the notation of SCS

    def __getitem__(self, index: np.ndarray) -> Self:
        return replace(self, a=self.a[index], b=self.b[index], c=self.c[index])


def solve_with_clarabel(programs: ConePrograms, tolerance: float) -> Point:
    settings = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
    k = programs.c.shape[1]
    settings |= {"solve_method": "Clarabel", "P": sparse.csc_matrix((k, k))}
    points = [
        diffcp.cone_program.solve_only(sparse.csc_matrix(a), b, c, programs.cones, **settings)
        for a, b, c in zip(programs.a, programs.b, programs.c, strict=True)
    ]
    x, y, s = map(np.array, zip(*points, strict=True))
    return x, y, s


def solve_with_moreau(programs: ConePrograms, tolerance: float) -> Point:
    import moreau

    (count, m, k), cones = programs.a.shape, programs.cones
    if cones["s"]:
        raise InputError(
            "diffxi passes no semidefinite constraint to Moreau. Leave cone_solver at its default."
        )
    used = programs.a.any(0)
    pattern = sparse.csr_matrix(used)
    accuracy = moreau.IPMSettings(tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
    solver = moreau.CompiledSolver(
        k,
        m,
        np.zeros(k + 1, int),
        np.zeros(0, int),
        pattern.indptr,
        pattern.indices,
        moreau.Cones(
            num_zero_cones=cones["z"],
            num_nonneg_cones=cones["l"],
            so_cone_dims=cones["q"],
            num_exp_cones=cones["ep"],
        ),
        moreau.Settings(solver="ipm", device="cpu", batch_size=count, ipm_settings=accuracy),
    )
    solver.setup(np.zeros((count, 0)), programs.a[:, used])
    solution = solver.solve(programs.c, programs.b)
    return solution.x, solution.z, solution.s


def dual_projection(cones: dict[str, Any], v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The projections (B, m) of points v onto K's dual, and their Jacobians (B, m, m)."""
    projected, slope = np.empty_like(v), np.zeros((*v.shape, v.shape[1]))
    linear = np.arange(cones["z"] + cones["l"])
    kept = (linear < cones["z"]) | (v[:, linear] > 0)
    projected[:, linear], slope[:, linear, linear] = v[:, linear] * kept, kept
    for kind, block in _curved_blocks(cones):
        part = v[:, block]
        if kind == "q":
            projected[:, block], slope[:, block, block] = _second_order_projection(part)
        else:
            pairs = [_differenced_projection(kind, row) for row in part]
            projected[:, block], slope[:, block, block] = zip(*pairs, strict=True)
    return projected, slope


def _curved_blocks(cones: dict[str, Any]) -> Iterator[tuple[str, slice]]:
    sizes = [("q", size) for size in cones["q"]]
    sizes += [("s", side * (side + 1) // 2) for side in cones["s"]] + [("ep", 3)] * cones["ep"]
    start = cones["z"] + cones["l"]
    for kind, size in sizes:
        yield kind, slice(start, start + size)
        start += size


def _second_order_projection(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    height, length = v[:, :1], np.linalg.norm(v[:, 1:], axis=1, keepdims=True)
    inside, beside = length <= height, length > np.abs(height)
    ray = np.hstack([beside, np.divide(v[:, 1:], length, np.zeros_like(v[:, 1:]), where=beside)])
    share = np.divide(height + length, 2 * length, np.zeros_like(length), where=beside)
    identity, outer = np.eye(v.shape[1]), ray[:, :, None] * ray[:, None, :]
    slope = outer / 2 + inside[:, :, None] * identity
    slope[:, 1:, 1:] += share[:, :, None] * (identity - outer)[:, 1:, 1:]
    return np.where(inside, v, share * length * ray), slope


def _differenced_projection(kind: str, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For the cones that only a user's constraint brings. diffcp gives their projections alone."""
    cone = [(kind, [diffcp.cones.psd_dim(len(v))] if kind == "s" else 1)]
    step = 1e-6 * (np.abs(v).max() or 1)
    ahead, behind = (
        np.array([diffcp.cones.pi(v + move, cone, dual=True) for move in size * np.eye(len(v))])
        for size in (step, -step)
    )
    return diffcp.cones.pi(v, cone, dual=True), (ahead - behind) / (2 * step)
