"""Gradient descent, as a function from one state to the next, so that a run resumes exactly.

It takes torch's functional Adam, since building an optimiser imports torch's compiler, which takes
longer than a whole training run.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim.adam import adam

from diffxi.errors import InputError, TrainingError

BETA = 0.9  # for both moments: gradients shrink as ξ improves, so a long memory would stall
EPSILON = 1e-12  # losses are of order one, and gradients on a plateau far smaller
REACH = 20.0  # how far log ξ may travel. The loss is flat long before, and exp stays finite.
_ADAM: dict[str, Any] = {"beta1": BETA, "beta2": BETA, "eps": EPSILON, "weight_decay": 0.0}
_ADAM |= {"amsgrad": False, "maximize": False, "foreach": False}


@dataclass(frozen=True)
class AdamState:
    step: int
    parameters: Tensor
    mean: Tensor  # Adam's running moments of the gradient
    square: Tensor


@dataclass(frozen=True)
class Descent:
    start: Tensor
    loss: Callable[[Tensor, int], Tensor]  # of the parameters, on the trials of the given step
    steps: int
    learning_rate: float
    planned_steps: int | None = None  # over which the rate falls, if it is stopped before them
    # The true loss, if descent is to end at its start sooner than anywhere worse.
    judge: Callable[[Tensor], float] | None = None

    def stopped_at(self, step: int) -> Self:
        """The same descent, cut short."""
        return replace(self, steps=step, planned_steps=self.steps)

    def first_state(self) -> AdamState:
        return AdamState(0, self.start, torch.zeros_like(self.start), torch.zeros_like(self.start))

    def states_after(self, state: AdamState) -> Iterator[AdamState]:
        lowest, highest = self.start - REACH, self.start + REACH
        for step in range(state.step + 1, self.steps + 1):
            _, gradient = self._evaluated(state.parameters, step)
            moved, mean, square = (x.clone() for x in (state.parameters, state.mean, state.square))
            taken = torch.tensor(step - 1.0, device="cpu")
            adam([moved], [gradient], [mean], [square], [], [taken], lr=self.rate(step), **_ADAM)
            moved = moved.clamp_(lowest, highest)
            if step == self.steps and self.judge:
                moved = min(moved, self.start, key=self.judge)
            state = AdamState(step, moved, mean, square)
            yield state

    def finish(self) -> Tensor:
        """The parameters after the last step."""
        parameters = self.start
        for state in self.states_after(self.first_state()):
            parameters = state.parameters
        return parameters

    def rate(self, step: int) -> float:
        """The full rate, falling over the last third so that sampling noise settles."""
        planned = self.planned_steps or self.steps
        return self.learning_rate * min(1, 3 * (planned - step + 1) / planned)

    def _evaluated(self, parameters: Tensor, step: int) -> tuple[Tensor, Tensor]:
        """The loss and its gradient."""
        with torch.enable_grad():
            parameters = parameters.detach().requires_grad_()
            loss = self.loss(parameters, step)
            loss.backward()
        gradient = parameters.grad
        assert gradient is not None
        if not math.isfinite(loss.detach() + gradient.sum()):
            raise TrainingError(
                f"The {'gradient' if loss.isfinite() else 'loss'} is not finite at step {step}, so "
                "training stopped and nothing was exported. A Sharpe ratio of returns that never "
                "vary does this: check the returns, or use another --objective. So does a "
                "root or a logarithm of 0 in your own model, as of an unlisted asset's estimate."
            )
        return loss.detach(), gradient


@dataclass(frozen=True, kw_only=True)
class OwnDescent(Descent):
    """Descent by the user's optimiser. No checkpoint holds its state, so it starts from step 0."""

    optimizer: Callable[[list[nn.Parameter]], torch.optim.Optimizer]
    shapes: Sequence[torch.Size]  # of the model's parameters, in their order

    def states_after(self, state: AdamState) -> Iterator[AdamState]:
        assert state.step == 0
        sizes = [shape.numel() for shape in self.shapes]
        pieces = zip(self.start.split(sizes), self.shapes, strict=True)
        parameters = [nn.Parameter(piece.reshape(shape).clone()) for piece, shape in pieces]
        optimizer = self.optimizer(parameters)
        _require_optimiser_of(parameters, optimizer)

        def flat() -> Tensor:
            return torch.cat([each.detach().flatten() for each in parameters])

        def evaluated(step: int) -> Any:
            loss, gradient = self._evaluated(flat(), step)
            for each, part in zip(parameters, gradient.split(sizes), strict=True):
                each.grad = part.view_as(each)
            return loss

        for step in range(1, self.steps + 1):
            optimizer.step(partial(evaluated, step))
            yield replace(state, step=step, parameters=flat())


def _require_optimiser_of(parameters: list[nn.Parameter], optimizer: object) -> None:
    groups = optimizer.param_groups if isinstance(optimizer, torch.optim.Optimizer) else []
    moved = {id(each) for group in groups for each in group["params"]}
    if not moved or moved - set(map(id, parameters)):
        raise InputError(
            "optimizer must return a torch optimiser of the parameters that it is given, since "
            "each fit trains a copy of the model: lambda parameters: torch.optim.AdamW(parameters)."
        )


@contextmanager
def seeded(device: torch.device, *keys: int) -> Iterator[None]:
    """Make torch's own random numbers, as dropout draws them, depend on the keys alone."""
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.manual_seed(generator(*keys).initial_seed())
        yield


def generator(*keys: int) -> torch.Generator:
    """Random numbers that depend on the keys alone, and not on what was drawn before.

    They are the CPU's, so that every device trains on the same trials.
    """
    seed = int(np.random.SeedSequence(keys).generate_state(1)[0])
    return torch.Generator("cpu").manual_seed(seed)
