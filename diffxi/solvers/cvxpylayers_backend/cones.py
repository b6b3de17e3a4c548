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
    settings: dict[str, Any] = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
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
            # Only a user's constraint brings these two, so they go row by row.
            pairs = map(_semidefinite_projection if kind == "s" else _exponential_projection, part)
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


def _semidefinite_projection(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    side = diffcp.cones.psd_dim(len(v))
    values, vectors = np.linalg.eigh(diffcp.cones.unvec_symm(v, side))
    kept = values.clip(min=0)
    # The divided differences of max(·, 0) between the eigenvalues.
    shares = np.add.outer(kept, kept) / np.add.outer(abs(values), abs(values)).clip(min=1e-300)

    def derivative(direction: np.ndarray) -> np.ndarray:
        turned = vectors.T @ diffcp.cones.unvec_symm(direction, side) @ vectors
        return diffcp.cones.vec_symm(vectors @ (shares * turned) @ vectors.T)

    projected = diffcp.cones.vec_symm((vectors * kept) @ vectors.T)
    return projected, np.array([derivative(direction) for direction in np.eye(len(v))])


def _exponential_projection(v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """v + p, where p = (r, s, t) is the point of the cone s·exp(r/s) ≤ t that is nearest to −v."""
    p = diffcp.cones.pi(-v, [("ep", 1)])
    if np.array_equal(p, -v):
        return np.zeros(3), np.zeros((3, 3))
    if not 50 * p[1] > abs(p[0]):  # on a flat face, s = 0 or t = 0, to within e⁻⁵⁰
        moves = np.array([p[0] < 0, p[0] < 0 < p[1], v[2] < 0])
        return v + p, np.diag(1.0 - moves)
    # diffcp's p is good to 1e-8. Newton's steps on p + v + m∇f = 0 and f = 0 finish it.
    multiplier = p[2] + v[2]
    for _ in range(3):
        ratio = p[0] / p[1]
        growth, turn = np.exp(ratio), np.array([1, -ratio, 0])
        normal = np.array([growth, growth * (1 - ratio), -1])
        curvature = np.eye(3) + multiplier * growth / p[1] * np.outer(turn, turn)
        inverse = np.linalg.inv(np.block([[curvature, normal[:, None]], [normal, 0]]))
        step = inverse @ np.append(p + v + multiplier * normal, p[1] * growth - p[2])
        p, multiplier = p - step[:3], multiplier - step[3]
    return v + p, np.eye(3) - inverse[:3, :3]
