"""Solving each row by ever tighter routes, until one answer passes the optimality check."""

import logging
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from diffxi.errors import SolverError
from diffxi.solvers.cvxpylayers_backend import program
from diffxi.solvers.cvxpylayers_backend.constraints import ConeConstraints
from diffxi.solvers.cvxpylayers_backend.optimality import settled_weights
from diffxi.solvers.cvxpylayers_backend.program import Form, Risk
from diffxi.solvers.cvxpylayers_backend.scaling import ConeRows, Scaled, scaled, times

logger = logging.getLogger(__name__)

TOLERANCE = 1e-9
# Past this scaled multiplier the cap is barely feasible, and diffcp's gradients blur.
STEEPEST_PRICE = 30
DIFFERENTIATED = ("gain", "root", "radius")


@dataclass(frozen=True)
class Attempt:
    """One call of a layer, on the rows `index`, with the graph from `leaves` to `y`."""

    index: Tensor
    accepted: Tensor
    rows: Scaled
    leaves: dict[str, Tensor]
    y: Tensor


@dataclass
class Outcome:
    weights: Tensor  # (B, n)
    price: Tensor  # (B,), b·v: the cap's multiplier b times the cap
    solved: Tensor  # (B,)
    attempts: list[Attempt] = field(default_factory=list)


@dataclass(frozen=True)
class Router:
    lower: Tensor
    upper: Tensor
    mandate: ConeConstraints | None
    first_solver: str

    def solve(
        self, rows: ConeRows, *, with_graph: bool, pinned: Tensor | None = None, first_row: int = 0
    ) -> Outcome:
        """Solve every row or raise. `pinned` (B,) marks the caps at the least variance."""
        count = len(rows.mu)
        solved = torch.zeros(count, dtype=torch.bool)
        outcome = Outcome(rows.feasible.clone(), rows.mu.new_zeros(count), solved)
        if min(1 - self.lower.sum(), self.upper.sum() - 1) < 1e-13 or len(self.lower) == 1:
            return outcome  # the bounds leave one portfolio
        if rows.capped:
            # With tied estimates and no ξ every portfolio is optimal, and no solver can tell.
            solved |= ~rows.mu.any(-1) & ~rows.sqrt_xi.any(-1)
        pinned = torch.zeros_like(solved) if pinned is None else pinned
        if pinned.any():
            fixed = torch.zeros_like(rows.factor)
            fixed[pinned] = _fixed_directions(rows.factor[pinned])
            # Unless Σ is singular, the budget and these directions leave one portfolio.
            solved |= pinned & (fixed.abs().amax(-1) > 0).all(-1)
            self._climb(Risk.PINNED, replace(rows, factor=fixed), pinned, outcome, with_graph)
        self._climb(
            Risk.CAPPED if rows.capped else Risk.PENALISED, rows, ~pinned, outcome, with_graph
        )
        if not solved.all():
            raise SolverError(
                f"Row {first_row + int((~solved).nonzero()[0])} of the flattened batch missed the "
                "optimality tolerance on every route of the cvxpylayers backend. Narrow the range "
                "of xi, or loosen a risk cap or a constraint that leaves almost no room."
            )
        return outcome

    def _climb(
        self, risk: Risk, rows: ConeRows, wanted: Tensor, outcome: Outcome, with_graph: bool
    ) -> None:
        """The first solver, then the tight one under three guesses at the optimum's penalty."""

        def attempt(solver: str, among: Tensor, penalty: Tensor) -> None:
            index = (among & ~outcome.solved).nonzero()[:, 0]
            if len(index):
                logger.debug("Solving %d rows with %s.", len(index), solver)
                self._attempt(risk, solver, rows[index], penalty[index], index, outcome, with_graph)

        low = rows.least_penalty(self.lower)
        if risk is not Risk.PINNED and self.first_solver != "tight":
            attempt(self.first_solver, wanted, low)
        attempt("tight", wanted, low)
        attempt("tight", wanted, rows.penalty(rows.feasible))
        attempt("tight", wanted, rows.penalty(outcome.weights))

    def _attempt(
        self,
        risk: Risk,
        solver: str,
        rows: ConeRows,
        penalty: Tensor,
        index: Tensor,
        outcome: Outcome,
        with_graph: bool,
    ) -> None:
        has_upper = bool((self.upper < self.lower + 1 - self.lower.sum()).any())
        form = Form(len(self.lower), rows.root.ndim == 3, risk, has_upper, self.mandate, solver)
        compiled, small = program.compiled(form), scaled(rows, penalty)
        values = self._parameters(small, rows.feasible)
        leaves = {name: values[name].clone().requires_grad_(with_graph) for name in DIFFERENTIATED}
        with torch.set_grad_enabled(with_graph):
            results = compiled(values | leaves)
        found = {name: result.detach() for name, result in results.items()}
        bounds = self.lower, self.upper
        x, residual = settled_weights(compiled.form, small, found, bounds, values["target"])
        accepted = residual <= TOLERANCE
        if risk is Risk.CAPPED:
            price = found["risk_dual"].flatten(1).norm(dim=-1)
            binding = times(rows.factor, x).norm(dim=-1) > 1 - 1e-6
            outcome.price[index] = torch.where(binding, small.unit * price, 0)
            accepted &= (price <= STEEPEST_PRICE) | (solver != "diffcp")
        # A missed row's weights still tell the next route how to scale it.
        outcome.weights[index] = torch.where(x.isfinite(), x, rows.feasible)
        outcome.solved[index] = accepted
        if with_graph and accepted.any():
            outcome.attempts.append(Attempt(index, accepted, small, leaves, results["y"]))

    def _parameters(self, rows: Scaled, feasible: Tensor) -> dict[str, Tensor]:
        size = rows.shrink.maximum(self.lower.abs())
        return {
            "gain": rows.gain,
            "root": rows.root,
            "factor": rows.factor,
            "shrink": rows.shrink,
            "slope": rows.shrink / size,
            "lower": self.lower / size,
            "upper": self.upper.expand_as(size),
            "radius": torch.ones_like(rows.unit),
            "target": times(rows.factor, feasible / rows.shrink),
        }


def _fixed_directions(factor: Tensor) -> Tensor:
    """Orthonormal rows (B, n, n), padded with zeros, along which every calmest portfolio agrees."""
    size = factor.flatten(1).norm(dim=1).clamp(min=1e-300)[:, None, None]
    budget = torch.ones_like(factor[:, :1]) / factor.shape[-1] ** 0.5
    _, values, directions = torch.linalg.svd(torch.cat([factor / size, budget], 1), False)
    # A square root leaves √ε of rounding in Σ's null space.
    return directions * (values > 1e-7)[:, :, None]
