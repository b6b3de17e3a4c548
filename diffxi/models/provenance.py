"""Which periods a user's module was fitted on, if diffxi fitted it.

A fitted module carries a note, which lasts through copying, pickling and further training. Its
parameters are also remembered for as long as the process runs, since `load_state_dict` moves
them into a module that has no note.
"""

import hashlib

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from diffxi.data.seen import SeenPeriods

_NOTE = "_diffxi_fitted_on"
_BY_DIGEST: dict[bytes, SeenPeriods] = {}


def note_fitted(fitted: nn.Module, untrained: nn.Module, seen: SeenPeriods) -> None:
    """Record what a module has seen, unless it is still as it started."""
    if (digest := _digest(fitted)) != _digest(untrained):
        vars(fitted)[_NOTE] = _BY_DIGEST[digest] = seen


def fitted_on(model: nn.Module) -> list[SeenPeriods]:
    """What the module and each of its parts have seen."""
    notes = (vars(part).get(_NOTE) or _BY_DIGEST.get(_digest(part)) for part in model.modules())
    return [seen for seen in notes if seen]


def _digest(module: nn.Module) -> bytes:
    """In float32, which is all that a newly made module keeps of the parameters that it loads."""
    digest = hashlib.sha256()
    for values in module.parameters():
        if not is_lazy(values):
            digest.update(values.detach().to("cpu", torch.float32).numpy().tobytes())
    return digest.digest()
