"""The problem in cvxpy, at unit size, compiled once for each form that it takes.

The unknown is y, with d = shrink∘y. `scaling.py` has folded `shrink` into each matrix.
"""

from dataclasses import dataclass
from functools import lru_cache

import cvxpy as cp
from torch import Tensor

from diffxi.problem.costs import RATES
from diffxi.problem.terms import NEEDS_HOLDINGS
from diffxi.solvers.cvxpylayers_backend import costs, layers
from diffxi.solvers.cvxpylayers_backend.constraints import ConeConstraints


@dataclass(frozen=True)
class Form:
    """All that a compiled layer depends on."""

    assets: int
    factors: int | None  # None for a dense Σ
    exposures: int
    given: frozenset[str]  # the terms that have an effect on some row
    impact_power: float | None  # None for a `costs.Parabola`
    constraints: ConeConstraints | None
    solver: str  # "diffcp", or a key of `layers.INTERIOR_POINTS`


class Program:
    """A `CvxpyLayer` that takes and returns tensors by name.

    A limit that is switched off on a row gets a zero slope there, and a ceiling of 1.
    """

    def __init__(self, form: Form) -> None:
        self.form = form
        self._parameters: dict[str, cp.Parameter] = {}
        self._results: dict[str, cp.Variable] = {}
        problem = self._problem()
        parameters, results = list(self._parameters.values()), list(self._results.values())
        self._layer = layers.layer_of(problem, parameters, results, form.solver)

    def __call__(self, values: dict[str, Tensor]) -> dict[str, Tensor]:
        arguments = [values[name] for name in self._parameters]
        results = layers.run_layer(self._layer, arguments, self.form.solver)
        return dict(zip(self._results, results, strict=True))

    def _parameter(self, name: str, *shape: int) -> cp.Parameter:
        is_weight = name in (*RATES, "risk_aversion")
        self._parameters[name] = cp.Parameter(shape, name=name, nonneg=is_weight)
        return self._parameters[name]

    def _with_multiplier(self, name: str, constraint: cp.Constraint) -> cp.Constraint:
        self._results[name] = constraint.dual_variables[-1]
        return constraint

    def _at_most(self, name: str, values: cp.Expression) -> cp.Constraint:
        slope, ceiling = (self._parameter(name + part, values.size) for part in ("_slope", ""))
        return self._with_multiplier(name, cp.multiply(slope, values) <= ceiling)

    def _problem(self) -> cp.Problem:
        form, parameter, n = self.form, self._parameter, self.form.assets
        self._results["y"] = y = cp.Variable(n)
        d = cp.multiply(parameter("shrink", n), y)
        risks = parameter("root", n if form.factors is None else max(form.factors, 1), n) @ y
        if form.factors is not None:
            risks = cp.hstack([risks, cp.multiply(parameter("specific", n), y)])
        if "full_xi" in form.given:
            errors = parameter("error", n, n) @ y
        else:
            errors = cp.multiply(parameter("error", n), y)
        objective = cp.norm(errors) - parameter("gain", n) @ y
        limits = [self._at_most("min_weight", -y)] if "min_weight" in form.given else []
        if "max_weight" in form.given:
            limits.append(self._at_most("max_weight", y))
        if "risk_aversion" in form.given:
            exposure = cp.Variable(risks.size)
            objective += parameter("risk_aversion") * cp.sum_squares(exposure) / 2
            limits.append(exposure == risks)
        limits.append(self._with_multiplier("risk", cp.SOC(parameter("radius"), risks)))
        if "budget" in form.given:
            limits.append(self._with_multiplier("budget", cp.sum(d) == parameter("unspent")))
        if form.exposures:
            exposures = cp.Variable(form.exposures)
            limits.append(exposures == parameter("matrix", form.exposures, n) @ y)
            limits += [self._at_most("floor", -exposures), self._at_most("ceiling", exposures)]
        x, trades, traded = d + parameter("benchmark", n), d - parameter("held", n), cp.Variable(n)
        if form.given & NEEDS_HOLDINGS:
            limits.append(cp.abs(trades) <= traded)
            limits.append(self._at_most("turnover", cp.sum(traded, keepdims=True)))
        paid, of_costs = costs.stated(form.given, form.impact_power, parameter, x, trades, traded)
        objective, limits = objective + paid, limits + of_costs
        if "max_gross" in form.given:
            sizes = cp.Variable(n)
            limits += [cp.abs(x) <= sizes, self._at_most("gross", cp.sum(sizes, keepdims=True))]
        if own := form.constraints:
            # The link's dual is the net force of the user's constraints, whatever they are.
            limits += [self._with_multiplier("force", x == own.weights), *own.constraints]
            self._results |= {f"own{k}": each for k, each in enumerate(own.variables[1:])}
        problem = cp.Problem(cp.Minimize(objective), limits)
        used = {each.name() for each in problem.parameters()}
        self._parameters = {name: each for name, each in self._parameters.items() if name in used}
        return problem


compiled = lru_cache(maxsize=32)(Program)
