"""Solving each row by ever tighter routes, until one answer passes the optimality check.

The gradients in μ̂, the cap, the benchmark and the holdings are cvxpylayers' own. Those in ξ, Σ and
the costs follow from them by the identities in `gradients.py`, since a square root has no
derivative at a zero ξᵢ or a singular Σ.
"""

import logging
import math
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from diffxi.constants import RISK, TURNOVER, Status
from diffxi.errors import SolverError
from diffxi.problem import optimality
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.statement import Adjoint, Answer, Problem
from diffxi.problem.terms import Constraints
from diffxi.solvers.cvxpylayers_backend import layers, program, scaling
from diffxi.solvers.cvxpylayers_backend.constraints import ConeConstraints, read_constraints
from diffxi.solvers.cvxpylayers_backend.costs import Parabola
from diffxi.solvers.cvxpylayers_backend.program import Form
from diffxi.solvers.cvxpylayers_backend.scaling import Scaled

logger = logging.getLogger(__name__)

TOLERANCE = 1e-7  # on `optimality.residual`
# SCS is slow on impact's cones, and diffcp's gradients are off unless it has come this near.
CONVERGED = 1e-9
# A route needs up to about this many bytes for each row and each pair of assets.
PAIR_BYTES, MEMORY_BUDGET = 1000, 2**29
# Past this scaled multiplier the cap is barely feasible, and diffcp's gradients blur.
STEEPEST_FOR_DIFFCP = 30.0
PARABOLAS = 8  # the most that are tried in impact's place


@dataclass(frozen=True)
class Attempt:
    """One call of a layer on some rows, with any graph from `scaled.leaves` to `y`."""

    rows: Tensor
    scaled: Scaled
    y: Tensor
    answer: Answer


class ConeSolver:
    def __init__(
        self, constraints: Constraints | None, cone_solver: str | None, keeps_graph: bool
    ) -> None:
        """`keeps_graph` spares a small batch from being solved again for its gradient."""
        self._constraints, self._keeps_graph = constraints, keeps_graph
        self._first_solver = layers.chosen_solver(cone_solver, constraints is not None)

    def solve(self, problem: Problem, start: Answer | None = None) -> Answer:
        answer, kept = Answer.unsolved(problem), []
        keeps = self._keeps_graph and problem.rows <= _rows_in_budget(problem)
        for attempt in self._attempts(problem, keeps):
            answer = answer.replaced(attempt.rows, attempt.answer)
            kept += [attempt] * keeps
        if keeps and bool(answer.solved.all()):
            problem.cache[ConeSolver] = kept
        return answer

    def adjoint(
        self, problem: Problem, answer: Answer, upstream: Tensor, wanted: Collection[str] = ()
    ) -> Adjoint:
        whole = Adjoint(torch.full_like(upstream, math.nan), torch.zeros_like(answer.multipliers))
        kept = (
            problem.cache.get(ConeSolver) if bool((answer.status <= Status.BINDING).all()) else None
        )
        attempts = kept or self._attempts(_as_solved(problem, answer), True)
        for attempt in attempts:
            if bool((is_solved := attempt.answer.solved).any()):
                found = _adjoint(attempt, upstream[attempt.rows])
                own = (each if each is None else each[is_solved] for each in found)
                whole = whole.replaced(attempt.rows[is_solved], type(found)._make(own))
        if bool((~whole.u.isfinite().all(-1) & upstream.isfinite().all(-1)).any()):
            raise SolverError(
                "The cone solver found no gradient for a row, whose optimum is probably not "
                "unique. Use a positive xi, and remove constraints that repeat others."
            )
        return whole

    def _attempts(self, problem: Problem, with_graph: bool) -> Iterator[Attempt]:
        """The first solver, then the tight one under three guesses at the optimum's penalty.

        Then parabolas stand in for any impact. Last comes diffcp, which needs no exact finish. That
        finish can miss where a limit is met and yet has no multiplier.
        """
        own = self._constraints and read_constraints(self._constraints, problem.assets)
        routes = [(self._first_solver, False), ("tight", False), ("tight", True), ("tight", None)]
        routes += [("parabola", None)] * PARABOLAS * ("impact" in problem.given)
        routes += [("diffcp", None)]
        if not (problem.mu_hat.any() or problem.xi_diagonal.any()):
            del routes[
                0
            ]  # the least risk or turnover decides what is feasible, so it must be exact
        for rows in torch.arange(problem.rows).split(_rows_in_budget(problem)):
            missed, tried, parabola = torch.zeros(()), set(), None
            for solver, evenly in routes:
                part = problem.select(rows)
                d = missed if evenly is None else scaling.spread_budget(part, evenly=evenly)
                parabola = Parabola.at(part, d, parabola) if solver == "parabola" else None
                scaled = Scaled(part, scaling.penalty(part, d), parabola)
                if (scale := (solver, *scaled.unit.flatten().tolist())) in tried and not parabola:
                    continue
                tried.add(scale)
                logger.debug("Solving %d rows with %s.", len(rows), solver)
                attempt = _attempt(rows, scaled, _form(scaled, own, solver), with_graph)
                yield attempt
                is_left = attempt.answer.status == Status.FAILED
                if not len(rows := rows[is_left]):
                    break
                # A missed row's weights still tell the last route how to scale it.
                missed = (attempt.answer.weights - part.benchmark)[is_left].nan_to_num(0, 0, 0)
                parabola = parabola and parabola.select(is_left)


def _rows_in_budget(problem: Problem) -> int:
    unknowns = problem.assets * (
        1
        + problem.has_knot_at_holdings
        + problem.has_knot_at_zero
        + 4 * ("impact" in problem.given)
    )
    return max(1, MEMORY_BUDGET // (PAIR_BYTES * (unknowns + 4) ** 2))


def _form(scaled: Scaled, own: ConeConstraints | None, solver: str) -> Form:
    problem, sigma = scaled.problem, scaled.problem.sigma
    power, solver = (None, "tight") if scaled.parabola else (problem.impact_power, solver)
    factors = None if isinstance(sigma, DenseOperator) else sigma.root.shape[-2]
    idle = {n for n in ("min_weight", "max_weight") if bool(getattr(problem, n).isinf().all())}
    exposures = problem.exposure_matrix.shape[-2]
    return Form(problem.assets, factors, exposures, problem.given - idle, power, own, solver)


def _attempt(rows: Tensor, scaled: Scaled, form: Form, with_graph: bool) -> Attempt:
    for leaf in scaled.leaves.values():
        leaf.requires_grad_(with_graph)
    with layers.LOCK, torch.set_grad_enabled(with_graph), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # an infeasible row overflows
        results = program.compiled(form)(scaled.parameters())
    found = {name: each.detach() for name, each in results.items()}
    may_stop_short = form.solver == "diffcp" and "impact" in form.given
    answer = scaled.answer(found, CONVERGED if may_stop_short else TOLERANCE)
    steepness = (answer.multipliers[:, RISK, None] * scaled.variance / scaled.unit)[:, 0]
    is_doubtful = (steepness > STEEPEST_FOR_DIFFCP) & (form.solver == "diffcp")
    if form.constraints and form.solver == "diffcp":
        # The other routes end at a root of the cone program's conditions, which include these.
        own = (each.numpy() for name, each in found.items() if name.startswith("own"))
        with layers.LOCK:
            points = zip(answer.weights.numpy(), *own, strict=True)
            breaches = [form.constraints.violation(list(point)) for point in points]
        is_doubtful |= steepness.new_tensor(breaches) > scaling.SNAP
    if scaled.parabola:
        is_doubtful |= ~scaled.parabola.is_settled(answer.weights - scaled.problem.holdings)
    answer.status.masked_fill_(is_doubtful, Status.FAILED)
    return Attempt(rows, scaled, results["y"], answer)


def _adjoint(attempt: Attempt, upstream: Tensor) -> Adjoint:
    scaled, answer = attempt.scaled, attempt.answer
    problem, pull = scaled.problem, upstream.where(answer.solved[:, None], 0.0)
    if "budget" in problem.given:  # which makes a constant idle
        pull = pull - pull.median(-1, keepdim=True).values
    # diffcp returns zero for a small gradient, so it is resized.
    size = (pull * scaled.shrink).abs().amax(-1, keepdim=True).clamp(min=1e-300)
    with layers.LOCK:
        found = torch.autograd.grad(
            attempt.y,
            list(scaled.leaves.values()),
            pull * scaled.shrink / size,
            retain_graph=True,
            materialize_grads=True,
        )
    in_mu_hat, in_radius, in_benchmark, in_holdings = (size * each for each in found)
    # Where the conditions give an exact zero, drop the solver's noise.
    at = optimality.forces(problem, answer.weights - problem.benchmark, answer.multipliers)
    w, radius = torch.zeros_like(answer.multipliers), scaled.leaves["radius"].detach()
    w[:, RISK] = (in_radius / (scaled.variance * radius))[:, 0] * (answer.multipliers[:, RISK] > 0)
    u = in_mu_hat * optimality.is_free(problem, at)
    return Adjoint(u, w, in_benchmark=in_benchmark + pull, in_holdings=in_holdings)


def _as_solved(problem: Problem, answer: Answer) -> Problem:
    """The problem with penalties for the limits that gave way, as `recovery` had it."""
    if bool((answer.status <= Status.BINDING).all()):
        return problem
    problem = problem.select(torch.arange(problem.rows))
    at_least_risk = (answer.status == Status.PINNED) | (answer.status == Status.CAP_RELAXED)
    gave_way, keeps_objective = answer.status > Status.BINDING, ~at_least_risk[:, None]
    if "full_xi" in problem.given:
        problem = problem.with_terms(full_xi=problem.full_xi * keeps_objective[:, None])
    problem = problem.with_terms(**problem.costs_times(keeps_objective))
    return problem.with_terms(
        max_variance=problem.max_variance.expand(problem.rows).masked_fill(at_least_risk, math.inf),
        risk_aversion=answer.multipliers[:, RISK].where(at_least_risk, problem.risk_aversion),
        max_turnover=problem.max_turnover.expand(problem.rows).masked_fill(gave_way, math.inf),
        mu_hat=problem.mu_hat * keeps_objective,
        xi=problem.xi * keeps_objective,
        cost=problem.cost + (answer.multipliers[:, TURNOVER] * gave_way)[:, None],
    )
