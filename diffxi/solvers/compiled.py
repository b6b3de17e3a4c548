"""Handing a problem's tensors to the kernels. A subclass launches them, on the CPU or on CUDA."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from functools import lru_cache
from operator import attrgetter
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
    TermTable,
    TermTables,
    WalkAddresses,
)
from diffxi.solvers.kernels.simplex import block
from diffxi.solvers.kernels.simplex.batch import Layout
from diffxi.solvers.simplex import SimplexProblem

# What a job that needs a unit soon needs too, and so is compiled beside it on another core.
BESIDE = {FORWARD: [BACKWARD], BACKWARD: [], SIMPLEX: [FORWARD]}
_SHAPE = struct.Struct("".join("d" if t is float else "q" for t in Shape.__annotations__.values()))
# Tensors travel in the order of the kernels' own fields, whatever their order here.
_of_answer, _of_adjoint = (
    attrgetter(*each._fields) for each in (AnswerAddresses, AdjointAddresses)
)
_TABLE_RANKS = [(name, RANKS.get(name, 1)) for name in TermTables._fields]
_memory_bytes = lru_cache(workspace.memory_bytes)
_INDEPENDENT = WalkAddresses(dates=1, returns=0, reached=0)


class Entry(NamedTuple):
    unit: str
    name: str


SOLVE, ADJOINT = Entry(FORWARD, "solve_rows"), Entry(BACKWARD, "adjoint_rows")
WITHOUT_CAP, ON_CAP = Entry(SIMPLEX, "solve_without_cap"), Entry(SIMPLEX, "solve_on_cap")
SIMPLEX_ADJOINT = Entry(SIMPLEX, "adjoint_rows")


class _Packed(NamedTuple):
    """A problem as the general method takes it."""

    shape: bytes
    tensors: list[Tensor]
    tables: list[int]  # the fields of each one's `TermTable`, with 0 for its address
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
        self._run(
            SOLVE,
            problem,
            problem.rows,
            *_addresses(problem.mu_hat, *_of_answer(answer)),
            *_INDEPENDENT,
        )
        return answer

    def walk(self, problem: Problem, answer: Answer, returns: Tensor, reached: Tensor) -> None:
        """Solve K runs of R dates into `answer`, each from its date in `reached` (K,).

        Each date's holdings, (K, R, n), are overwritten with the weights before it, drifted over
        `returns` (R, n). A run stops at a row that is not solved, and `reached` says where.
        """
        assert problem.holdings.shape[:-1] == problem.batch
        given = _addresses(problem.mu_hat, problem.holdings, returns, reached, *_of_answer(answer))
        walk = WalkAddresses(dates=problem.batch[1], returns=given[1], reached=given[2])
        self._run(SOLVE, problem, len(reached), *given[3:], *walk)

    def adjoint(
        self, problem: Problem, answer: Answer, upstream: Tensor, wanted: Collection[str] = ()
    ) -> Adjoint:
        in_anchors = "benchmark" in wanted or "holdings" in wanted
        found = Adjoint(
            torch.empty_like(upstream),
            torch.empty_like(answer.multipliers),
            torch.empty_like(upstream) if "xi" in wanted else None,
            *[torch.empty_like(upstream) for _ in range(2 * in_anchors)],
        )
        given = _addresses(problem.mu_hat, *_of_answer(answer), upstream, *_of_adjoint(found))
        self._run(ADJOINT, problem, problem.rows, *given)
        return found

    def _run(self, entry: Entry, problem: Problem, tasks: int, *others: int) -> None:
        if self not in problem.cache:
            problem.cache[self] = self._packed(problem)
        packed, device = problem.cache[self], problem.mu_hat.device
        most = self.workers(entry, problem.rows * problem.assets, packed.memory_bytes, device)
        # Read for each launch, since a tensor's memory may move, as under `share_memory_`.
        tables = packed.tables.copy()
        tables[:: len(TermTable._fields)] = [each.data_ptr() for each in packed.tensors]
        arguments = packed.shape + words(*tables, *others)
        self.launch(entry, arguments, min(tasks, most), packed.memory_bytes, device)

    def _packed(self, problem: Problem) -> _Packed:
        sigma = problem.sigma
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
            has_knot_at_holdings=problem.has_knot_at_holdings,
            has_knot_at_zero=problem.has_knot_at_zero,
            impact_power=problem.impact_power if "impact" in problem.given else 0.0,
            allowance=problem.allowance,
            width=self.width,
        )
        tensors: list[Tensor] = []
        tables: list[int] = []
        for name, rank in _TABLE_RANKS:
            values, entries, repeats = terms[name], 1, 1
            if values.ndim > rank:
                values, entries, repeats = _by_row(values, rank, problem.batch)
            if not values.is_contiguous():
                values = values.contiguous()
            tensors.append(values)
            tables += 0, entries, repeats
        _require_alike(tensors)
        return _Packed(_SHAPE.pack(*shape), tensors, tables, _memory_bytes(shape))

    def solve_simplex(self, problem: SimplexProblem) -> Answer:
        """A row is FAILED if the kernels leave it, and INFEASIBLE if its cap leaves no room."""
        mu, rows, risk = problem.mu, len(problem.mu), problem.risk
        counts = mu.new_zeros((3, rows), dtype=torch.int64).unbind()
        answer = Answer(torch.empty_like(mu), mu.new_zeros(rows, OWN_LIMITS), *counts)
        self._run_simplex(WITHOUT_CAP, problem, answer)
        # With many assets the least variance is costly, so it is found only if a row needs it.
        # On a GPU, asking that would cost every call a wait.
        if (
            risk.knows_min_variance
            or not mu.is_cpu
            or bool((answer.status == Status.BINDING).any())
        ):
            self._run_simplex(ON_CAP, problem, answer, risk.min_variance)
        return answer

    def simplex_adjoint(
        self, problem: SimplexProblem, answer: Answer, upstream: Tensor, wanted: Collection[str]
    ) -> Adjoint:
        """For the rows that `solve_simplex` finished. The others get zeros."""
        u, w = torch.zeros_like(upstream), torch.zeros_like(answer.multipliers)
        found = Adjoint(u, w, torch.zeros_like(u) if "xi" in wanted else None)
        self._run_simplex(SIMPLEX_ADJOINT, problem, answer, upstream, *_of_adjoint(found))
        return found

    def _run_simplex(
        self, entry: Entry, problem: SimplexProblem, answer: Answer, *others: Tensor | None
    ) -> None:
        (rows, n), risk, mu = problem.mu.shape, problem.risk, problem.mu
        size, blocks = block.memory_bytes(n, self.width), -(-rows // self.width)
        workers = min(blocks, self.workers(entry, rows * n, size, mu.device))
        # Many shares keep the workers evenly loaded; long ones keep the lanes full.
        share = self.width * min(max(blocks // (4 * workers), 1), 32) if workers > 1 else rows
        arrays = {"mu": mu, "xi": problem.xi, "cap": problem.cap}
        arrays |= {"sigma": risk.sigma, "lower": risk.lower, "upper": risk.upper}
        *layout, answer_addresses = Layout(
            rows=rows,
            n=n,
            share=share,
            xi_stride=len(problem.xi) > 1,
            cap_stride=len(problem.cap) > 1,
            **dict(zip(arrays, _addresses(mu, *arrays.values()), strict=True)),
            answer=AnswerAddresses(*_addresses(mu, *_of_answer(answer))),
        )
        arguments = words(*layout, *answer_addresses, *_addresses(mu, *others))
        self.launch(entry, arguments, workers, size, mu.device)


def _require_alike(tensors: Sequence[Tensor]) -> None:
    # Kernels trust their addresses, so this is checked even though callers guarantee it.
    if len({*map(Tensor.get_device, tensors)}) > 1 or {*map(Tensor.element_size, tensors)} != {8}:
        raise TypeError("The kernels take 64-bit tensors on one device.")


def _addresses(like: Tensor, *tensors: Tensor | None) -> list[int]:
    """Of tensors on `like`'s device. None has the address 0."""
    given = [each for each in tensors if each is not None]
    _require_alike([like, *given])
    if not all(map(Tensor.is_contiguous, given)):
        raise TypeError("The kernels take contiguous tensors.")
    return [0 if each is None else each.data_ptr() for each in tensors]


def _by_row(values: Tensor, rank: int, batch: tuple[int, ...]) -> tuple[Tensor, int, int]:
    """A term with a `TermTable`'s entries and repeats, spread only over axes between its own."""
    split = values.ndim - rank
    if values.shape[:split] == batch:
        return values, math.prod(batch), 1
    own = (1,) * (len(batch) - split) + values.shape[:split]
    axes = [axis for axis, size in enumerate(own) if size > 1]
    if not axes:
        return values, 1, 1
    first, stop = axes[0], axes[-1] + 1
    if own[first:stop] != batch[first:stop]:
        spread = own[:first] + batch[first:stop] + own[stop:]
        values = values.expand(*spread, *values.shape[split:])
    return values, math.prod(batch[first:stop]), math.prod(batch[stop:])
