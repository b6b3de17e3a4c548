"""How a policy is to be trained."""

from dataclasses import dataclass

from torch import nn

from diffxi.training.objectives import Objective


@dataclass(frozen=True)
class Recipe:
    objective: Objective
    candidate: str = "auto"
    steps: int = 20
    learning_rate: float = 0.3
    batch_size: int = 1024
    seed: int = 0
    learns_cost_aversion: bool = False
    refines_estimates: bool = False
    scales_risk: bool = False  # by the policy's own record
    model: nn.Module | None = None  # the user's own, untrained, of which each fit takes a copy
