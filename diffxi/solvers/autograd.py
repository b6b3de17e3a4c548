"""The solve and its gradient as autograd functions, with rules for `torch.vmap`.

Everything that reads a tensor's values happens inside them, where `torch.func` has unwrapped it.
"""

import inspect
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from diffxi.constants import Status
from diffxi.problem.statement import Answer
from diffxi.problem.terms import RANKS, TermTensors
from diffxi.solvers import gradients, preparation, reasons, routes
from diffxi.solvers.request import Request
from diffxi.solvers.routes import Outcome

# The axes of each of an answer's tensors, after those of the batch.
_ANSWER_RANKS = (1, 1, 0, 0, 0)
# A backward pass gets the upstream gradient, the answer's tensors, and from here on the terms.
FIRST_TERM = 1 + len(_ANSWER_RANKS)
# A private name. Should torch drop it, the slower path for `torch.func` is right for all calls.
_is_transformed = getattr(torch._C, "_are_functorch_transforms_active", lambda: True)


@dataclass
class Call:
    """What travels beside the tensors, from the forward pass to the backward."""

    request: Request
    names: tuple[str, ...]  # of the terms, in the order in which they are passed
    start: Answer | None = None
    constants: TermTensors = field(
        default_factory=dict
    )  # terms that nobody can change, and so need no watch
    outcome: Outcome | None = None

    def terms(self, values: Sequence[Tensor]) -> TermTensors:
        return self.constants | dict(zip(self.names, map(Tensor.detach, values), strict=True))


def flat(parts: Sequence[Tensor]) -> Answer:
    """An answer from its tensors in the shape of the batch."""
    rows = parts[-1].numel()
    ranked = zip(parts, _ANSWER_RANKS, strict=True)
    return Answer(
        *(part.reshape(rows, *part.shape[part.ndim - rank :]).contiguous() for part, rank in ranked)
    )


def forward(call: Call, values: Sequence[Tensor]) -> tuple[Tensor, ...]:
    """The answer's tensors, in the shape of the batch. A bad row's numbers are NaN."""
    call.outcome = routes.solve(call.terms(values), call.request, call.start)
    problem, answer = call.outcome.prepared.problem, call.outcome.answer
    if call.outcome.summary.worst >= Status.FAILED:
        if call.request.raises:
            raise reasons.error_of(problem, call.request, answer)
        for numbers in (answer.weights, answer.multipliers):
            numbers.masked_fill_(~answer.solved[:, None], math.nan)
    # Detached, so that autograd does not take the weights for a view that must not change.
    if len(problem.batch) == 1:
        return tuple(map(Tensor.detach, answer))
    return tuple(part.view(problem.batch + part.shape[1:]).detach() for part in answer)


def is_eager() -> bool:
    """Whether tensors hold values that can be read and kept."""
    return not (torch.compiler.is_compiling() or _is_transformed())


def weights(call: Call, values: Collection[Tensor]) -> Tensor:
    return _Weights.apply(call, *values) if is_eager() else Solve.apply(call, *values)[0]


def backward(call: Call, wanted: Sequence[str], values: Sequence[Tensor]) -> tuple[Tensor, ...]:
    outcome = call.outcome or Outcome.of(
        preparation.checked(call.terms(values[FIRST_TERM:]), call.request),
        flat([part.detach() for part in values[1:FIRST_TERM]]),
    )
    (terms, problem, *_), answer, summary = outcome
    upstream = values[0].detach() if values[0].requires_grad else values[0]
    if upstream.ndim != 2:
        upstream = upstream.reshape(answer.weights.shape)
    upstream = upstream.contiguous()
    adjoint = routes.adjoint(outcome, call.request, upstream, wanted)
    found = gradients.in_terms(problem, terms, answer, summary, upstream, adjoint, set(wanted))
    return tuple(found[name] for name in wanted)


class Solve(torch.autograd.Function):
    @staticmethod
    def forward(call: Call, *values: Tensor) -> tuple[Tensor, ...]:
        return forward(call, values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        ctx.call, ctx.is_transformed = inputs[0], _is_transformed()
        # Saving every term makes torch refuse a backward pass after one has changed in place.
        ctx.save_for_backward(*output, *inputs[1:])
        ctx.mark_non_differentiable(*output[1:])
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor | None, *_: Any) -> tuple[Tensor | None, ...]:
        call, needed = ctx.call, ctx.needs_input_grad[1:]
        if upstream is None:
            return (None,) * (1 + len(needed))
        # Autograd records a backward pass only under create_graph, but `torch.func` always does.
        if torch.is_grad_enabled() and not ctx.is_transformed:
            raise gradients.second_derivative_error()
        wanted = tuple(
            name for name, is_needed in zip(call.names, needed, strict=True) if is_needed
        )
        if ctx.is_transformed or _is_transformed():
            found = iter(_Differentiate.apply(call, wanted, upstream, *ctx.saved_tensors))
        else:
            found = iter(backward(call, wanted, (upstream, *ctx.saved_tensors)))
        return None, *(next(found) if is_needed else None for is_needed in needed)

    @staticmethod
    def vmap(info: Any, in_dims: tuple, call: Call, *values: Tensor) -> tuple[tuple, int]:
        ranks = [RANKS[name] for name in call.names]
        stacked = _stacked(values, in_dims[1:], ranks, info.batch_size, [False] * len(ranks))
        return Solve.apply(replace(call, start=None), *stacked), 0


# `apply` would otherwise inspect it on every call, which takes as long as solving fifty rows.
Solve.forward.__signature__ = inspect.signature(Solve.forward)  # type: ignore[attr-defined]


class _Weights(torch.autograd.Function):
    """`Solve` for the weights alone, outside `torch.func`. torch calls this kind far sooner."""

    @staticmethod
    def forward(ctx: Any, call: Call, *values: Tensor) -> Tensor:
        parts = forward(call, values)
        ctx.call, ctx.is_transformed = call, False
        ctx.save_for_backward(*parts, *values)
        return parts[0]

    backward = staticmethod(Solve.backward)


class _Differentiate(torch.autograd.Function):
    @staticmethod
    def forward(call: Call, wanted: tuple[str, ...], *values: Tensor) -> tuple[Tensor, ...]:
        return backward(call, wanted, values)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        pass

    @staticmethod
    def backward(ctx: Any, *_: Any) -> None:
        raise gradients.second_derivative_error()

    @staticmethod
    def vmap(
        info: Any, in_dims: tuple, call: Call, wanted: tuple[str, ...], *values: Tensor
    ) -> tuple[tuple, int]:
        ranks = [1, *_ANSWER_RANKS, *(RANKS[name] for name in call.names)]
        # Each instance gets a gradient of its own, even in a term that they all share.
        spread = [True] * FIRST_TERM + [name in wanted for name in call.names]
        spread[FIRST_TERM + call.names.index("mu_hat")] = True
        stacked = _stacked(values, in_dims[2:], ranks, info.batch_size, spread)
        found = _Differentiate.apply(replace(call, outcome=None), wanted, *stacked)
        shapes = {
            name: [size for axis, size in enumerate(value.shape) if axis != dim]
            for name, value, dim in zip(
                call.names, values[FIRST_TERM:], in_dims[2 + FIRST_TERM :], strict=True
            )
        }
        pairs = zip(wanted, found, strict=True)
        return tuple(each.reshape(info.batch_size, *shapes[name]) for name, each in pairs), 0


def _stacked(
    values: Sequence[Tensor],
    dims: Sequence[int | None],
    ranks: list[int],
    size: int,
    spread: list[bool],
) -> list[Tensor]:
    """The tensors with vmap's dimension as the first of the batch. `spread` ones always get it."""
    depth = max(
        value.ndim - rank - (dim is not None)
        for value, dim, rank in zip(values, dims, ranks, strict=True)
    )
    stacked = []
    for value, dim, rank, is_spread in zip(values, dims, ranks, spread, strict=True):
        if dim is not None or is_spread:
            value = value.expand(size, *value.shape) if dim is None else value.movedim(dim, 0)
            value = value.reshape(size, *[1] * (1 + depth + rank - value.ndim), *value.shape[1:])
        stacked.append(value)
    return stacked
