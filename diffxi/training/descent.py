"""Gradient descent, as a function from one state to the next, so that a run resumes exactly.

Adam is written out because building any `torch.optim` optimiser imports torch's compiler, which
takes longer than a whole training run. A test holds it to `torch.optim.Adam`.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from diffxi.errors import TrainingError

BETA = 0.9  # for both moments: gradients shrink as ξ improves, so a long memory would stall
EPSILON = 1e-12  # losses are of order one, and gradients on a plateau far smaller
REACH = 20.0  # how far log ξ may travel. The loss is flat long before, and exp stays finite.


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

    def first_state(self) -> AdamState:
        return AdamState(0, self.start, torch.zeros_like(self.start), torch.zeros_like(self.start))

    def states_after(self, state: AdamState) -> Iterator[AdamState]:
        lowest, highest = self.start - REACH, self.start + REACH
        for step in range(state.step + 1, self.steps + 1):
            gradient = self._gradient(state.parameters, step)
            mean = state.mean.lerp(gradient, 1 - BETA)
            square = state.square.lerp(gradient * gradient, 1 - BETA)
            bias = 1 - BETA**step
            size = (square / bias).sqrt_().add_(EPSILON)
            moved = state.parameters.addcdiv(mean, size, value=-self.rate(step) / bias)
            state = AdamState(step, moved.clamp_(lowest, highest), mean, square)
            yield state

    def finish(self) -> Tensor:
        """The parameters after the last step."""
        parameters = self.start
        for state in self.states_after(self.first_state()):
            parameters = state.parameters
        return parameters

    def rate(self, step: int) -> float:
        """The full rate, falling over the last third so that sampling noise settles."""
        return self.learning_rate * min(1, 3 * (self.steps - step + 1) / self.steps)

    def _gradient(self, parameters: Tensor, step: int) -> Tensor:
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
        return gradient


def generator(*keys: int) -> torch.Generator:
    """Random numbers that depend on the keys alone, and not on what was drawn before.

    They are the CPU's, so that every device trains on the same trials.
    """
    seed = int(np.random.SeedSequence(keys).generate_state(1)[0])
    return torch.Generator("cpu").manual_seed(seed)
