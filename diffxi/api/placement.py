"""Choosing between the CPU and a GPU, by timing a few steps of the job on each."""

import logging
import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from diffxi.data.covariance import covariance
from diffxi.data.gaps import without_gaps
from diffxi.data.panel import Panel
from diffxi.layer import robust_weights
from diffxi.models.xi import cancelling_size
from diffxi.policy.engine import Engine
from diffxi.policy.policy import Policy
from diffxi.policy.problems import CAP_RATIO
from diffxi.training.trials import trial_rows

logger = logging.getLogger(__name__)

_TIMED_STEPS = 3
Step = Callable[[], object]  # both passes over one batch, waiting for the result


def fastest(
    engines: Sequence[Engine], policy: Policy, panel: Panel, batch_size: int, historical: bool
) -> Engine:
    """A GPU is often the slower for small problems, on which it mostly launches kernels."""
    if len(engines) == 1:
        return engines[0]
    step_on = _historical_step if historical else _simulated_step
    seconds = [_timed(step_on(replace(policy, engine=e), panel, batch_size)) for e in engines]
    pairs = zip(seconds, engines, strict=True)
    logger.info("A step takes %s.", " and ".join(f"{s:.2g} s on {e.device}" for s, e in pairs))
    return engines[int(np.argmin(seconds))]


def _timed(step: Step) -> float:
    step()  # which compiles or loads the kernels
    times = []
    for _ in range(_TIMED_STEPS):
        start = time.perf_counter()
        step()
        times.append(time.perf_counter() - start)
    return min(times)


def _historical_step(policy: Policy, panel: Panel, batch_size: int) -> Step:
    rows = trial_rows(policy, panel)[-batch_size:]
    problems = policy.problems(panel, rows if len(rows) else None)
    signals = problems.signals
    xi = (cancelling_size(signals) / 4 + 1e-12) * signals.uncertain

    def step() -> float:
        own = xi.clone().requires_grad_()
        problems.solve(own).weights.square().sum().backward()
        return 0.0 if own.grad is None else float(own.grad.sum())

    return step


def _simulated_step(policy: Policy, panel: Panel, batch_size: int) -> Step:
    returns, engine = without_gaps(panel)[0].returns, policy.engine
    sigma, window = covariance(returns), policy.estimators.window
    draws = np.random.default_rng(0).multivariate_normal(
        returns.mean(0), sigma / window, batch_size
    )
    estimates, xi = engine.tensor(draws), engine.tensor(sigma.diagonal() / window)
    risk = engine.tensor(sigma), CAP_RATIO * float(sigma.mean())

    def step() -> float:
        own = xi.clone().requires_grad_()
        robust_weights(estimates, own, *risk, backend=engine.backend).square().sum().backward()
        return 0.0 if own.grad is None else float(own.grad.sum())

    return step
