"""Checking a fast backend against the cvxpylayers layer, which defines the problem."""

import logging

import torch
from torch import Tensor

from diffxi import rules
from diffxi.errors import SolverError
from diffxi.learning.risk import Risk
from diffxi.learning.task import Task
from diffxi.solvers.solver import RobustSolver

logger = logging.getLogger(__name__)

ROWS = 4
MOST_ASSETS = 200  # past this the cone solver would take longer than the training
# The most that weights, and gradients relative to their size, may differ by.
TOLERANCES = {torch.float64: (1e-5, 1e-3), torch.float32: (1e-3, 1e-1)}


def cross_check(task: Task, risk: Risk, estimates: Tensor, xi: Tensor) -> str | None:
    """Compare a few of the estimates (T, n), and return a line that says how near they were.

    They are solved at the starting ξ (n,), which may leave every bound and the cap slack, and at
    a ξ as small as their own spread, which does not.
    """
    choice, fast = task.settings.cross_check, risk.solver
    if task.backend == "cvxpylayers" or choice == "never":
        return None
    if choice == "auto" and fast.assets > MOST_ASSETS:
        return f"Not checked against cvxpylayers above {MOST_ASSETS} assets: --cross-check always."
    lower, upper = fast.risk.lower.cpu(), fast.risk.upper.cpu()
    slow = RobustSolver(risk.sigma, backend="cvxpylayers", min_weight=lower, max_weight=upper)
    rows, small = estimates[:ROWS], rules.spread(estimates.cpu().numpy()) ** 2
    xi = torch.stack([xi, torch.full_like(xi, small)])[:, None]
    ours = _both_passes(fast, rows, xi, risk.cap)
    theirs = _both_passes(slow, rows.cpu(), xi.cpu(), max(risk.cap, float(slow.least_variance)))
    weights = float((ours[0] - theirs[0]).abs().max())
    # In log ξ a gradient is a change of weight, so one far below 1 is as good as zero.
    gradients = float((ours[1] - theirs[1]).norm() / theirs[1].norm().clamp(min=1e-4))
    line = (
        f"{task.backend} against cvxpylayers on {len(rows)} trials: weights differ by "
        f"{weights:.1e}, gradients by {gradients:.1e} (relative)."
    )
    in_weights, in_gradients = TOLERANCES[task.dtype]
    if not weights <= in_weights:
        raise SolverError(
            f"{line} The weights should agree to {in_weights:g}, so the run was stopped. "
            "Train with --backend cvxpylayers, and report this as a bug."
        )
    if not gradients <= in_gradients:
        logger.warning(
            "The gradients differ from cvxpylayers' by %.1e. A trial may sit at a kink, where "
            "both are valid; if another --seed gives this too, use --backend cvxpylayers.",
            gradients,
        )
    return line


def _both_passes(
    solver: RobustSolver, estimates: Tensor, xi: Tensor, cap: float
) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        log_xi = xi.log().requires_grad_()
        weights = solver.weights(estimates, log_xi.exp(), cap)
        slope = torch.arange(solver.assets, dtype=weights.dtype, device=weights.device).cos()
        (gradient,) = torch.autograd.grad((weights @ slope).sum(), log_xi)
    return weights.detach().cpu().double(), gradient.cpu().double()
