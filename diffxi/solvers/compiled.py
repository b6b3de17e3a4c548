"""Handing a problem's tensors to the kernels. A subclass launches them, on the CPU or on CUDA."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor

from diffxi.constants import Status
from diffxi.problem.covariance import DenseOperator
from diffxi.problem.statement import Adjoint, Answer, Problem
from diffxi.problem.terms import RANKS
from diffxi.solvers.compiler.builds import BACKWARD, FORWARD, SIMPLEX
from diffxi.solvers.kernels import workspace
from diffxi.solvers.kernels.arguments import (
    DENSE,
    OWN_LIMITS,
    AdjointAddresses,
    AnswerAddresses,
    Shape,
    Table,
    Tables,
    WalkAddresses,
)
from diffxi.solvers.kernels.simplex import block
from diffxi.solvers.kernels.simplex.batch import Layout
from diffxi.solvers.simplex import SimplexProblem

# What a job that needs a unit soon needs too, and so is compiled beside it on another core.
BESIDE = {FORWARD: [BACKWARD], BACKWARD: [], SIMPLEX: [FORWARD]}
_SHAPE = struct.Struct("".join("d" if t is float else "q" for t in Shape.__annotations__.values()))
_TABLE_RANKS = [(name, RANKS.get(name, 1)) for name in Tables._fields]
_INDEPENDENT = WalkAddresses(dates=1, returns=0, reached=0)


class Entry(NamedTuple):
    unit: str
    name: str


SOLVE, ADJOINT = Entry(FORWARD, "solve_rows"), Entry(BACKWARD, "adjoint_rows")
WITHOUT_CAP, ON_CAP = Entry(SIMPLEX, "solve_without_cap"), Entry(SIMPLEX, "solve_on_cap")
SIMPLEX_ADJOINT = Entry(SIMPLEX, "adjoint_rows")


class _Packed(NamedTuple):
    """A problem as the general method takes it."""

    words: bytes
    tensors: list[Tensor]  # which must outlive every launch on those words
    memory_bytes: int


def words(*values: int) -> bytes:
    return struct.pack(f"{len(values)}q", *values)


class KernelSolver(ABC):
    width: int  # of Lanes
    most_simplex_assets: float  # beyond which the paper's problem goes to the general method

    @abstractmethod
    def load(self, unit: str, device: torch.device) -> None:
        """Have a unit ready, and compile it if the cache lacks it."""

    @abstractmethod
    def workers(self, entry: Entry, weights: int, memory_bytes: int, device: torch.device) -> int:
        """The most that are worth starting for a batch of so many weights."""

    @abstractmethod
    def launch(
        self, entry: Entry, arguments: bytes, workers: int, memory_bytes: int, device: torch.device
    ) -> None:
        """Run an entry point on so many workers, each with memory of its own."""

    def solve(self, problem: Problem, start: Answer | None = None) -> Answer:
        """Solve every row, and check its terms and its optimality residual."""
        answer = Answer.unsolved(problem) if start is None else Answer(*map(Tensor.clone, start))
        self._run(SOLVE, problem, problem.rows, *_addresses(answer, problem.mu_hat), *_INDEPENDENT)
        return answer

    def walk(self, problem: Problem, answer: Answer, returns: Tensor, reached: Tensor) -> None:
        """Solve K runs of R dates into `answer`, each from its date in `reached` (K,).

        Each date's holdings, (K, R, n), are overwritten with the weights before it, drifted over
        `returns` (R, n). A run stops at a row that is not solved, and `reached` says where.
        """
        like = problem.mu_hat
        assert problem.holdings.shape[:-1] == problem.batch
        _address(problem.holdings, like)
        walk = WalkAddresses(problem.batch[1], _address(returns, like), _address(reached, like))
        self._run(SOLVE, problem, len(reached), *_addresses(answer, like), *walk)

    def adjoint(
        self, problem: Problem, answer: Answer, upstream: Tensor, wanted: Collection[str] = ()
    ) -> Adjoint:
        in_anchors = "benchmark" in wanted or "holdings" in wanted
        extras = (
            torch.empty_like(upstream) if each else None
            for each in ("xi" in wanted, *[in_anchors] * 2)
        )
        found = Adjoint(torch.empty_like(upstream), torch.empty_like(answer.prices), *extras)
        given = *_addresses(answer, upstream), _address(upstream, problem.mu_hat)
        self._run(ADJOINT, problem, problem.rows, *given, *_adjoint_addresses(found))
        return found

    def _run(self, entry: Entry, problem: Problem, tasks: int, *others: int) -> None:
        if self not in problem.cache:
            problem.cache[self] = self._packed(problem)
        packed, device = problem.cache[self], problem.mu_hat.device
        most = self.workers(entry, problem.rows * problem.assets, packed.memory_bytes, device)
        arguments = packed.words + words(*others)
        self.launch(entry, arguments, min(tasks, most), packed.memory_bytes, device)

    def _packed(self, problem: Problem) -> _Packed:
        sigma, like = problem.sigma, problem.mu_hat
        if isinstance(sigma, DenseOperator):
            factors, matrix, specific = DENSE, sigma.matrix, sigma.variances
        else:
            factors, matrix, specific = sigma.root.shape[-2], sigma.root, sigma.specific
        terms = vars(problem) | {
            "sigma": matrix,
            "specific": specific,
            "variances": sigma.variances,
        }
        shape = Shape(
            rows=problem.rows,
            assets=problem.assets,
            factors=factors,
            exposures=problem.limits - OWN_LIMITS,
            has_budget="budget" in problem.given,
            charges_trades=problem.charges_trades,
            limits_gross="max_gross" in problem.given,
            allowance=problem.allowance,
            width=self.width,
        )
        tensors, tables = [], []
        for name, rank in _TABLE_RANKS:
            values, entries, repeats = terms[name], 1, 1
            if values.ndim > rank:
                values, entries, repeats = _by_row(values, rank, problem.batch)
            tensors.append(values := values.contiguous())
            tables += Table(_address(values, like), entries, repeats)
        return _Packed(_SHAPE.pack(*shape) + words(*tables), tensors, workspace.memory_bytes(shape))

    def solve_simplex(self, problem: SimplexProblem) -> Answer:
        """A row is FAILED if the kernels leave it, and INFEASIBLE if its cap leaves no room."""
        mu, rows, risk = problem.mu, len(problem.mu), problem.risk
        counts = mu.new_zeros((3, rows), dtype=torch.int64).unbind()
        answer = Answer(torch.empty_like(mu), mu.new_zeros(rows, OWN_LIMITS), *counts)
        self._run_simplex(WITHOUT_CAP, problem, answer)
        # With many assets the least variance is costly, so it is found only if a row needs it.
        if risk.knows_min_variance or bool((answer.status == Status.BINDING).any()):
            self._run_simplex(ON_CAP, problem, answer, _address(risk.min_variance, mu))
        return answer

    def simplex_adjoint(
        self, problem: SimplexProblem, answer: Answer, upstream: Tensor, wanted: Collection[str]
    ) -> Adjoint:
        """For the rows that `solve_simplex` finished. The others get zeros."""
        u, w = torch.zeros_like(upstream), torch.zeros_like(answer.prices)
        found = Adjoint(u, w, torch.zeros_like(u) if "xi" in wanted else None)
        given = _address(upstream, problem.mu), *_adjoint_addresses(found)
        self._run_simplex(SIMPLEX_ADJOINT, problem, answer, *given)
        return found

    def _run_simplex(
        self, entry: Entry, problem: SimplexProblem, answer: Answer, *others: int
    ) -> None:
        (rows, n), risk, mu = problem.mu.shape, problem.risk, problem.mu
        size, blocks = block.memory_bytes(n, self.width), -(-rows // self.width)
        workers = min(blocks, self.workers(entry, rows * n, size, mu.device))
        # Many shares keep the workers evenly loaded; long ones keep the lanes full.
        share = self.width * min(max(blocks // (4 * workers), 1), 32) if workers > 1 else rows
        *layout, answer_addresses = Layout(
            rows=rows,
            n=n,
            share=share,
            xi_stride=len(problem.xi) > 1,
            cap_stride=len(problem.cap) > 1,
            mu=_address(mu, mu),
            xi=_address(problem.xi, mu),
            cap=_address(problem.cap, mu),
            sigma=_address(risk.sigma, mu),
            lower=_address(risk.lower, mu),
            upper=_address(risk.upper, mu),
            answer=_addresses(answer, mu),
        )
        self.launch(entry, words(*layout, *answer_addresses, *others), workers, size, mu.device)


def _address(tensor: Tensor, like: Tensor) -> int:
    # Kernels trust these addresses, so this is checked even though callers guarantee it.
    if tensor.itemsize != 8 or tensor.device != like.device or not tensor.is_contiguous():
        raise TypeError("The kernels take contiguous 64-bit tensors on one device.")
    return tensor.data_ptr()


def _addresses(answer: Answer, like: Tensor) -> AnswerAddresses:
    return AnswerAddresses(*[_address(getattr(answer, n), like) for n in AnswerAddresses._fields])


def _adjoint_addresses(adjoint: Adjoint) -> AdjointAddresses:
    parts = [getattr(adjoint, name) for name in AdjointAddresses._fields]
    return AdjointAddresses(*[0 if each is None else _address(each, each) for each in parts])


def _by_row(values: Tensor, rank: int, batch: tuple[int, ...]) -> tuple[Tensor, int, int]:
    """A term with a `Table`'s entries and repeats. It is spread only over axes between its own."""
    split = values.ndim - rank
    own = (1,) * (len(batch) - split) + values.shape[:split]
    axes = [axis for axis, size in enumerate(own) if size > 1]
    if not axes:
        return values, 1, 1
    first, stop = axes[0], axes[-1] + 1
    if own[first:stop] != batch[first:stop]:
        spread = own[:first] + batch[first:stop] + own[stop:]
        values = values.expand(*spread, *values.shape[split:])
    return values, math.prod(batch[first:stop]), math.prod(batch[stop:])
