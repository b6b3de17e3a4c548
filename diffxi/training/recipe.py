"""How a policy is to be trained."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import nn
from torch.optim import Optimizer

from diffxi.training.objectives import Objective


@dataclass(frozen=True)
class Recipe:
    objective: Objective
    candidate: str = "auto"
    steps: int = 20
    learning_rate: float | None = 0.3  # None for one that suits the size of the user's model
    batch_size: int = 1024
    seed: int = 0
    learns_cost_aversion: bool = False
    refines_estimates: bool = False
    scales_risk: bool = False  # by the policy's own record
    model: nn.Module | None = None  # the user's own, untrained, of which each fit takes a copy
    optimizer: Callable[[list[nn.Parameter]], Optimizer] | None = None  # the user's own
    validation_share: float = 0.0  # of the trials, which say where descent is to stop
