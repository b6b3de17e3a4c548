"""The rows that the general method leaves: their limits conflict, or leave almost no room.

Such a limit is taken out and given a fixed penalty in the objective. That problem always has an
interior, and as the penalty rises its answer tends to the best portfolio that needs the least of
the limit. Everything here is a series of ordinary solves, on any backend.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from diffxi.constants import RISK, TURNOVER, Route, Status
from diffxi.problem import checks, optimality
from diffxi.problem.conflicts import conflict
from diffxi.problem.costs import RATES
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.statement import Answer, Problem
from diffxi.problem.tensors import dot, joined, times
from diffxi.problem.terms import TOTALS
from diffxi.solvers.backends import Solver

# Penalties, in sizes of the objective. Each solve starts from the one before.
RISK_PENALTIES = (1e3, 1e6, 1e9)
TURNOVER_PENALTIES = (1e1, 1e3, 1e5, 1e6)
TURNOVER_TOLERANCE = 1e-9
SEARCH_STEPS = 30
WIDEST = 8e-8  # that a limit is ever moved in float64, which is within a cone solver's tolerance


def variance_of(problem: Problem, weights: Tensor) -> Tensor:
    d = weights - problem.benchmark
    return dot(d, problem.sigma.times(d))[..., 0].clamp(min=0)


def turnover_of(problem: Problem, weights: Tensor) -> Tensor:
    return (weights - problem.holdings).abs().sum(-1)


def _without_objective(problem: Problem) -> Problem:
    return problem.without(*RATES, "risk_aversion", "full_xi").with_terms(mu_hat=0.0, xi=0.0)


def _solve_distinct(problem: Problem, solver: Solver) -> Answer:
    """For a flat problem whose rows may all be the same one."""
    rows = torch.arange(problem.rows, device=problem.mu_hat.device)
    if problem.rows > 1 and problem.rows_are_alike:
        return solver.solve(problem.select(rows[:1])).select(0 * rows)
    return solver.solve(problem)


def risk_alone(problem: Problem) -> Problem:
    """The problem whose objective is −dᵀΣd/2, and that has no cap."""
    return _without_objective(problem).with_terms(max_variance=math.inf, risk_aversion=1.0)


def trades_alone(problem: Problem) -> Problem:
    """The problem whose objective is minus the turnover, and that has no limit on it."""
    return _without_objective(problem).without("max_turnover").with_terms(cost=1.0)


def least_risk(problem: Problem, solver: Solver) -> Answer:
    """The portfolio of least variance under a flat problem's limits, whatever its cap."""
    return _solve_distinct(risk_alone(problem), solver)


def least_turnover(problem: Problem, solver: Solver) -> Answer:
    """The portfolio nearest to the holdings under a flat problem's other limits."""
    return _solve_distinct(trades_alone(problem), solver)


def _rows(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def recover(problem: Problem, solver: Solver, allowance: float, nearest: bool) -> Answer:
    """Each row of a flat problem: solved, relaxed if `nearest`, or with the status of its fault."""
    answer = _by_penalties(problem, solver, allowance, nearest)
    rows = _rows(~answer.solved)
    for width in widths(allowance):
        if not len(rows):
            break
        roomy = widened(problem.select(rows), width)
        found = solver.solve(roomy)
        if len(left := _rows(~found.solved)):
            found = found.replaced(
                left, _by_penalties(roomy.select(left), solver, allowance, nearest)
            )
        answer = answer.replaced(rows[found.solved], found.select(found.solved))
        rows = _rows(answer.status == Status.FAILED)
    return answer._replace(route=torch.full_like(answer.route, Route.RECOVERY))


def widths(allowance: float) -> list[float]:
    """A row that is still on an edge once widened gets the next."""
    return sorted({allowance, 4 * allowance, max(4 * allowance, WIDEST)})


def widened(problem: Problem, allowance: float) -> Problem:
    """The problem moved by rounding's width, off the edges that no tolerance can resolve.

    Those are limits that just conflict or that the holdings just miss, two kinks that nearly meet,
    and the ξ at which the benchmark and a bet are equally good.
    """
    holdings = problem.holdings
    for knot in (problem.min_weight, problem.max_weight, problem.benchmark):
        holdings = torch.where((holdings - knot).abs() < allowance, knot, holdings)
    room = allowance * problem.exposure_matrix.abs().amax(-1)
    held = holdings.sum(-1)
    return replace(
        problem,
        budget=held.where((held - problem.budget).abs() < allowance, problem.budget),
        max_variance=problem.max_variance * (1 + allowance),
        xi=problem.xi * (1 + 4 * allowance),
        holdings=holdings,
        exposure_lower=problem.exposure_lower - room,
        exposure_upper=problem.exposure_upper + room,
        **{name: getattr(problem, name) + allowance for name in TOTALS},
    )


def _by_penalties(problem: Problem, solver: Solver, allowance: float, nearest: bool) -> Answer:
    answer, has_room = at_least_risk(problem, solver, allowance, nearest)
    if len(rows := _rows(has_room)):
        answer = answer.replaced(
            rows, _within_cap(problem.select(rows), solver, allowance, nearest)
        )
    # Room that is within rounding may be too little for the solver. It then counts as none,
    # provided that only one portfolio has the least risk.
    if (
        len(rows := _rows(has_room & (answer.status == Status.FAILED)))
        and problem.sigma.is_definite()
    ):
        part = problem.select(rows)
        tight = part.with_terms(max_variance=part.max_variance * (1 - allowance))
        answer = answer.replaced(rows, at_least_risk(tight, solver, allowance, nearest)[0])
    return answer


def at_least_risk(
    problem: Problem, solver: Solver, allowance: float, nearest: bool
) -> tuple[Answer, Tensor]:
    """An answer for the rows whose cap is at or below the least variance, and which have room."""
    safest = least_risk(problem.without("max_turnover"), solver)
    answer = Answer.unsolved(problem)._replace(iterations=safest.iterations)
    for row in _rows(~safest.solved):
        if conflict(problem.select(row[None])):
            answer.status[row] = Status.INFEASIBLE

    least, cap = variance_of(problem, safest.weights), problem.max_variance
    d = safest.weights - problem.benchmark
    rounding = 4e-15 * dot(problem.sigma.variances.sqrt(), d.abs())[:, 0].square()
    rounding = rounding + 1e-20 * problem.sigma.variances.amax(-1)
    is_short = safest.solved & checks.is_below_least_variance(
        cap, least - rounding, problem.sigma.variances, allowance
    )
    is_pinned = safest.solved & ~is_short & (cap - least <= rounding)
    answer.status[is_short] = Status.INFEASIBLE
    if len(rows := _rows(is_pinned | (is_short & nearest))):
        found = _best_of_least_risk(problem.select(rows), solver, safest.select(rows))
        status = torch.where(
            is_short[rows],
            int(Status.CAP_RELAXED),
            _pinned_status(problem.select(rows), found, nearest),
        )
        answer = answer.replaced(
            rows, found._replace(status=status.where(found.solved, found.status))
        )
    return answer, safest.solved & ~is_short & ~is_pinned


def _objective_size(problem: Problem, weights: Tensor) -> Tensor:
    d = weights - problem.benchmark
    size = (optimality.typical_force(problem) + dot(problem.xi * d, d).sqrt())[:, 0]
    size = size + problem.risk_aversion * variance_of(problem, weights)
    fees = problem.costs.position_slope(problem.min_weight.sign())
    rates = optimality.impact_slope(problem, d).abs() + fees.abs()
    return size + rates.amax(-1)


def _penalising_risk(
    problem: Problem, solver: Solver, penalty: Tensor, start: Answer | None
) -> Answer:
    if start is not None:
        start = start._replace(multipliers=start.multipliers.clone())
        start.multipliers[:, RISK] = 0
    penalised = problem.with_terms(
        max_variance=math.inf, risk_aversion=problem.risk_aversion + penalty
    )
    answer = solver.solve(penalised, start)
    answer.multipliers[:, RISK] = penalty
    return answer._replace(iterations=answer.iterations + (start.iterations if start else 0))


def _best_of_least_risk(problem: Problem, solver: Solver, safest: Answer) -> Answer:
    """The best portfolio of least variance: `safest`, unless a singular Σ leaves a choice."""
    problem, best = problem.without("max_turnover"), None
    unit = _aversion_unit(problem, safest.weights)
    # At the last penalty the objective is lost in the tolerance, so safest's multipliers hold too.
    multipliers = safest.multipliers * (RISK_PENALTIES[-1] * unit)[:, None]
    multipliers[:, RISK] = RISK_PENALTIES[-1] * unit
    answer = safest._replace(
        multipliers=multipliers, iterations=torch.zeros_like(safest.iterations)
    )
    if problem.sigma.is_definite():
        return answer
    if isinstance(problem.sigma, DenseOperator) and bool((safest.route == Route.CONE_SOLVER).all()):
        # A cone solver's tolerance would lose the objective beside such penalties.
        best = solver.solve(_with_risks_fixed(problem, problem.sigma.matrix, safest.weights))
        return answer._replace(weights=best.weights.where(best.solved[:, None], safest.weights))
    for penalty in RISK_PENALTIES:
        best = _penalising_risk(problem, solver, penalty * unit, best)
    assert best is not None
    rows = _rows(best.solved & ((best.weights - safest.weights).abs().amax(-1) > 1e-6))
    return answer.replaced(rows, best.select(rows))._replace(iterations=best.iterations)


def _with_risks_fixed(problem: Problem, sigma: Tensor, weights: Tensor) -> Problem:
    """In place of the cap: the same exposure as these weights to every direction that has risk."""
    values, vectors = torch.linalg.eigh(sigma)
    risky = vectors.mT * (values > 1e-12 * values[:, -1:])[:, :, None]
    parts = problem.exposure_matrix, risky
    matrix = torch.cat([part.expand(max(map(len, parts)), -1, -1) for part in parts], 1)
    fixed = times(risky, weights)
    return problem.with_terms(
        max_variance=math.inf,
        exposure_matrix=matrix,
        exposure_lower=joined([problem.exposure_lower, fixed]),
        exposure_upper=joined([problem.exposure_upper, fixed]),
    )


def _aversion_unit(problem: Problem, weights: Tensor) -> Tensor:
    variances = problem.sigma.variances.mean(-1)
    return _objective_size(problem, weights) / torch.where(variances > 0, variances, 1.0)


def _pinned_status(problem: Problem, answer: Answer, nearest: bool) -> Tensor:
    trades_too_much = turnover_of(problem, answer.weights) > problem.max_turnover + 1e-7
    fault = Status.TURNOVER_RELAXED if nearest else Status.INFEASIBLE
    return torch.where(trades_too_much, int(fault), int(Status.PINNED))


def _within_cap(problem: Problem, solver: Solver, allowance: float, nearest: bool) -> Answer:
    """For rows whose cap can be met if turnover is free."""
    answer, is_left = (
        Answer.unsolved(problem),
        problem.mu_hat.new_ones(problem.rows, dtype=torch.bool),
    )
    if "max_turnover" in problem.given:
        nearest_portfolio = least_turnover(problem, solver)
        least = turnover_of(problem, nearest_portfolio.weights)
        is_short = nearest_portfolio.solved & (problem.max_turnover < least - allowance)
        is_left = ~nearest_portfolio.solved | (problem.max_turnover > least + allowance)
        answer.status[is_short] = Status.INFEASIBLE
        if len(rows := _rows(~is_left & (~is_short | nearest))):
            found = _at_least_turnover(
                problem.select(rows), solver, nearest_portfolio.weights[rows]
            )
            status = found.status.masked_fill(
                found.solved & is_short[rows], Status.TURNOVER_RELAXED
            )
            answer = answer.replaced(rows, found._replace(status=status))
    if len(rows := _rows(is_left)):
        answer = answer.replaced(rows, _by_search(problem.select(rows), solver))
    return answer


def _at_least_turnover(problem: Problem, solver: Solver, nearest_portfolio: Tensor) -> Answer:
    """The best portfolio among those that trade no more than `nearest_portfolio` does."""
    answer, rows = (
        Answer.unsolved(problem),
        torch.arange(problem.rows, device=nearest_portfolio.device),
    )
    unit, least = (
        _objective_size(problem, nearest_portfolio),
        turnover_of(problem, nearest_portfolio),
    )
    for penalty in TURNOVER_PENALTIES:
        part, charge = problem.select(rows).without("max_turnover"), penalty * unit[rows]
        found = solver.solve(part.with_terms(cost=part.cost + charge[:, None]))
        found.multipliers[:, TURNOVER] = charge
        # Where the cap curves the way, the excess only shrinks, as the penalty's inverse square.
        excess = turnover_of(part, found.weights) - least[rows]
        is_near = found.solved & (excess <= 100 * TURNOVER_TOLERANCE)
        answer = answer.replaced(rows[is_near], found.select(is_near))
        if not len(rows := rows[~found.solved | (excess > TURNOVER_TOLERANCE)]):
            break
    return answer


def _by_search(problem: Problem, solver: Solver) -> Answer:
    """Find the penalty on risk at which the cap is met. The variance falls as it rises."""
    safest = least_risk(problem, solver)
    least, penalty = variance_of(problem, safest.weights), _aversion_unit(problem, safest.weights)
    low, high = torch.zeros_like(penalty), torch.full_like(penalty, math.inf)
    answer, penalised = Answer.unsolved(problem), None
    for _ in range(SEARCH_STEPS):
        penalised = _penalising_risk(problem, solver, penalty, penalised)
        found = solver.solve(problem, penalised)
        rows = _rows(found.solved & ~answer.solved)
        answer = answer.replaced(rows, found._replace(iterations=penalised.iterations).select(rows))
        if bool((answer.solved | ~penalised.solved).all()):
            break
        # Near the least variance, √(variance − least) is inverse to the penalty.
        factor = (variance_of(problem, penalised.weights) - least) / (problem.max_variance - least)
        factor = factor.clamp(min=0).sqrt().nan_to_num(1.0)
        low, high = torch.where(factor > 1, penalty, low), torch.where(factor > 1, high, penalty)
        penalty = penalty * factor.clamp(1e-3, 1e3)
        penalty = torch.where(
            (penalty > low) & (penalty < high), penalty, (low * high).sqrt().nan_to_num(1.0)
        )
    return answer
