"""The user's own constraints: checked, recognised when they come again, and measured."""

import contextlib
import hashlib
import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

from diffxi.constants import FAR
from diffxi.errors import DiffxiError, InputError
from diffxi.problem.statement import Problem
from diffxi.problem.terms import Constraints

EXAMPLE = "constraints=lambda w: [w[0] + w[1] <= 0.3]"


@dataclass(frozen=True)
class ConeConstraints:
    """Two are equal when they compile to the same cone program."""

    digest: bytes
    weights: cp.Variable = field(compare=False)
    constraints: list[cp.Constraint] = field(compare=False)
    variables: list[cp.Variable] = field(compare=False)  # the weights, then the user's own

    def violation(self, values: list[np.ndarray]) -> float:
        """The worst breach at these values of `variables`, relative to the constraint's size."""
        if not all(np.isfinite(value).all() for value in values):
            return np.inf
        for variable, value in zip(self.variables, values, strict=True):
            variable.value = variable.project(value)
        with np.errstate(all="ignore"):
            breaches = [
                np.max(each.violation()) / max(1, *(np.abs(side.value).max() for side in each.args))
                for each in self.constraints
            ]
        return float(np.max(breaches, initial=0))


def conflict(constraints: Constraints, row: Problem) -> str | None:
    """A message, if no weights within one flat row's bounds and budget meet the constraints."""
    own = read_constraints(constraints, row.assets)
    x, lower, upper = own.weights, *(each[0].numpy() for each in (row.min_weight, row.max_weight))
    basics = [x >= lower.clip(-FAR), x <= upper.clip(max=FAR)]
    basics += [cp.sum(x) == float(row.budget)] if "budget" in row.given else []
    problem = cp.Problem(cp.Minimize(0), [*basics, *own.constraints])
    with warnings.catch_warnings(), contextlib.suppress(cp.SolverError):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        problem.solve(cp.CLARABEL)
    if problem.status not in (cp.INFEASIBLE, cp.INFEASIBLE_INACCURATE):
        return None
    return (
        f"No {'fully invested ' * (float(row.budget) == 1)}portfolio meets the constraints "
        "together with min_weight and max_weight. Loosen or remove one of them."
    )


def read_constraints(constraints: Constraints, assets: int) -> ConeConstraints:
    """What the function asks for now. It is called every time, since its answer may change."""
    weights = cp.Variable(assets, name="weights")
    # The objective marks the weights' columns in the compiled form.
    marker = cp.Minimize(np.arange(1, assets + 1) @ weights)
    problem = cp.Problem(marker, _convex_constraints(constraints, weights))
    if problem.is_mixed_integer():
        raise InputError(
            "The constraints use integer or boolean variables, which have no gradient. "
            "Use convex constraints on continuous variables."
        )
    if any(parameter.value is None for parameter in problem.parameters()):
        raise InputError("A cvxpy Parameter in the constraints has no value. Give it one.")
    problem, _ = cp.reductions.EvalParams().apply(problem)
    own = [variable for variable in problem.variables() if variable is not weights]
    return ConeConstraints(_digest(problem), weights, problem.constraints, [weights, *own])


def _convex_constraints(constraints: Constraints, weights: cp.Variable) -> list[cp.Constraint]:
    if not callable(constraints):
        raise InputError(f"constraints must be a function of the cvxpy weights, as in {EXAMPLE}.")
    try:
        given = constraints(weights)
        listed = [given] if isinstance(given, cp.Constraint) else list(given)
    except DiffxiError:
        raise
    except Exception as error:
        raise InputError(
            f"The constraints function failed on cvxpy weights of shape {weights.shape}: "
            f"{error}. It must return a list of cvxpy constraints, as in {EXAMPLE}."
        ) from error
    for index, constraint in enumerate(listed):
        if not isinstance(constraint, cp.Constraint):
            raise InputError(
                f"Constraint {index} is a {type(constraint).__name__}. The function must return "
                f"a list of cvxpy constraints, as in {EXAMPLE}."
            )
        if not constraint.is_dcp():
            raise InputError(
                f"Constraint {index} is not convex by cvxpy's rules: {str(constraint)[:200]}. "
                "Write it as convex <= concave, or as affine == affine."
            )
    return listed


def _digest(problem: cp.Problem) -> bytes:
    # The anchor gives even an empty list of constraints a cone program.
    anchor = cp.sum(problem.objective.variables()[0]) == 1
    try:
        anchored = cp.Problem(problem.objective, [anchor, *problem.constraints])
        data = anchored.get_problem_data(cp.DIFFCP)[0]
    except (cp.SolverError, ValueError) as error:
        raise InputError(
            f"cvxpy cannot compile the constraints: {error} Use finite numbers, and linear, "
            "second-order, exponential or semidefinite cones."
        ) from error
    matrix = data["A"].tocsc()
    if not (np.isfinite(matrix.data).all() and np.isfinite(data["b"]).all()):
        raise InputError("The constraints hold NaN or infinity. Use finite numbers only.")
    arrays = matrix.data, matrix.indices, matrix.indptr, data["b"], data["c"]
    layout = repr((matrix.shape, matrix.nnz, data["dims"])).encode()
    return hashlib.sha256(layout + b"".join(array.tobytes() for array in arrays)).digest()
