"""The solve and its gradient as torch operators, so that `torch.compile` keeps one whole graph.

An operator takes only tensors and plain values, so the request travels as text.
"""

import inspect
import json
from typing import Any

import torch
from torch import Tensor

from diffxi.problem.terms import RANKS, TermTensors, asset_count
from diffxi.solvers import autograd
from diffxi.solvers.backends import BACKENDS
from diffxi.solvers.request import Request


def weights(terms: TermTensors, request: Request) -> Tensor:
    """For a fast backend. Σ is checked on every call, since a graph remembers nothing."""
    settings = _as_text(
        tuple(terms),
        request.backend.name,
        request.allowance,
        request.nearest,
        request.impact_power,
        request.exposure_names,
    )
    return _solve(list(terms.values()), settings)[0]


def _as_text(*settings: Any) -> str:
    return json.dumps(settings)


# What `torch.compiler.assume_constant_result` does, without importing the compiler at start-up.
_as_text._dynamo_marked_constant = True  # type: ignore[attr-defined]


def _call(settings: str) -> autograd.Call:
    names, backend, allowance, nearest, power, exposure_names = json.loads(settings)
    request = Request(BACKENDS[backend], allowance, nearest, power, exposure_names=exposure_names)
    return autograd.Call(request, tuple(names))


# They wait for the device, which a CUDA graph cannot record. Older releases of torch lack the tag.
_OPTIONS: dict[str, Any] = {"mutates_args": ()}
if "tags" in inspect.signature(torch.library.custom_op).parameters:
    _OPTIONS["tags"] = (torch.Tag.cudagraph_unsafe,)


# The schemas are spelt out, since torch 2.6 cannot infer them from `list`.
@torch.library.custom_op(
    "diffxi::solve", schema="(Tensor[] values, str settings) -> Tensor[]", **_OPTIONS
)
def _solve(values: list[Tensor], settings: str) -> list[Tensor]:
    return [part.clone() for part in autograd.forward(_call(settings), values)]


@_solve.register_fake
def _(values: list[Tensor], settings: str) -> list[Tensor]:
    terms = _call(settings).terms(values)
    batch = torch.broadcast_shapes(
        *(each.shape[: each.ndim - RANKS[name]] for name, each in terms.items())
    )
    limits = 4 + (terms["exposure_lower"].shape[-1] if "exposure_lower" in terms else 0)
    numbers = [values[0].new_empty((*batch, size)) for size in (asset_count(terms), limits)]
    return numbers + [values[0].new_empty(batch, dtype=torch.int64) for _ in range(3)]


@torch.library.custom_op(
    "diffxi::differentiate",
    schema="(Tensor[] values, int[] wanted, str settings) -> Tensor[]",
    **_OPTIONS,
)
def _differentiate(values: list[Tensor], wanted: list[int], settings: str) -> list[Tensor]:
    call = _call(settings)
    found = autograd.backward(call, [call.names[index] for index in wanted], values)
    return [each.clone(memory_format=torch.contiguous_format) for each in found]


@_differentiate.register_fake
def _(values: list[Tensor], wanted: list[int], settings: str) -> list[Tensor]:
    terms = values[autograd.FIRST_TERM :]
    return [terms[index].new_empty(terms[index].shape) for index in wanted]


def _remember(ctx: Any, inputs: tuple[list[Tensor], str], output: list[Tensor]) -> None:
    values, ctx.settings = inputs
    ctx.needed = [each.requires_grad for each in values]
    ctx.save_for_backward(*output, *values)


def _backward(ctx: Any, upstream: list[Tensor]) -> tuple[list[Tensor | None], None]:
    wanted = [index for index, is_needed in enumerate(ctx.needed) if is_needed]
    found = iter(_differentiate([upstream[0], *ctx.saved_tensors], wanted, ctx.settings))
    return [next(found) if is_needed else None for is_needed in ctx.needed], None


_solve.register_autograd(_backward, setup_context=_remember)
