"""Choosing between the CPU and a GPU, by timing the job's own calls on each."""

import logging
import time
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice

from diffxi.policy.engine import Engine
from diffxi.training.descent import Descent

logger = logging.getLogger(__name__)

_TIMED_STEPS = 3


def fastest(engines: Sequence[Engine], descent_on: Callable[[Engine], Descent]) -> Engine:
    """A GPU is often the slower for a desk, whose walks from date to date are a few rows wide."""
    if len(engines) == 1:
        return engines[0]
    seconds = [_seconds_a_fit(partial(descent_on, each)) for each in engines]
    pairs = zip(seconds, engines, strict=True)
    logger.info("A fit takes %s.", " and ".join(f"{s:.2g} s on {e.device}" for s, e in pairs))
    return engines[seconds.index(min(seconds))]


def _seconds_a_fit(prepare: Callable[[], Descent]) -> float:
    """The search for a start, and a few steps that stand for the rest."""
    seconds = 0.0
    for steps in (1, _TIMED_STEPS):  # the first round compiles or loads the kernels
        start = time.perf_counter()
        descent = prepare()
        ready = time.perf_counter()
        # Each step waits for its gradient, to see that it is finite.
        taken = len(list(islice(descent.states_after(descent.first_state()), steps)))
        seconds = ready - start + (time.perf_counter() - ready) * descent.steps / max(taken, 1)
    return seconds
