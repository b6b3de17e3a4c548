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
from diffxi.training.loss import Loss

FEWEST_VALIDATION_TRIALS = 6
_MOST_SCORED_STEPS = 20
_GUIDED_SHARE = 0.15  # of its steps, which a guided descent always takes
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
    loss: Loss,
    earned: Callable[[Tensor], Tensor],
    kept: int,
    progress: Progress,
) -> Stopping:
    """The step to stop at: the mean of all, weighted by the evidence of the last `kept` trials.

    Stopping late costs more than stopping early, so the last step must lead the first by a standard
    error to count as much.

    Args:
        descent: On the trials before those.
        loss: The descent's.
        earned: The returns of all the trials, under some parameters.
        kept: The number of trials that the descent does not see.
        progress: Is told of each step.
    """
    objective, every = loss.objective, math.ceil(descent.steps / _MOST_SCORED_STEPS)
    returns = {0: earned(descent.start)}
    for state in descent.states_after(descent.first_state()):
        progress("Finding where to stop", state.step, descent.steps)
        if state.step % every == 0 or state.step == descent.steps:
            returns[state.step] = earned(state.parameters)
    by_step = torch.stack([*returns.values()])
    parts = {"training": by_step[:, :-kept], "validation": by_step[:, -kept:]}
    scores = {name: objective.score(part).tolist() for name, part in parts.items()}
    curves = pd.DataFrame(scores, pd.Index(returns, name="step"))
    # Guided steps only approach a regression, so a random start that did better was lucky.
    steps = curves.index.to_numpy()
    is_open = steps >= (_GUIDED_SHARE * descent.steps if loss.is_guided else 0)
    noise = objective.noise(parts["validation"])
    evidence = _SHARPNESS * (curves["validation"].to_numpy() / noise - steps / descent.steps)
    return Stopping(round(weighted_by_evidence(steps[is_open], evidence[is_open])), kept, curves)
