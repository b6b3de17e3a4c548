"""One call of the layer: from tensors of any type and device to weights, or to a `Solution`."""

import math
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest

import torch
from torch import Tensor

from diffxi.constants import BUDGET, GROSS, RISK, TURNOVER, Route, Status
from diffxi.errors import InputError
from diffxi.problem import checks, optimality, tensors
from diffxi.problem.costs import RATES
from diffxi.problem.solution import Charges, LimitMultipliers, Solution, Walked
from diffxi.problem.statement import Answer, Problem
from diffxi.problem.tensors import CPU
from diffxi.problem.terms import (
    COVARIANCE,
    NEEDS_HOLDINGS,
    RANKS,
    Constraints,
    TermTensors,
    asset_count,
    batch_of,
    require_square,
    shaped,
)
from diffxi.size_limits import memory_explained
from diffxi.solvers import (
    autograd,
    backends,
    operators,
    preparation,
    reasons,
    recovery,
    routes,
    simplex,
)
from diffxi.solvers.backends import AUTO, CUDA, NUMBA, Backend
from diffxi.solvers.compiled import KernelSolver
from diffxi.solvers.cuda_backend import solver as cuda
from diffxi.solvers.memo import Memo
from diffxi.solvers.request import Request

MOST_REMEMBERED = 2**18  # numbers in a Σ that is kept for the next call of a function
_LAST_SIGMA = Memo()
_OBJECTIVE = ("mu_hat", "xi", "full_xi", *RATES, "risk_aversion")
# The terms whose type decides the result's. A limit given as a list does not widen float32.
_TYPED = ("mu_hat", "xi", "full_xi", *COVARIANCE, "max_variance")


@dataclass(frozen=True)
class Options:
    """The keywords of `robust_weights` that are not terms of the problem."""

    backend: str = AUTO
    on_infeasible: str = "raise"
    constraints: Constraints | None = None
    full_xi: bool = False
    cone_solver: str | None = None
    exposure_names: tuple[str, ...] | None = None
    impact_power: float = 1.5
    offload: KernelSolver | None = None

    @property
    def needs_cvxpy(self) -> bool:
        return self.constraints is not None or self.full_xi or self.cone_solver is not None


@dataclass(frozen=True)
class Placement:
    """Where a call's results go, and where its backend computes."""

    device: torch.device
    dtype: torch.dtype
    backend: Backend

    @classmethod
    def of(
        cls,
        terms: TermTensors,
        options: Options,
        device: torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> "Placement":
        device = device or tensors.common_device(terms.values())
        dtype = dtype or tensors.common_dtype(terms[name] for name in _TYPED if name in terms)
        # Apple's GPUs have no float64, so there an array from NumPy must not widen the call.
        dtype = torch.float32 if device.type == "mps" else dtype
        backend = backends.choose_backend(options.backend, device, options.needs_cvxpy)
        return cls(device, dtype, backend)

    def sized(self, terms: TermTensors, options: Options, dates: int = 1) -> "Placement":
        """For these shaped terms, of whose rows each run of `dates` must be solved in turn."""
        if self.backend is not CUDA:
            return self
        shapes = (each.shape[: each.ndim - RANKS[name]] for name, each in terms.items())
        rows = math.prod(max(sizes) for sizes in zip_longest(*map(reversed, shapes), fillvalue=1))
        if options.backend == AUTO and rows < dates * cuda.fewest_rows(
            asset_count(terms), self.device
        ):
            return replace(self, backend=NUMBA)
        return replace(self, backend=backends.trusted(CUDA, self.device))

    def working(self, terms: TermTensors) -> TermTensors:
        """The terms on the backend's device, and in its type."""
        device = self.device if self.backend.computes_on(self.device.type) else CPU
        dtype = self.dtype if self.backend.keeps_float32 else torch.float64
        if device == CPU and all(each.is_cpu and each.dtype is dtype for each in terms.values()):
            return terms
        if "mu_hat" in terms and not torch.compiler.is_compiling():
            batch_of(terms)  # which refuses a batch that is too large, before it is copied
        return {name: tensors.moved(each, device, dtype) for name, each in terms.items()}

    def result(self, values: Tensor) -> Tensor:
        return tensors.moved(
            values, self.device, self.dtype if values.is_floating_point() else values.dtype
        )


def _memo_for(terms: TermTensors, place: Placement) -> Memo | None:
    """Checking a small Σ, and finding its least variance, would be much of a call."""
    size = terms["sigma" if "sigma" in terms else "loadings"].numel()
    return _LAST_SIGMA if size <= MOST_REMEMBERED and place.backend.has_kernels else None


def _allowance(terms: TermTensors, place: Placement) -> float:
    """That of the coarsest type among the limits and Σ, but never more than float32's."""
    types = {each.dtype for name, each in terms.items() if name not in _OBJECTIVE}
    types |= {place.dtype} if place.backend.keeps_float32 else set()
    is_coarse = any(each != torch.float64 for each in types)
    return checks.rounding_allowance(torch.float32 if is_coarse else torch.float64)


def request_of(
    terms: TermTensors, options: Options, place: Placement, memo: Memo | None
) -> Request:
    if options.on_infeasible not in ("raise", "nearest"):
        raise InputError(
            f"on_infeasible is {options.on_infeasible!r}. Choose 'raise' or 'nearest'."
        )
    checks.require_impact_power(options.impact_power)
    if "holdings" not in terms and (needy := sorted(terms.keys() & NEEDS_HOLDINGS)):
        raise InputError(
            f"{needy[0]} applies to trades, so it needs holdings. Pass the present weights, or "
            "holdings=0 to start from cash."
        )
    names = options.exposure_names
    if names is not None and len(names) != terms["exposure_matrix"].shape[-2]:
        raise InputError(f"exposures has {len(names)} names. Give one for each row of its matrix.")
    return Request(
        place.backend,
        _allowance(terms, place),
        nearest=options.on_infeasible == "nearest",
        impact_power=float(options.impact_power),
        constraints=options.constraints,
        cone_solver=options.cone_solver,
        exposure_names=names,
        memo=memo or _memo_for(terms, place),
        offload=options.offload,
        is_recorded=place.backend.takes_cvxpy
        and torch.is_grad_enabled()
        and any(each.requires_grad for each in terms.values()),
    )


def weights(
    terms: TermTensors,
    options: Options,
    place: Placement | None = None,
    memo: Memo | None = None,
    start: Solution | None = None,
    private: Collection[str] = (),
) -> Tensor:
    """The optimal weights. A row that has none raises an error.

    `private` names the terms that are the caller's own constants, and that it never changes.
    """
    place = place or Placement.of(terms, options)
    terms = shaped(_with_full_xi(terms) if options.full_xi else terms)
    place = place.sized(terms, options)
    request = request_of(terms, options, place, memo)
    if torch.compiler.is_compiling():
        return place.result(operators.weights(place.working(terms), request))
    with memory_explained():
        terms = place.working(terms)
        guess, watched = _as_answer(start, terms, place), dict(terms)
        constants = {name: watched.pop(name) for name in private}
        call = autograd.Call(request, tuple(watched), guess, constants)
        return place.result(autograd.weights(call, watched.values()))


def _with_full_xi(terms: TermTensors) -> TermTensors:
    matrix, assets = terms["xi"], asset_count(terms)
    require_square(matrix, "xi")
    if matrix.shape[-1] != assets:
        raise InputError(f"xi has shape {tuple(matrix.shape)}, but there are {assets} assets.")
    is_invested = "budget" in terms and bool((terms["budget"] == 1).all())
    if not terms.keys() <= {*simplex.PAPER_TERMS, "risk_aversion"} or not is_invested:
        raise InputError(
            "A full Ξ takes only a dense sigma, a cap, a risk aversion, bounds and your own "
            "constraints. For the other terms, use a diagonal Ξ."
        )
    return terms | {"xi": matrix.new_zeros(()), "full_xi": matrix}


def walk(terms: TermTensors, options: Options, memo: Memo, returns: Tensor) -> Walked | None:
    """`routes.walk`, from holdings (K, 1, n) and for a ξ (K, R, n)."""
    terms = shaped(terms)
    place = Placement.of(terms, options).sized(terms, options, len(returns))
    request, shape = request_of(terms, options, place, memo), terms["xi"].shape
    with memory_explained():
        terms = place.working(terms)
        holdings = terms["holdings"].expand(shape).clone(memory_format=torch.contiguous_format)
        returns = tensors.moved(returns, holdings.device, holdings.dtype).contiguous()
        found = routes.walk(terms | {"holdings": holdings}, request, returns)
        return None if found is None else Walked(*map(place.result, found))


def solution(
    terms: TermTensors,
    options: Options,
    place: Placement | None = None,
    memo: Memo | None = None,
    start: Solution | None = None,
) -> Solution:
    """Each row's weights, or the status that says why it has none."""
    if options.full_xi:
        raise InputError("solve takes a diagonal Ξ only. For a full one, use robust_weights.")
    place, terms = place or Placement.of(terms, options), shaped(terms)
    place = place.sized(terms, options)
    request = replace(request_of(terms, options, place, memo), raises=False)
    with memory_explained():
        terms = place.working(terms)
        if not (memo and memo.trusting):
            # Copies, since the residual and the charges are worked out later, if at all.
            terms = {name: values.clone() for name, values in terms.items()}
        call = autograd.Call(request, tuple(terms), _as_answer(start, terms, place))
        parts = autograd.Solve.apply(call, *terms.values())
    x, multipliers, status, route, iterations = map(place.result, parts)
    by_limit = LimitMultipliers(
        risk=multipliers[..., RISK] / 2,
        budget=multipliers[..., BUDGET],
        exposures=multipliers[..., BUDGET + 1 : TURNOVER],
        turnover=multipliers[..., TURNOVER],
        gross=multipliers[..., GROSS],
    )
    details = _Details(call, terms, [part.detach().clone() for part in parts], place)
    return Solution(x, status, by_limit, iterations, route, details)


def flat_problem(solution: Solution) -> tuple[Problem, Request, Answer]:
    """What a solution answers, how it was asked for, and its rows."""
    details = solution._details
    assert isinstance(details, _Details)
    assert details.call.outcome is not None
    return details.call.outcome.prepared.problem, details.call.request, autograd.flat(details.parts)


def _as_answer(start: Solution | None, terms: TermTensors, place: Placement) -> Answer | None:
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise InputError("warm_start must be a Solution, as diffxi.solve returns.")
    batch, found = batch_of(terms), start.multipliers
    exposures = terms["exposure_lower"].shape[-1] if "exposure_lower" in terms else 0
    others = (each[..., None] for each in (found.turnover, found.gross, 2 * found.risk))
    multipliers = torch.cat([found.budget[..., None], found.exposures, *others], -1)
    try:
        x, multipliers = place.working(
            {"x": start.weights.detach(), "multipliers": multipliers}
        ).values()
        x = x.expand(*batch, asset_count(terms))
        multipliers = multipliers.expand(*batch, exposures + 4)
    except RuntimeError:
        raise InputError(
            f"warm_start has weights of shape {tuple(start.weights.shape)} and "
            f"{found.exposures.shape[-1]} exposures, but this problem has "
            f"{(*batch, asset_count(terms))} and {exposures}. Start from a solve of the same shape."
        ) from None
    status = start.status.to(x.device).expand(batch)
    status = status.masked_fill(status > Status.BINDING, Status.FAILED)
    return autograd.flat(
        [x, multipliers, status, torch.zeros_like(status), torch.zeros_like(status)]
    )


@dataclass(frozen=True)
class _Details:
    """What a `Solution` works out on request."""

    call: autograd.Call
    terms: TermTensors
    parts: list[Tensor]
    place: Placement

    @cached_property
    def _problem(self) -> Problem:
        if self.call.outcome:
            return self.call.outcome.prepared.problem.forgiving()
        terms = self.call.terms(list(self.terms.values()))
        return preparation.checked(terms, self.call.request).problem

    def residual(self) -> Tensor:
        found, is_recovered = self._residual(self._problem), self.parts[3] >= Route.RECOVERY
        # Across a kink the conditions jump, so a row is measured on the problem that it solved.
        for width in recovery.widths(self.call.request.allowance) if is_recovered.any() else ():
            widened = self._residual(recovery.widened(self._problem, width))
            found = found.minimum(widened).where(is_recovered, found)
        return self.place.result(found)

    def _residual(self, problem: Problem) -> Tensor:
        x, multipliers, status = self.parts[:3]
        # A limit that gave way is measured where it ended.
        is_loose = (status > Status.BINDING) & (status != Status.TURNOVER_RELAXED)
        turnover = recovery.turnover_of(problem, x)
        problem = problem.with_terms(
            max_variance=recovery.variance_of(problem, x).where(is_loose, problem.max_variance),
            max_turnover=turnover.where(status > Status.PINNED, problem.max_turnover),
        )
        d = x - problem.benchmark
        at, unit = optimality.forces(problem, d, multipliers), optimality.typical_force(problem)
        return optimality.residual(problem, d, multipliers, at, unit)[..., 0]

    def charges(self) -> Charges:
        problem, (x, multipliers) = self._problem, self.parts[:2]
        found = optimality.charges(problem, x - problem.benchmark, multipliers)
        return Charges(*map(self.place.result, vars(found).values()))

    def reason(self, row: int) -> str:
        answer, problem = autograd.flat(self.parts), self._problem
        index = answer.status.new_full((1,), row)
        if answer.status[row] != Status.INVALID:
            alone = problem.select(index), self.call.request, answer.select(index)
            return str(reasons.error_of(*alone, 0))
        own = {
            name: tensors.select(values.detach(), RANKS[name], problem.batch, index)[0]
            for name, values in self.terms.items()
        }
        try:
            preparation.checked(own, Request(self.place.backend, self.call.request.allowance))
        except InputError as error:
            return str(error)
        raise AssertionError("an invalid row passed its checks")
