"""Refusing a model that lets later dates move earlier ones."""

import torch
from torch import Tensor, nn

from diffxi.errors import InputError
from diffxi.models.interface import ModelInputs, ModelOutputs, outputs_of


def memory_of(model: nn.Module) -> int | None:
    """The earlier dates that a model says that it reads, or None for all of them."""
    memory = getattr(model, "memory", None)
    return memory if isinstance(memory, int) else None


@torch.no_grad()
def require_causal(model: nn.Module, inputs: ModelInputs) -> None:
    """Training shows a model all its dates at once, so it could learn from what comes later.

    A date's terms must be the same when the dates after it are taken away.
    """
    whole, count = outputs_of(model, inputs), len(inputs)
    for stop in sorted({count // 3, 2 * count // 3, count - 1} - {0, 1}):
        if name := _differing(whole, slice(stop), outputs_of(model, inputs[:stop]), slice(stop)):
            raise InputError(
                f"The model looks ahead: its {name} on earlier dates changes when later dates are "
                "taken away. Row t may use rows up to t alone. Look for a mean, a normalisation or "
                "attention over the first axis, or for random numbers."
            )
    if (memory := memory_of(model)) is not None and memory + 1 < count:
        recent, last = outputs_of(model, inputs[-memory - 1 :]), slice(-1, None)
        if name := _differing(whole, last, recent, last):
            raise InputError(
                f"The model's {name} depends on more than the {memory} earlier dates that its "
                "`memory` states. Raise that, or remove it."
            )


def _differing(one: ModelOutputs, rows: slice, other: ModelOutputs, own: slice) -> str | None:
    for name, ours in vars(one).items():
        if isinstance(ours, Tensor):
            ours, theirs = ours[rows], getattr(other, name)[own]
            rounding = torch.finfo(ours.dtype).eps ** 0.5
            if bool(((ours - theirs).abs() > rounding * ours.abs().amax(-1, keepdim=True)).any()):
                return "ξ" if name == "xi" else name
    return None
