"""Early stopping: how many steps a user's model should take, by dates that are kept back."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from diffxi.progress import Progress
from diffxi.training.descent import Descent
from diffxi.training.grids import weighted_by_evidence
from diffxi.training.objectives import Objective

FEWEST_VALIDATION_TRIALS = 6
_MOST_SCORED_STEPS = 20
_SHARPNESS = 2.0  # the log-odds that a lead of one standard error gives a step


@dataclass(frozen=True)
class Stopping:
    step: int
    trials: int  # that were kept back
    curves: pd.DataFrame  # by step: the objective on the `training` and the `validation` trials


def validation_trials(trials: int, share: float) -> int:
    """How many of the last trials to keep back: none, if there are too few to split."""
    if not share or trials < 2 * FEWEST_VALIDATION_TRIALS:
        return 0
    return max(round(share * trials), FEWEST_VALIDATION_TRIALS)


def early_stopping(
    descent: Descent,
    earned: Callable[[Tensor], Tensor],
    kept: int,
    objective: Objective,
    progress: Progress,
) -> Stopping:
    """The step to stop at: the mean of all, weighted by the evidence of the last `kept` trials.

    Stopping late costs more than stopping early, so the last step must lead the first by a standard
    error to count as much.

    Args:
        descent: On the trials before those.
        earned: The returns of all the trials, under some parameters.
        kept: The number of trials that the descent does not see.
        objective: What scores both sets.
        progress: Is told of each step.
    """
    every = math.ceil(descent.steps / _MOST_SCORED_STEPS)
    returns = {0: earned(descent.start)}
    for state in descent.states_after(descent.first_state()):
        progress("Finding where to stop", state.step, descent.steps)
        if state.step % every == 0 or state.step == descent.steps:
            returns[state.step] = earned(state.parameters)
    by_step = torch.stack([*returns.values()])
    parts = {"training": by_step[:, :-kept], "validation": by_step[:, -kept:]}
    scores = {name: objective.score(part).tolist() for name, part in parts.items()}
    curves = pd.DataFrame(scores, pd.Index(returns, name="step"))
    steps, noise = curves.index.to_numpy(), objective.noise(parts["validation"])
    evidence = curves["validation"].to_numpy() / noise - steps / descent.steps
    return Stopping(round(weighted_by_evidence(steps, _SHARPNESS * evidence)), kept, curves)
