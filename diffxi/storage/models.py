"""A model and its encoding as JSON values. A user's own is stored as parameters, never as code."""

import base64
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NoReturn

import numpy as np
import safetensors.torch
import torch
from torch import nn

from diffxi.data.warnings import warn
from diffxi.errors import InputError
from diffxi.models.causality import memory_of
from diffxi.models.encoding import Encoding
from diffxi.models.features import Feature
from diffxi.models.refiner import Refiner
from diffxi.models.xi import XiModel
from diffxi.policy.engine import Engine


class StoredModel(nn.Module):
    """The parameters of a user's model, which was loaded without its module."""

    def __init__(self, name: str, state: str, memory: int | None) -> None:
        super().__init__()
        self.name, self.state, self.memory = name, state, memory

    def forward(self, *_: object) -> NoReturn:
        raise InputError(
            f"This Ξ comes from your own model, {self.name}, whose code no file holds. To use "
            "fresh data, give it again: diffxi.load(path, model=module)."
        )


def model_fields(model: nn.Module, encoding: Encoding) -> dict[str, Any]:
    fields: dict[str, Any] = {
        "features": [asdict(feature) for feature in encoding.features],
        "signals": [asdict(signal) for signal in encoding.signals],
        "blend": encoding.blend,
    }
    if type(model) is not XiModel:
        own = _stored(model)
        module = {"name": own.name, "state": own.state, "memory": own.memory}
        return fields | {"assets": encoding.assets, "module": module}
    refiner = model.refiner and {k: v.tolist() for k, v in model.refiner.state_dict().items()}
    return fields | {
        "assets": model.assets,
        "scale": model.scale,
        "bounded": model.bounded,
        "coefficients": [model.level.item(), *model.slopes.tolist(), *model.offsets.tolist()],
        "refiner": refiner,
    }


def model_from(fields: Mapping[str, Any]) -> tuple[nn.Module, Encoding]:
    """The inverse of `model_fields`. Fields that format 2 lacks take their defaults."""
    features, signals = (
        tuple(Feature(**each) for each in fields.get(key, ())) for key in ("features", "signals")
    )
    blend = tuple(fields.get("blend", ()))
    if "module" in fields:
        encoding = Encoding(features, signals, blend, tuple(fields["assets"]))
        return StoredModel(**fields["module"]), encoding
    refiner = None
    if state := fields.get("refiner"):
        refiner = Refiner(features, blend)
        refiner.load_state_dict({k: torch.from_numpy(np.array(v, float)) for k, v in state.items()})
    model = XiModel(features, fields["assets"], fields["scale"], fields["bounded"], refiner)
    level, *others = fields["coefficients"]
    model = model.with_parameters(
        level=level, slopes=others[: len(features)], offsets=others[len(features) :]
    )
    return model, Encoding(features, signals, blend)


def with_parameters_of(trained: nn.Module | None, module: nn.Module) -> nn.Module:
    """A copy of a user's module with the parameters that it was trained to."""
    if trained is None or type(trained) is XiModel:
        raise InputError("This Ξ was not trained with a model of your own. Leave out model=.")
    if not isinstance(module, nn.Module):
        raise InputError("model must be a torch.nn.Module: make one, as for training.")
    stored, model = _stored(trained), Engine().module(module)
    try:
        model.load_state_dict(safetensors.torch.load(base64.b64decode(stored.state)))
    except RuntimeError as error:
        raise InputError(
            f"This Ξ's model was a {stored.name}, whose parameters do not fit this module. Make it "
            f"as for training. {' '.join(str(error).split())}"
        ) from None
    if (name := type(module).__name__) != stored.name:
        warn(f"This Ξ's model was a {stored.name}, and its parameters were loaded into a {name}.")
    return model


def _stored(model: nn.Module) -> StoredModel:
    if isinstance(model, StoredModel):
        return model
    state = {k: v.detach().cpu().contiguous().clone() for k, v in model.state_dict().items()}
    text = base64.b64encode(safetensors.torch.save(state)).decode()
    return StoredModel(type(model).__name__, text, memory_of(model))
