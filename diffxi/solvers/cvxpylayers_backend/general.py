"""The general problem in cvxpy, scaled to unit size, compiled once for each form that it takes.

Its gradients in μ̂, the cap, the benchmark and the holdings are cvxpylayers' own. Those in ξ, Σ and
the costs follow from them by the identities in `gradients.py`, since a square root has no
derivative at a zero ξᵢ or a singular Σ.
"""

import math
import warnings
from dataclasses import dataclass, replace
from functools import lru_cache

import cvxpy as cp
import torch
from torch import Tensor

from diffxi.errors import SolverError
from diffxi.problem import checks, optimality
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.solution import Status
from diffxi.problem.statement import FAR, RISK, TURNOVER, Adjoint, Answer, Problem
from diffxi.problem.terms import Constraints
from diffxi.solvers.cvxpylayers_backend import program
from diffxi.solvers.cvxpylayers_backend.constraints import ConeConstraints, read_constraints

TOLERANCE = 1e-7  # on `optimality.residual`
SNAP = 1e-9  # a weight this near a knot is on it, and a price this small is zero
DIFFERENTIATED = ("gain", "radius", "benchmark", "holdings")


@dataclass(frozen=True)
class GeneralForm:
    """All that a compiled layer depends on."""

    assets: int
    factors: int | None  # None for a dense Σ
    exposures: int
    given: frozenset[str]
    mandate: ConeConstraints | None
    solver: str


class GeneralProgram:
    """A limit that is switched off on a row gets a zero matrix there, and a ceiling of 1."""

    def __init__(self, form: GeneralForm) -> None:
        self._form = form
        self._parameters: dict[str, cp.Parameter] = {}
        self._results: dict[str, cp.Variable] = {}
        problem = self._problem()
        parameters, results = list(self._parameters.values()), list(self._results.values())
        self._layer = program.layer_of(problem, parameters, results, form.solver)

    def __call__(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        arguments = [values[name] for name in self._parameters]
        results = program.run_layer(self._layer, arguments, self._form.solver)
        return dict(zip(self._results, results, strict=True))

    def _parameter(self, name: str, *shape: int) -> cp.Parameter:
        is_weight = name in ("cost", "risk_price")
        self._parameters[name] = cp.Parameter(shape, name=name, nonneg=is_weight)
        return self._parameters[name]

    def _priced(self, name: str, constraint: cp.Constraint) -> cp.Constraint:
        self._results[name] = constraint.dual_variables[-1]
        return constraint

    def _at_most(self, name: str, values: cp.Expression) -> cp.Constraint:
        is_on, ceiling = (self._parameter(f"{name}{part}", values.size) for part in ("_on", ""))
        return self._priced(name, cp.multiply(is_on, values) <= ceiling)

    def _problem(self) -> cp.Problem:
        form, parameter, n = self._form, self._parameter, self._form.assets
        x, d = cp.Variable(n), cp.Variable(n)
        self._results["d"] = d
        risks = parameter("root", n if form.factors is None else max(form.factors, 1), n) @ d
        if form.factors is not None:
            risks = cp.hstack([risks, cp.multiply(parameter("specific", n), d)])
        objective = cp.norm(cp.multiply(parameter("error", n), d)) - parameter("gain", n) @ d
        limits = [
            x == d + parameter("benchmark", n),
            self._at_most("lower", -x),
            self._at_most("upper", x),
        ]
        if "risk_price" in form.given:
            exposure = cp.Variable(risks.size)
            objective += parameter("risk_price") * cp.sum_squares(exposure) / 2
            limits.append(exposure == risks)
        limits.append(self._priced("risk", cp.SOC(parameter("radius"), risks)))
        if "budget" in form.given:
            limits.append(self._priced("budget", cp.sum(x) == parameter("budget")))
        if form.exposures:
            exposures = cp.Variable(form.exposures)
            limits.append(exposures == parameter("matrix", form.exposures, n) @ x)
            limits += [self._at_most("floor", -exposures), self._at_most("ceiling", exposures)]
        if form.given & {"cost", "max_turnover"}:
            traded = cp.Variable(n)
            objective += parameter("cost", n) @ traded
            limits.append(cp.abs(x - parameter("holdings", n)) <= traded)
            limits.append(self._at_most("turnover", cp.sum(traded, keepdims=True)))
        if "max_gross" in form.given:
            held = cp.Variable(n)
            limits += [cp.abs(x) <= held, self._at_most("gross", cp.sum(held, keepdims=True))]
        if form.mandate is not None:
            # The link's dual is the net force of the user's constraints, whatever they are.
            limits += [self._priced("force", x == form.mandate.weights), *form.mandate.constraints]
        return cp.Problem(cp.Minimize(objective), limits)


_compiled = lru_cache(maxsize=32)(GeneralProgram)


class _Row:
    """One row's parameters, and the way back from the layer's results to the caller's units."""

    def __init__(self, row: Problem) -> None:
        self.problem, sigma, cap = row, row.sigma, float(row.max_variance)
        wildest = float(sigma.variances.max()) or 1.0
        self.variance = min(cap, wildest) if cap > 0 else wildest
        d = row.benchmark.clamp(row.min_weight, row.max_weight) - row.benchmark
        d = d + (row.budget - (d + row.benchmark).sum()) / row.assets * ("budget" in row.given)
        penalty, priced = (row.xi * d * d).sum().sqrt(), row.risk_price * self.variance
        self.unit = float(optimality.typical_force(row) + penalty + priced)
        self.centre = float(optimality.centre(row))
        if isinstance(sigma, DenseOperator):
            root, specific = checks.square_root(sigma.matrix), 0 * sigma.variances
        else:
            root, specific = sigma.root, sigma.specific
        scale = self.variance**-0.5
        reach = 100 * math.sqrt(wildest * row.assets) * scale
        self.values = {
            "root": scale * (root[0] if root.shape[1] else row.mu_hat * 0),
            "specific": scale * specific[0].sqrt(),
            "error": row.xi[0].sqrt() / self.unit,
            "gain": (row.mu_hat[0] - self.centre) / self.unit,
            "cost": row.cost[0] / self.unit,
            "risk_price": priced[0] / self.unit,
            "radius": (scale * row.max_variance[0].clamp(min=0).sqrt()).nan_to_num(posinf=reach),
            "matrix": row.exposure_matrix[0],
            **{name: getattr(row, name)[0] for name in ("benchmark", "holdings", "budget")},
        }
        ceilings = {
            "lower": -row.min_weight[0],
            "upper": row.max_weight[0],
            "floor": -row.exposure_lower[0],
            "ceiling": row.exposure_upper[0],
            "turnover": row.max_turnover,
            "gross": row.max_gross,
        }
        for name, ceiling in ceilings.items():
            self.values[f"{name}_on"] = ceiling.isfinite().double()
            self.values[name] = ceiling.nan_to_num(posinf=1.0)

    def checked(self, found: dict[str, Tensor]) -> Answer:
        row, answer = self.problem, Answer.unsolved(self.problem)
        x = found["d"] + row.benchmark
        knots = [0 * x, row.benchmark, row.holdings, row.min_weight, row.max_weight]
        for knot in knots:
            x = torch.where((x - knot).abs() < SNAP, knot, x)
        x, none = x.clamp(row.min_weight, row.max_weight), x.new_zeros(1)
        exposures = found["ceiling"] - found["floor"] if "floor" in found else none[:0]
        risk = found["risk"].norm() / self.values["radius"]
        named = [
            found.get("budget", none),
            exposures,
            found.get("turnover", none),
            found.get("gross", none),
            risk,
        ]
        prices = torch.cat([each.flatten() for each in named])
        prices = self.unit * torch.where(prices.abs() < SNAP, 0.0, prices)[None]
        prices[:, 0] += self.centre
        prices[:, RISK] /= self.variance
        if "force" in found:
            row = replace(row, mu_hat=row.mu_hat - self.unit * found["force"])
        d, unit = x - row.benchmark, x.new_full((1, 1), self.unit)
        if (
            optimality.residual(row, d, prices, optimality.forces(row, d, prices), unit)
            <= TOLERANCE
        ):
            answer.status[0] = Status.BINDING if prices[0, RISK] > 0 else Status.SLACK
            answer.status[x.abs().amax(-1) > FAR] = Status.UNBOUNDED
        return answer._replace(weights=x, prices=prices, iterations=answer.iterations + 1)


class ConeBackend:
    """It solves a row at a time, and solves it again for its gradient."""

    def __init__(self, constraints: Constraints | None, cone_solver: str | None) -> None:
        self._constraints = constraints
        self._first_solver = program.chosen_solver(cone_solver, constraints is not None)

    def solve(self, problem: Problem, start: Answer | None = None) -> Answer:
        answers = [self._solved(row, {})[0] for row in self._rows(problem)]
        return Answer(*map(torch.cat, zip(*answers, strict=True)))

    def adjoint(self, problem: Problem, answer: Answer, upstream: Tensor) -> Adjoint:
        rows = zip(self._rows(_as_solved(problem, answer)), upstream, strict=True)
        parts = [self._differentiated(row, pull) for row, pull in rows]
        return Adjoint(*map(torch.stack, zip(*parts, strict=True)))

    def _rows(self, problem: Problem) -> list[tuple[_Row, GeneralForm]]:
        sigma, own = problem.sigma, self._constraints
        factors = None if isinstance(sigma, DenseOperator) else sigma.root.shape[-2]
        mandate = None if own is None else read_constraints(own, problem.assets)
        form = GeneralForm(
            problem.assets, factors, problem.limits - 4, problem.given, mandate, self._first_solver
        )
        return [(_Row(problem.select(index[None])), form) for index in torch.arange(problem.rows)]

    def _solved(
        self, stated: tuple[_Row, GeneralForm], leaves: dict[str, Tensor]
    ) -> tuple[Answer, Tensor]:
        """The answer by the first route that passes the check, and d with its graph."""
        row, form = stated
        for solver in (form.solver, "tight"):
            with program.LOCK, warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)  # an infeasible row overflows
                results = _compiled(replace(form, solver=solver))(row.values | leaves)
            answer = row.checked({name: each.detach() for name, each in results.items()})
            if answer.solved:
                break
        return answer, results["d"]

    def _differentiated(self, stated: tuple[_Row, GeneralForm], pull: Tensor) -> tuple[Tensor, ...]:
        row, size = stated[0], pull.abs().max().clamp(min=1e-300)
        with torch.enable_grad():
            leaves = {name: row.values[name].clone().requires_grad_() for name in DIFFERENTIATED}
            answer, d = self._solved(stated, leaves)
            # diffcp returns zero for a small gradient, so it is resized.
            with program.LOCK:
                found = torch.autograd.grad(
                    d + leaves["benchmark"],
                    list(leaves.values()),
                    pull / size,
                    materialize_grads=True,
                )
        in_gain, in_radius, in_benchmark, in_holdings = (size * each for each in found)
        if not answer.solved or (pull.isfinite().all() and not in_gain.isfinite().all()):
            raise SolverError(
                "The cone solver found no gradient for a row, whose optimum is probably not "
                "unique. Use a positive xi, and remove constraints that repeat others."
            )
        # Where the conditions give an exact zero, drop the solver's noise.
        problem, active = row.problem, answer.weights - row.problem.benchmark
        at = optimality.forces(problem, active, answer.prices)
        in_gain = in_gain * optimality.is_free(problem, at)[0]
        w = torch.zeros_like(answer.prices[0])
        w[RISK] = in_radius / (row.variance * row.values["radius"]) * (answer.prices[0, RISK] > 0)
        return in_gain / row.unit, w, in_benchmark, in_holdings


def _as_solved(problem: Problem, answer: Answer) -> Problem:
    """The problem with the limits that gave way replaced by their prices, as `recovery` had it."""
    if bool((answer.status <= Status.BINDING).all()):
        return problem
    problem = problem.select(torch.arange(problem.rows))
    at_least_risk = (answer.status == Status.PINNED) | (answer.status == Status.CAP_RELAXED)
    gave_way, keeps_objective = answer.status > Status.BINDING, ~at_least_risk[:, None]
    return problem.having(
        max_variance=problem.max_variance.expand(problem.rows).masked_fill(at_least_risk, math.inf),
        risk_price=answer.prices[:, RISK] * at_least_risk,
        max_turnover=problem.max_turnover.expand(problem.rows).masked_fill(gave_way, math.inf),
        mu_hat=problem.mu_hat * keeps_objective,
        xi=problem.xi * keeps_objective,
        cost=problem.cost * keeps_objective + (answer.prices[:, TURNOVER] * gave_way)[:, None],
    )
