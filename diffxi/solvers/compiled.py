"""Handing a problem's tensors to the kernels. A subclass launches them, on the CPU or on CUDA."""

import math
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache
from operator import attrgetter, methodcaller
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
_ADDRESS = methodcaller("data_ptr")
_LEAST_SIDE = 16  # stands for the work on a row beside its Newton systems


class Entry(NamedTuple):
    unit: str
    name: str


SOLVE, ADJOINT = Entry(FORWARD, "solve_rows"), Entry(BACKWARD, "adjoint_rows")
WITHOUT_CAP, ON_CAP = Entry(SIMPLEX, "solve_without_cap"), Entry(SIMPLEX, "solve_on_cap")
SIMPLEX_ADJOINT = Entry(SIMPLEX, "adjoint_rows")


class Job(NamedTuple):
    """An entry point's work on one batch, which its workers share out by tickets."""

    entry: Entry
    arguments: bytes
    workers: int
    memory_bytes: int  # of each worker
    tickets: int
    tickets_a_launch: int  # for each worker, where a launch's time is bounded
    repeats: int = 1  # the launches that take a walk to its last date


class Call(NamedTuple):
    """A call of the general method, with its tensors beside the problem's."""

    entry: Entry
    problem: Problem
    operands: Sequence[Tensor | None]  # in the order of the entry point's own parameters
    written: Sequence[Tensor | None]  # those, or the problem's, that it changes
    dates: int = 1  # of each run, if it is a walk

    @property
    def runs(self) -> int:
        return self.problem.rows // self.dates


class Packed(NamedTuple):
    """A problem as the general method takes it."""

    shape: bytes
    tensors: list[Tensor]  # Σ's matrix comes first
    tables: list[int]  # the fields of each one's `TermTable`, with 0 for its address
    memory_bytes: int
    row_work: int  # the multiplications in one of a row's Newton systems


def words(*values: int) -> bytes:
    return struct.pack(f"{len(values)}q", *values)


class KernelSolver(ABC):
    width: int  # of Lanes
    most_simplex_assets: float  # beyond which the paper's problem goes to the general method
    most_work: int  # that one worker is given in one launch, in the unit of `row_work`

    @abstractmethod
    def load(self, unit: str, device: torch.device) -> None:
        """Have a unit ready, and compile it if the cache lacks it."""

    @abstractmethod
    def workers(self, entry: Entry, weights: int, memory_bytes: int, device: torch.device) -> int:
        """The most that are worth starting for a batch of so many weights."""

    @abstractmethod
    def launch(self, job: Job, device: torch.device) -> None:
        """Run a job, whose workers each get memory of their own."""

    def solve(self, problem: Problem, start: Answer | None = None) -> Answer:
        """Solve every row, and check its terms and its optimality residual."""
        answer = Answer.unsolved(problem) if start is None else Answer(*map(Tensor.clone, start))
        self.run(Call(SOLVE, problem, (*_of_answer(answer), None, None), answer))
        return answer

    def walk(self, problem: Problem, answer: Answer, returns: Tensor, reached: Tensor) -> None:
        """Solve K runs of R dates into `answer`, each from its date in `reached` (K,).

        Each date's holdings, (K, R, n), are overwritten with the weights before it, drifted over
        `returns` (R, n). A run stops at a row that is not solved, and `reached` says where.
        """
        assert problem.holdings.shape[:-1] == problem.batch
        assert problem.holdings.is_contiguous()
        operands, written = (*_of_answer(answer), returns, reached), (problem.holdings, reached)
        self.run(Call(SOLVE, problem, operands, (*answer, *written), problem.batch[1]))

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
        self.run(
            Call(ADJOINT, problem, (*_of_answer(answer), upstream, *_of_adjoint(found)), found)
        )
        return found

    def run(self, call: Call) -> None:
        like = call.problem.mu_hat
        _require_usable(like, call.operands)
        self.launch(self.job(call, like.device), like.device)

    def job(
        self, call: Call, device: torch.device, address: Callable[[Tensor], int] = _ADDRESS
    ) -> Job:
        """Addresses are read for each job, since memory may move, as under `share_memory_`."""
        entry, problem, operands, _, dates = call
        packed, runs = self.packed(problem), call.runs
        tables, rows = packed.tables.copy(), max(self.most_work // packed.row_work, 1)
        tables[:: len(TermTable._fields)] = map(address, packed.tensors)
        tables += [0 if each is None else address(each) for each in operands]
        tables += (dates, rows) if entry is SOLVE else ()
        most = self.workers(entry, problem.rows * problem.assets, packed.memory_bytes, device)
        arguments, launches = (
            packed.shape + words(*tables),
            (max(rows // dates, 1), -(-dates // rows)),
        )
        return Job(entry, arguments, min(runs, most), packed.memory_bytes, runs, *launches)

    def packed(self, problem: Problem) -> Packed:
        if self.width not in problem.cache:
            problem.cache[self.width] = self._packed(problem)
        return problem.cache[self.width]

    def _packed(self, problem: Problem) -> Packed:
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
        side = shape.assets if factors == DENSE else factors + _LEAST_SIDE
        row_work = (shape.assets + _LEAST_SIDE) * (side + shape.exposures) ** 2
        return Packed(_SHAPE.pack(*shape), tensors, tables, _memory_bytes(shape), row_work)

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
        most_blocks = max(self.most_work // (self.width * (n + _LEAST_SIDE) ** 3), 1)
        share = min(share, self.width * most_blocks)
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
        tickets_a_launch = self.width * most_blocks // share
        job = Job(entry, arguments, workers, size, -(-rows // share), tickets_a_launch)
        self.launch(job, mu.device)


def _require_alike(tensors: Sequence[Tensor]) -> None:
    # Kernels trust their addresses, so this is checked even though callers guarantee it.
    if len({*map(Tensor.get_device, tensors)}) > 1 or {*map(Tensor.element_size, tensors)} != {8}:
        raise TypeError("The kernels take 64-bit tensors on one device.")


def _require_usable(like: Tensor, tensors: Sequence[Tensor | None]) -> None:
    given = [each for each in tensors if each is not None]
    _require_alike([like, *given])
    if not all(map(Tensor.is_contiguous, given)):
        raise TypeError("The kernels take contiguous tensors.")


def _addresses(like: Tensor, *tensors: Tensor | None) -> list[int]:
    """Of tensors on `like`'s device. None has the address 0."""
    _require_usable(like, tensors)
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
