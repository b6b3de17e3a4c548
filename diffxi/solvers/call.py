"""One call of the layer: from tensors of any type and device to weights, or to a `Solution`."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.limits import memory_explained
from diffxi.problem import checks, optimality, tensors
from diffxi.problem.solution import Charges, LimitMultipliers, Solution, Status
from diffxi.problem.statement import BUDGET, GROSS, RISK, TURNOVER, Answer, Problem
from diffxi.problem.terms import (
    COVARIANCE,
    RANKS,
    Constraints,
    Terms,
    asset_count,
    batch_of,
    shaped,
)
from diffxi.solvers import autograd, backends, operators, reasons, recovery, routes, simplex
from diffxi.solvers.request import Memo, Request

CPU = torch.device("cpu")
MOST_REMEMBERED = 32  # assets
_LAST_SMALL_SIGMA = Memo(lasting=True)
# The terms whose type decides the result's. A limit given as a list does not widen float32.
_TYPED = ("mu_hat", "xi", *COVARIANCE, "max_variance")


@dataclass(frozen=True)
class Options:
    """The keywords of `robust_weights` that are not terms of the problem."""

    backend: str = "auto"
    on_infeasible: str = "raise"
    constraints: Constraints | None = None
    full_xi: bool = False
    cone_solver: str | None = None
    exposure_names: tuple[str, ...] | None = None

    @property
    def needs_cvxpy(self) -> bool:
        return self.constraints is not None or self.full_xi or self.cone_solver is not None


@dataclass(frozen=True)
class Placement:
    """Where a call's results go, and where its backend computes."""

    device: torch.device
    dtype: torch.dtype
    backend: str

    @classmethod
    def of(
        cls,
        terms: Terms,
        options: Options,
        device: torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> "Placement":
        device = device or tensors.common_device(terms.values())
        dtype = dtype or tensors.common_dtype(terms[name] for name in _TYPED if name in terms)
        # Apple's GPUs have no float64, so there an array from NumPy must not widen the call.
        dtype = torch.float32 if device.type == "mps" else dtype
        return cls(
            device, dtype, backends.choose_backend(options.backend, device, options.needs_cvxpy)
        )

    def working(self, values: Tensor) -> Tensor:
        """Only the torch backend leaves the CPU and float64."""
        if self.backend == "torch":
            return self.result(values)
        return tensors.moved(values, CPU, torch.float64)

    def result(self, values: Tensor) -> Tensor:
        return tensors.moved(
            values, self.device, self.dtype if values.is_floating_point() else values.dtype
        )


def _memo_for(terms: Terms, place: Placement) -> Memo:
    """With few assets, checking Σ and finding its least variance are a fifth of a small call."""
    is_small = "sigma" in terms and terms["sigma"].numel() <= MOST_REMEMBERED**2
    return _LAST_SMALL_SIGMA if is_small and place.backend == "numba" else Memo(lasting=False)


def _allowance(terms: Terms, place: Placement) -> float:
    """That of the coarsest type among the limits and Σ, but never more than float32's."""
    types = {each.dtype for name, each in terms.items() if name not in ("mu_hat", "xi", "cost")}
    types |= {place.dtype} if place.backend == "torch" else set()
    is_coarse = any(each != torch.float64 for each in types)
    return checks.rounding_allowance(torch.float32 if is_coarse else torch.float64)


def request_of(terms: Terms, options: Options, place: Placement, memo: Memo | None) -> Request:
    if options.on_infeasible not in ("raise", "nearest"):
        raise InputError(
            f"on_infeasible is {options.on_infeasible!r}. Choose 'raise' or 'nearest'."
        )
    if "holdings" not in terms and (needy := sorted(terms.keys() & {"cost", "max_turnover"})):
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
        constraints=options.constraints,
        cone_solver=options.cone_solver,
        exposure_names=names,
        memo=memo or _memo_for(terms, place),
    )


def weights(
    terms: Terms,
    options: Options,
    place: Placement | None = None,
    memo: Memo | None = None,
    start: Solution | None = None,
    risk_aversion: Tensor | None = None,
) -> Tensor:
    """The optimal weights. A row that has none raises an error.

    A `risk_aversion` γ, in the paper's problem, puts γxᵀΣx in the objective in place of the cap.
    """
    place = place or Placement.of(terms, options)
    full_xi = terms["xi"] if options.full_xi else None
    terms = shaped(terms if full_xi is None else terms | {"xi": full_xi.new_zeros(())})
    request = request_of(terms, options, place, memo)
    terms = {name: place.working(values) for name, values in terms.items()}
    if torch.compiler.is_compiling():
        return place.result(operators.weights(terms, request))
    with memory_explained():
        extras = [
            each if each is None else place.working(each) for each in (full_xi, risk_aversion)
        ]
        if any(each is not None for each in extras) or _suits_the_papers_cone_program(
            terms, request
        ):
            cones = backends.imported("cvxpylayers", "paper")
            return place.result(cones.weights(terms, request, *extras))
        call = autograd.Call(request, tuple(terms), _as_answer(start, terms, place))
        return place.result(autograd.Solve.apply(call, *terms.values())[0])


def _suits_the_papers_cone_program(terms: Terms, request: Request) -> bool:
    if request.backend != "cvxpylayers" or request.nearest:
        return False
    if torch._C._are_functorch_transforms_active():
        return False
    return simplex.has_paper_form(terms) and bool(terms["max_variance"].isfinite().all())


def solution(
    terms: Terms,
    options: Options,
    place: Placement | None = None,
    memo: Memo | None = None,
    start: Solution | None = None,
) -> Solution:
    """Each row's weights, or the status that says why it has none."""
    if options.full_xi:
        raise InputError("solve takes a diagonal Ξ only. For a full one, use robust_weights.")
    place, terms = place or Placement.of(terms, options), shaped(terms)
    request = replace(request_of(terms, options, place, memo), raises=False)
    with memory_explained():
        # Copies, since the residual and the charges are worked out later, if they are asked for.
        terms = {name: place.working(values).clone() for name, values in terms.items()}
        call = autograd.Call(request, tuple(terms), _as_answer(start, terms, place))
        parts = autograd.Solve.apply(call, *terms.values())
    x, prices, status, route, iterations = map(place.result, parts)
    multipliers = LimitMultipliers(
        risk=prices[..., RISK] / 2,
        budget=prices[..., BUDGET],
        exposures=prices[..., BUDGET + 1 : TURNOVER],
        turnover=prices[..., TURNOVER],
        gross=prices[..., GROSS],
    )
    details = _Details(call, terms, [part.detach().clone() for part in parts], place)
    return Solution(x, status, multipliers, iterations, route, details)


def _as_answer(start: Solution | None, terms: Terms, place: Placement) -> Answer | None:
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise InputError("warm_start must be a Solution, as diffxi.solve returns.")
    batch, found = batch_of(terms), start.multipliers
    exposures = terms["exposure_lower"].shape[-1] if "exposure_lower" in terms else 0
    others = (each[..., None] for each in (found.turnover, found.gross, 2 * found.risk))
    prices = torch.cat([found.budget[..., None], found.exposures, *others], -1)
    try:
        x = place.working(start.weights.detach()).expand(*batch, asset_count(terms))
        prices = place.working(prices).expand(*batch, exposures + 4)
    except RuntimeError:
        raise InputError(
            f"warm_start has weights of shape {tuple(start.weights.shape)} and "
            f"{found.exposures.shape[-1]} exposures, but this problem has "
            f"{(*batch, asset_count(terms))} and {exposures}. Start from a solve of the same shape."
        ) from None
    status = start.status.to(x.device).expand(batch)
    status = status.masked_fill(status > Status.BINDING, Status.FAILED)
    return autograd.flat([x, prices, status, torch.zeros_like(status), torch.zeros_like(status)])


@dataclass(frozen=True)
class _Details:
    """What a `Solution` works out on request."""

    call: autograd.Call
    terms: Terms
    parts: list[Tensor]
    place: Placement

    @cached_property
    def _problem(self) -> Problem:
        terms = self.call.terms(list(self.terms.values()))
        return (self.call.prepared or routes.prepare(terms, self.call.request)).problem

    def residual(self) -> Tensor:
        problem, (x, prices, status) = self._problem, self.parts[:3]
        # A limit that gave way is measured where it ended.
        is_loose = (status > Status.BINDING) & (status != Status.TURNOVER_RELAXED)
        turnover = recovery.turnover_of(problem, x)
        problem = problem.having(
            max_variance=recovery.variance_of(problem, x).where(is_loose, problem.max_variance),
            max_turnover=turnover.where(status > Status.PINNED, problem.max_turnover),
        )
        d = x - problem.benchmark
        at, unit = optimality.forces(problem, d, prices), optimality.typical_force(problem)
        return self.place.result(optimality.residual(problem, d, prices, at, unit)[..., 0])

    def charges(self) -> Charges:
        problem, (x, prices) = self._problem, self.parts[:2]
        found = optimality.charges(problem, x - problem.benchmark, prices)
        return Charges(*map(self.place.result, vars(found).values()))

    def reason(self, row: int) -> str:
        answer, problem = autograd.flat(self.parts), self._problem
        index = torch.tensor([row], device=answer.status.device)
        if answer.status[row] != Status.INVALID:
            alone = problem.select(index), self.call.request, answer.select(index)
            return str(reasons.error_of(*alone, 0))
        own = {
            name: tensors.select(values.detach(), RANKS[name], problem.batch, index)[0]
            for name, values in self.terms.items()
        }
        try:
            routes.prepare(own, Request(self.place.backend, self.call.request.allowance))
        except InputError as error:
            return str(error)
        raise AssertionError("an invalid row passed its checks")
