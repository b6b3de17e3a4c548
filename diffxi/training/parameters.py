"""A model's parameters as the one vector that descent moves, with their prior."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor, nn
from torch.func import functional_call

from diffxi.errors import InputError, quoted
from diffxi.models.interface import ModelInputs, ModelOutputs, outputs_of
from diffxi.models.xi import XiModel
from diffxi.policy.engine import Engine
from diffxi.training.descent import seeded

AVERSION_WIDTH = 1.0  # of the prior on the logarithm of the aversion to costs


class Trainable:
    """The parameters that require a gradient and then, if it is learned, log(cost aversion).

    Attributes:
        start: Their values as the model has them, (p,), on which the prior is centred.
    """

    def __init__(self, model: nn.Module, engine: Engine, aversion: float | None = None) -> None:
        self.model = engine.module(model)
        named = {k: v.detach() for k, v in self.model.named_parameters() if v.requires_grad}
        stated = dict(getattr(model, "prior_widths", {}))
        if unknown := stated.keys() - dict(model.named_parameters()).keys():
            raise InputError(f"The model's prior_widths names {quoted(unknown)}, which it lacks.")
        self.shapes = {name: values.shape for name, values in named.items()}
        starts = [values.flatten() for values in named.values()]
        widths = [
            np.broadcast_to(stated.get(k, math.inf), v.shape).ravel() for k, v in named.items()
        ]
        self._learns_aversion = aversion is not None
        last = [] if aversion is None else [math.log(aversion)]
        self.start = torch.cat([*starts, engine.tensor(last)])
        self._widths = engine.tensor(np.concatenate([*widths, [AVERSION_WIDTH] * len(last)]))

    def penalty(self, parameters: Tensor) -> Tensor:
        """The prior's negative log density, but for a constant."""
        return ((parameters - self.start) / self._widths).square().sum() / 2

    def outputs(self, parameters: Tensor, inputs: ModelInputs) -> ModelOutputs:
        named = self._named(parameters)
        outputs = outputs_of(lambda own: functional_call(self.model, named, (own,)), inputs)
        if not self._learns_aversion or outputs.cost_aversion is not None:
            return outputs
        return ModelOutputs(outputs.xi, outputs.mu_hat, parameters[-1].exp().expand(len(inputs), 1))

    @contextmanager
    def training(self, *keys: int) -> Iterator[None]:
        """Turn dropout on, and seed it. A batch norm stays off, since it would mix the dates."""
        if type(self.model) is XiModel:  # which draws no random numbers
            yield
            return
        for module in self.model.train().modules():
            if getattr(module, "track_running_stats", False):
                module.eval()
        try:
            with seeded(self.start.device, *keys):
                yield
        finally:
            self.model.eval()

    def aversion(self, parameters: Tensor) -> float | None:
        return math.exp(parameters[-1]) if self._learns_aversion else None

    def fitted(self, parameters: Tensor) -> nn.Module:
        """A copy of the model with these parameters, in float64 on the CPU."""
        model = Engine().module(self.model)
        for name, values in self._named(parameters.detach()).items():
            model.get_parameter(name).detach().copy_(values)
        return model

    def _named(self, parameters: Tensor) -> dict[str, Tensor]:
        sizes = [shape.numel() for shape in self.shapes.values()]
        parts = parameters[: sum(sizes)].split(sizes)
        return {
            k: part.view(shape) for (k, shape), part in zip(self.shapes.items(), parts, strict=True)
        }
