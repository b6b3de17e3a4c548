"""One problem under many rows of bounds, and a guess at what each change of piece would gain."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from diffxi.constants import BUDGET, GROSS, RISK, TURNOVER, Status
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.statement import TERMS, Answer, Problem
from diffxi.solvers.backends import Solver
from diffxi.solvers.discrete.pieces import ROUNDING, Pieces

_LEAST_CURVATURE = 0.3  # of the estimates' spread over the typical weight, where nothing is curved


class Point(NamedTuple):
    """A choice of pieces, with its optimum."""

    choice: np.ndarray
    weights: np.ndarray
    multipliers: np.ndarray
    value: float


class Moves(NamedTuple):
    """For each piece of each asset, (P, n): where its weight would go, and what that would gain."""

    steps: np.ndarray
    gains: np.ndarray


class Row:
    """A flat problem of one row, in float64 on the CPU."""

    def __init__(self, problem: Problem, solver: Solver, pieces: Pieces) -> None:
        problem = problem.select(torch.tensor([0]))  # which gives every term a row
        self.problem, self.solver, self.pieces = problem, solver, pieces
        self.terms: dict[str, Any] = {k: getattr(problem, k)[0].numpy() for k in TERMS}
        sigma = problem.sigma
        self._variances = sigma.variances[0].numpy()
        if isinstance(sigma, DenseOperator):
            self._matrix, self._root = sigma.matrix[0].numpy(), None
        else:
            self._root, self._specific = sigma.root[0].numpy(), sigma.specific[0].numpy()

    def times_sigma(self, x: np.ndarray) -> np.ndarray:
        if self._root is None:
            return x @ self._matrix
        return x @ self._root.T @ self._root + self._specific * x

    def variance(self, weights: np.ndarray) -> np.ndarray:
        active = weights - self.terms["benchmark"]
        return (self.times_sigma(active) * active).sum(-1)

    def value(self, weights: np.ndarray) -> np.ndarray:
        """The objective (...) of weights (..., n)."""
        terms = self.terms
        value = weights @ terms["mu_hat"] - np.sqrt(
            (weights - terms["benchmark"]) ** 2 @ terms["xi"]
        )
        if terms["risk_aversion"]:
            value -= terms["risk_aversion"] / 2 * self.variance(weights)
        return value - self._paid(weights).sum(-1)

    def _paid(self, weights: np.ndarray, turnover: float = 0.0, gross: float = 0.0) -> np.ndarray:
        """Each asset's costs, with these prices on the two limits."""
        terms, given = self.terms, self.problem.given
        traded = abs(weights - terms["holdings"])
        paid = (terms["cost"] + turnover) * traded
        if "impact" in given:
            paid += terms["impact"] * traded**self.problem.impact_power
        if self.problem.has_knot_at_zero:
            paid += gross * abs(weights) + terms["borrow"] * (-weights).clip(0)
        return paid

    def solved(self, choices: np.ndarray, start: Point | None) -> list[Point | None]:
        """The optimum of each of some choices (C, n), or None where the solver finds none."""
        lower, upper = self.pieces.bounds(choices)
        found: list[Point | None] = [None] * len(choices)
        if not len(rows := np.flatnonzero(self._may_be_feasible(lower, upper))):
            return found
        ends = {"min_weight": lower[rows], "max_weight": upper[rows]}
        bounds: dict[str, Any] = {name: torch.from_numpy(x) for name, x in ends.items()}
        problem, guess = replace(self.problem, batch=(len(rows),), **bounds), None
        if start:
            guess = Answer.unsolved(problem, Status.SLACK)
            guess.weights.numpy()[:], guess.multipliers.numpy()[:] = (
                start.weights,
                start.multipliers,
            )
        weights, multipliers, status, *_ = (x.numpy() for x in self.solver.solve(problem, guess))
        is_solved = status < Status.FAILED
        weights = np.where(is_solved[:, None], weights.clip(*ends.values()), 0)
        for row, *point, is_found in zip(
            rows, weights, multipliers, self.value(weights).tolist(), is_solved, strict=True
        ):
            found[row] = Point(choices[row], *point) if is_found else None
        return found

    def _may_be_feasible(self, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """A quick test of each linear limit alone, since a solver is slowest where it fails."""
        terms, room = self.terms, self.problem.allowance
        lower, upper = lower.clip(-1e6), upper.clip(max=1e6)
        above, below = terms["exposure_matrix"].clip(0).T, terms["exposure_matrix"].clip(max=0).T
        is_fine = (lower @ above + upper @ below <= terms["exposure_upper"] + room).all(1)
        is_fine &= (upper @ above + lower @ below >= terms["exposure_lower"] - room).all(1)
        unspent = 0.0
        nearest = terms["holdings"].clip(lower, upper)
        if "budget" in self.problem.given:
            is_fine &= (lower.sum(1) <= terms["budget"] + room) & (
                upper.sum(1) >= terms["budget"] - room
            )
            unspent = abs(nearest.sum(1) - terms["budget"])
        turnover = abs(nearest - terms["holdings"]).sum(1) + unspent
        return is_fine & (turnover <= terms["max_turnover"] + room)

    def moves(self, point: Point) -> tuple[Moves, "Coupling"]:
        """Each gain is that of a quadratic model, in which the free assets make up the budget."""
        terms, pieces, x, prices = self.terms, self.pieces, point.weights, point.multipliers
        active, aversion = x - terms["benchmark"], terms["risk_aversion"] + prices[RISK]
        alpha = np.sqrt(terms["xi"] @ active**2)
        of_xi = terms["xi"] / alpha if alpha > 0 else 0 * x
        force = terms["mu_hat"] - of_xi * active - aversion * self.times_sigma(active)
        force -= prices[BUDGET] + prices[BUDGET + 1 : TURNOVER] @ terms["exposure_matrix"]
        typical = max(abs(x).max(), ROUNDING)
        least = _LEAST_CURVATURE * (abs(force).mean() or 1.0) / typical
        lower, upper = pieces.bounds(point.choice)
        stiffness = np.maximum(of_xi + aversion * self._variances, least)
        funding = ((lower < x) & (x < upper) & (x != terms["holdings"])) / stiffness
        funding = funding / (funding.sum() or 1) * ("budget" in self.problem.given)
        shared = aversion * self.times_sigma(funding)
        coupling = Coupling(self, aversion, shared, float(funding @ (shared + of_xi * funding)))
        own = of_xi + aversion * self._variances - 2 * shared + coupling.common
        curvature, spread = np.maximum(own, least), terms["cost"] + prices[TURNOVER]
        aims = (
            x + (force - spread) / curvature,
            x + (force + spread) / curvature,
            terms["holdings"],
            x,
        )
        tried = np.array(aims)[:, None].clip(pieces.lower, pieces.upper)
        steps, on_limits = tried - x, (prices[TURNOVER], prices[GROSS])
        gains = (force - curvature / 2 * steps) * steps
        gains += self._paid(x, *on_limits) - self._paid(tried, *on_limits)
        best = gains.argmax(0)[None]
        steps, gains = (np.take_along_axis(each, best, 0)[0] for each in (steps, gains))
        return Moves(steps, np.where(pieces.exists, gains, -np.inf)), coupling

    def covariances(self, assets: np.ndarray) -> np.ndarray:
        """Those of different assets. An asset's entry with itself means nothing."""
        if self._root is None:
            return self._matrix[np.ix_(assets, assets)]
        return self._root[:, assets].T @ self._root[:, assets]


class Coupling(NamedTuple):
    """The curvature between two assets' steps, each of which the same free assets pay for."""

    row: Row
    aversion: float
    shared: np.ndarray  # (n,): each asset's with the free ones
    common: float  # theirs with themselves

    def among(self, assets: np.ndarray) -> np.ndarray:
        own = self.shared[assets]
        return self.aversion * self.row.covariances(assets) - own - own[:, None] + self.common
