"""The scaled problem in cvxpy, compiled once for each form that it takes.

minimise  ‖root·y‖ − gainᵀy   subject to  ‖factor·y‖ ≤ radius,  shrinkᵀy = 1,  the bounds,
                                          and the user's constraints on shrink∘y
"""

import importlib.util
import threading
import warnings
from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache, partial
from typing import Any

import cvxpy as cp
from cvxpy.reductions.solvers.solving_chain import SolvingChain
from torch import Tensor

from diffxi.errors import DiffxiError, InputError
from diffxi.solvers.cvxpylayers_backend import cones
from diffxi.solvers.cvxpylayers_backend.constraints import ConeConstraints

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


class Risk(Enum):
    CAPPED = auto()  # ‖factor·y‖ ≤ radius
    PINNED = auto()  # factor·y = target: a cap at the least variance leaves no interior
    PENALISED = auto()  # ‖factor·y‖² joins the objective


@dataclass(frozen=True)
class Form:
    """All that a compiled layer depends on."""

    assets: int
    full_xi: bool
    risk: Risk
    has_upper: bool
    mandate: ConeConstraints | None
    solver: str  # "diffcp", or a key of INTERIOR_POINTS


class Program:
    """A `CvxpyLayer` that takes and returns tensors by name."""

    def __init__(self, form: Form) -> None:
        self.form = form
        self._parameters: dict[str, cp.Parameter] = {}
        self._results: dict[str, cp.Variable] = {}
        problem = self._problem()
        self._layer = layer_of(
            problem, list(self._parameters.values()), list(self._results.values()), form.solver
        )

    def __call__(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        arguments = [values[name] for name in self._parameters]
        results = run_layer(self._layer, arguments, self.form.solver)
        return dict(zip(self._results, results, strict=True))

    def _parameter(self, name: str, rank: int = 1) -> cp.Parameter:
        self._parameters[name] = cp.Parameter((self.form.assets,) * rank, name=name)
        return self._parameters[name]

    def _with_dual(self, name: str, constraint: cp.Constraint) -> cp.Constraint:
        self._results[name] = constraint.dual_variables[-1]
        return constraint

    def _problem(self) -> cp.Problem:
        form, parameter = self.form, self._parameter
        y, penalty = cp.Variable(form.assets), cp.Variable()
        self._results["y"] = y
        x = cp.multiply(parameter("shrink"), y)
        error = parameter("root", 2) @ y if form.full_xi else cp.multiply(parameter("root"), y)
        exposure = parameter("factor", 2) @ y
        objective = penalty - parameter("gain") @ y
        constraints = [
            self._with_dual("penalty_dual", cp.SOC(penalty, error)),
            self._with_dual("budget_dual", cp.sum(x) == 1),
            # The slope keeps each bound of unit size.
            cp.multiply(parameter("slope"), y) >= parameter("lower"),
        ]
        if form.has_upper:
            constraints.append(x <= parameter("upper"))
        if form.risk is Risk.CAPPED:
            constraints.append(
                self._with_dual("risk_dual", cp.SOC(parameter("radius", 0), exposure))
            )
        elif form.risk is Risk.PINNED:
            constraints.append(self._with_dual("risk_dual", exposure == parameter("target")))
        else:
            objective += cp.sum_squares(exposure)
        if form.mandate is not None:
            # The link's dual is the net force of the user's constraints, whatever they are.
            constraints.append(self._with_dual("mandate_dual", x == form.mandate.weights))
            constraints += form.mandate.constraints
            self._results |= {f"own{i}": v for i, v in enumerate(form.mandate.variables[1:])}
        return cp.Problem(cp.Minimize(objective), constraints)


_cached = lru_cache(maxsize=32)(Program)


def compiled(form: Form) -> Program:
    with LOCK:
        return _cached(form)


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
        return CvxpyLayer(problem, parameters, results, solver_args=SCS_SETTINGS)
    return CvxpyLayer(problem, parameters, results, solver=RefinedSolver(INTERIOR_POINTS[solver]))
