"""Making and calling a `CvxpyLayer`, with each of the cone solvers behind it."""

import importlib.util
import threading
import warnings
from functools import partial
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from torch import Tensor

from diffxi.errors import DiffxiError, InputError
from diffxi.solvers.cvxpylayers_backend import cones

# Layers and cvxpy's variables hold state between calls.
LOCK = threading.RLock()

SCS_SETTINGS = {
    "eps": 1e-11,
    "max_iters": 2500,
    "acceleration_lookback": 10,  # naming it stops diffcp from solving a slow row twice
    "raise_on_error": False,
}
CONE_SOLVERS = ("diffcp", "clarabel", "moreau")
INTERIOR_POINTS = {
    "clarabel": partial(cones.solve_with_clarabel, tolerance=1e-8),
    "moreau": partial(cones.solve_with_moreau, tolerance=1e-8),
    "tight": partial(cones.solve_with_clarabel, tolerance=1e-14),
}


def run_layer(layer: Any, arguments: list[Tensor], solver: str) -> tuple[Tensor, ...]:
    settings = {}
    if solver == "diffcp" and any(each.requires_grad for each in arguments):
        # The default, LSQR, stops too soon. diffcp refuses a mode if no gradient is needed.
        settings["mode"] = "dense"
    with LOCK, warnings.catch_warnings():
        # The warning names no row. Each row's own residual is checked afterwards.
        warnings.filterwarnings("ignore", "Solved/Inaccurate")
        return layer(*arguments, solver_args=settings)


def chosen_solver(asked: str | None, has_constraints: bool) -> str:
    if asked not in (None, *CONE_SOLVERS):
        raise InputError(f"Unknown cone solver {asked!r}. Choose one of {', '.join(CONE_SOLVERS)}.")
    # diffcp shares no code with diffxi's gradients, so it is the one to check other backends by.
    # No other backend takes constraints, so there the faster solver is worth more.
    solver = asked or ("clarabel" if has_constraints else "diffcp")
    require_installed(solver)
    return solver


def require_installed(solver: str) -> None:
    if not hasattr(SolvingChain, "compose_var_id_map"):
        raise DiffxiError(
            "The installed cvxpy is too old for cvxpylayers. Usually an old cvxpy-base, which "
            "skfolio installs, has overwritten it. Repair it with: "
            'pip install --force-reinstall --no-deps "cvxpy==1.9.3" "cvxpy-base==1.9.3"'
        )
    if solver == "moreau" and importlib.util.find_spec("moreau") is None:
        raise DiffxiError(
            'The cone solver Moreau is not installed. Run pip install "diffxi[moreau]", '
            "or leave cone_solver at its default."
        )


def layer_of(problem: cp.Problem, parameters: list, results: list, solver: str) -> Any:
    # Imported late, so that a broken cvxpy meets `require_installed` first.
    from cvxpylayers.torch import CvxpyLayer

    from diffxi.solvers.cvxpylayers_backend.refinement import RefinedSolver

    if solver == "diffcp":
        return CvxpyLayer(problem, parameters, results, solver=cp.DIFFCP, solver_args=SCS_SETTINGS)
    return CvxpyLayer(problem, parameters, results, solver=RefinedSolver(INTERIOR_POINTS[solver]))
