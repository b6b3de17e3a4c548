"""Rows brought to unit size. A cone solver's gradients are wrong on the problem as written.

Each row's objective is centred and divided by `unit`. Its active weights are d = shrink∘y, where
`shrink` is below one for the assets whose √ξ exceeds the unit, so even Theorem 3's ξ is solved.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from diffxi.constants import BUDGET, FAR, RISK, Route, Status
from diffxi.problem import checks, optimality
from diffxi.problem.costs import RATES
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.statement import Answer, Problem
from diffxi.problem.tensors import dot, ratio, times
from diffxi.solvers.cvxpylayers_backend.costs import Parabola

SNAP = 1e-9  # a y this near a knot is on it, and a multiplier this small is zero


def _times_xi(problem: Problem, d: Tensor) -> Tensor:
    return times(problem.full_xi, d) if "full_xi" in problem.given else problem.xi * d


def penalty(problem: Problem, d: Tensor) -> Tensor:
    """The size (B, 1) of a flat problem's curved terms, at these active weights."""
    variance = dot(d, problem.sigma.times(d))
    alpha = dot(_times_xi(problem, d), d).clamp(min=0).sqrt()
    size = alpha + problem.risk_aversion[:, None] * variance + optimality.impact_size(problem, d)
    return size.expand(problem.rows, 1)


def spread_budget(problem: Problem, *, evenly: bool) -> Tensor:
    """Active weights (1|B, n) from which to guess the optimum's penalty.

    They are the least that the bounds force, with the rest of the budget spread evenly, or else
    where Ξ charges least for it.
    """
    x = problem.benchmark.clamp(problem.min_weight, problem.max_weight)
    if "budget" in problem.given:
        xi = problem.xi_diagonal
        shares = torch.ones_like(xi) if evenly else 1 / xi.clamp(min=1e-300)
        x = x + (problem.budget[:, None] - x.sum(-1, True)) * (shares / shares.sum(-1, True))
    return x - problem.benchmark


class Scaled:
    """A flat problem's parameters, and the way back from the layer's results to its own units."""

    def __init__(self, problem: Problem, guess: Tensor, parabola: Parabola | None) -> None:
        """`guess` (B, 1) is one at each optimum's `penalty`."""
        self.problem, cap = problem, problem.max_variance[:, None]
        self.parabola = parabola
        riskiest = problem.sigma.variances.amax(-1, keepdim=True)
        riskiest = riskiest.where(riskiest > 0, 1.0)
        self.variance = cap.minimum(riskiest).where(cap > 0, riskiest)
        self.centre, self.unit = (
            optimality.centre(problem),
            optimality.typical_force(problem) + guess,
        )
        self.shrink = (self.unit / problem.xi_diagonal.sqrt()).clamp(max=1)
        reach = 100 * (riskiest * problem.assets / self.variance).sqrt()
        radius = (cap.clamp(min=0) / self.variance).sqrt().where(cap < math.inf, reach)
        # What the gradients are taken in.
        inputs = {"mu_hat": problem.mu_hat, "radius": radius}
        inputs |= {"benchmark": problem.benchmark, "holdings": problem.holdings}
        self.leaves = {name: each.expand(problem.rows, -1).clone() for name, each in inputs.items()}

    def parameters(self) -> dict[str, Tensor]:
        problem, shrink, unit, leaves = self.problem, self.shrink, self.unit, self.leaves
        benchmark, columns = leaves["benchmark"], (shrink / self.variance.sqrt())[:, None]
        if isinstance(sigma := problem.sigma, DenseOperator):
            values = {"root": checks.square_root(sigma.matrix) * columns}
        else:
            values = {"root": sigma.root * columns if sigma.root.shape[1] else 0 * columns}
            values["specific"] = sigma.specific.sqrt() * columns[:, 0]
        if "full_xi" in problem.given:
            symmetric = (problem.full_xi + problem.full_xi.mT) / 2
            values["error"] = checks.square_root(symmetric) * (shrink / unit)[:, None]
        else:
            values["error"] = problem.xi.sqrt() * shrink / unit
        values |= {
            "shrink": shrink,
            "gain": (leaves["mu_hat"] - self.centre) * shrink / unit,
            **{name: getattr(problem, name) / unit for name in RATES},
            "risk_aversion": problem.risk_aversion * (self.variance / unit)[:, 0],
            "radius": leaves["radius"][:, 0],
            "unspent": problem.budget - benchmark.sum(-1),
            "benchmark": benchmark,
            "held": leaves["holdings"] - benchmark,
            "matrix": problem.exposure_matrix * shrink[:, None],
        }
        values |= self.parabola.parameters(unit) if self.parabola else {}
        exposed = times(problem.exposure_matrix, benchmark)
        ceilings = {
            "min_weight": benchmark - problem.min_weight,
            "max_weight": problem.max_weight - benchmark,
            "floor": exposed - problem.exposure_lower,
            "ceiling": problem.exposure_upper - exposed,
            "turnover": problem.max_turnover[:, None],
            "gross": problem.max_gross[:, None],
        }
        for name, ceiling in ceilings.items():
            is_on = ceiling.isfinite()
            slope, ceiling = is_on.double(), ceiling.where(is_on, 1.0)
            if name in ("min_weight", "max_weight"):  # each bound is kept of unit size
                size = shrink.maximum(ceiling.detach().abs())
                slope, ceiling = slope * shrink / size, ceiling / size
            values[f"{name}_slope"], values[name] = slope, ceiling
        return {name: each.expand(problem.rows, *each.shape[1:]) for name, each in values.items()}

    def weights(self, y: Tensor) -> Tensor:
        return self.shrink * y + self.leaves["benchmark"]

    @torch.no_grad()
    def answer(self, found: dict[str, Tensor], tolerance: float) -> Answer:
        """FAILED where it misses the conditions, whatever status the cone solver reported."""
        problem, x = self.problem, self.weights(found["y"])
        knots = 0.0, problem.benchmark, problem.holdings, problem.min_weight, problem.max_weight
        for knot in (problem.budget[:, None], *knots):
            x = torch.where((x - knot).abs() < SNAP * self.shrink, knot, x)
        x, multipliers = x.clamp(problem.min_weight, problem.max_weight), self._multipliers(found)
        is_optimal = (
            self._residual(x - problem.benchmark, multipliers, found.get("force")) <= tolerance
        )
        status = torch.where(multipliers[:, RISK] > 0, int(Status.BINDING), int(Status.SLACK))
        status = status.masked_fill(x.abs().amax(-1) > FAR, Status.UNBOUNDED)
        status = status.masked_fill(~is_optimal[:, 0], Status.FAILED)
        route, iterations = torch.full_like(status, Route.CONE_SOLVER), torch.ones_like(status)
        return Answer(x, multipliers, status, route, iterations)

    def _multipliers(self, found: dict[str, Tensor]) -> Tensor:
        none = torch.zeros_like(self.unit)
        exposures = found["ceiling"] - found["floor"] if "floor" in found else none[:, :0]
        risk = found["risk"].flatten(1).norm(dim=1, keepdim=True) / self.leaves["radius"]
        turnover, gross = found.get("turnover", none), found.get("gross", none)
        multipliers = torch.cat(
            [found.get("budget", none).view_as(none), exposures, turnover, gross, risk], 1
        )
        multipliers = self.unit * multipliers.masked_fill(multipliers.abs() < SNAP, 0.0)
        multipliers[:, BUDGET, None] += self.centre
        multipliers[:, RISK, None] /= self.variance
        return multipliers

    def _residual(self, d: Tensor, multipliers: Tensor, force: Tensor | None) -> Tensor:
        """The conditions know nothing of the user's constraints or a full Ξ, so μ̂ takes those."""
        problem = self.problem
        # The optimum's own size, since a guess that was too large must not hide a miss.
        size, mu_hat = optimality.typical_force(problem) + penalty(problem, d), problem.mu_hat
        if force is not None:
            mu_hat = mu_hat - self.unit * force
        if "full_xi" in problem.given:
            pull = _times_xi(problem, d)
            mu_hat = mu_hat - ratio(pull, dot(pull, d).sqrt())
        problem = replace(problem, mu_hat=mu_hat)
        return optimality.residual(
            problem, d, multipliers, optimality.forces(problem, d, multipliers), size
        )
