"""Checking a fast backend against the cvxpylayers layer, which defines the problem."""

import hashlib
import logging
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from diffxi._version import __version__
from diffxi.errors import SolverError
from diffxi.policy.engine import Engine
from diffxi.policy.problems import Problems
from diffxi.solvers.backends import CVXPYLAYERS, TORCH, Backend
from diffxi.solvers.compiler import builds

logger = logging.getLogger(__name__)

ROWS = 4
MOST_ASSETS = 200  # past this the cone solver would take longer than the training
MOST_WITH_IMPACT = 40  # whose cones give each asset five times the unknowns
# The most that weights, and gradients relative to their size, may differ by.
TOLERANCES = {torch.float64: (1e-5, 1e-3), torch.float32: (1e-3, 1e-1)}
_NOT_CHECKED = "Not checked"
_RESTRAINTS = (0.05, 0.2, 0.5, 0.8)

Solver = Callable[[Tensor], Tensor]  # from ξ to weights


def cross_check(
    choice: str,
    engine: Engine,
    fast: Solver,
    slow: Solver,
    xi: Tensor,
    most: int = MOST_ASSETS,
    reference: Backend = CVXPYLAYERS,
) -> str | None:
    """Compare two solvers at each ξ (..., n), and return a line that says how near they were.

    `choice` is "always", "never", or "auto" for up to the `most` assets.
    """
    if engine.solver is CVXPYLAYERS or choice == "never":
        return None
    if choice == "auto" and xi.shape[-1] > most:
        return f"{_NOT_CHECKED} against cvxpylayers above {most} assets: --cross-check always."
    ours, theirs = _both_passes(fast, xi), _both_passes(slow, xi)
    weights = float((ours[0] - theirs[0]).abs().max())
    # In log ξ a gradient is a change of weight, so one far below 1 is as good as zero.
    gradients = float((ours[1] - theirs[1]).norm() / theirs[1].norm().clamp(min=1e-4))
    line = (
        f"{engine.solver} against {reference} on {ours[0][..., 0].numel()} problems: weights "
        f"differ by {weights:.1e}, gradients by {gradients:.1e} (relative)."
    )
    in_weights, in_gradients = TOLERANCES[engine.dtype]
    if not weights <= in_weights:
        raise SolverError(
            f"{line} The weights should agree to {in_weights:g}, so the run was stopped. "
            "Train with --backend cvxpylayers, and report this as a bug."
        )
    if not gradients <= in_gradients:
        logger.warning(
            "The gradients differ from %s's by %.1e. A trial may sit at a kink, where "
            "both are valid; if another --seed gives this too, use --backend cvxpylayers.",
            reference,
            gradients,
        )
    return line


def cross_check_once(choice: str, problems: Problems) -> str | None:
    """The check of a backtest, which is one of many that a user runs. Returns a note for its page.

    Importing cvxpy would be much of a backtest. So once these kernels have agreed with cvxpylayers
    on a kind of mandate, "auto" holds them to the torch backend, which shares no code with them.
    """
    name = _name_of_kind(problems)
    is_known = choice == "auto" and problems.engine.solver.has_kernels and builds.recalled(name)
    line = cross_check_date(choice, problems, TORCH if is_known else CVXPYLAYERS)
    if line is None or line.startswith(_NOT_CHECKED):
        return line
    note = "The solver has been checked against cvxpylayers on this kind of mandate."
    logger.info("%s", f"{line} {note}" if is_known else line)
    if not is_known:
        builds.keep(name, line.encode())
    return note


def _name_of_kind(problems: Problems) -> str:
    """Of the form of a problem of one row, and of the code that solves it."""
    keywords, engine = problems.keywords(problems.estimates, problems.estimates), problems.engine
    kinds = {name: type(each).__name__ for name, each in keywords.items()}
    facts = sorted(kinds.items()), keywords.get("impact_power"), engine.solver, engine.dtype
    digest = hashlib.sha256(repr((facts, __version__, torch.__version__)).encode()).hexdigest()
    return f"{builds.file_name(builds.SIMD, 'checked')}-{digest[:16]}"


def cross_check_date(choice: str, problems: Problems, against: Backend = CVXPYLAYERS) -> str | None:
    """The check on one date's problem, from a ξ near Markowitz's to one that leaves few bets."""
    engine = problems.engine
    reference = replace(problems, engine=replace(engine, backend=against.name))
    uneven = 1 + engine.tensor(range(len(problems.assets))).cos() / 2
    size = problems.cancelling_size(uneven) * uneven * problems.uncertain
    if not bool(size.any()):
        return None  # all estimates are equal, so any portfolio is as good as another
    xi = engine.tensor(_RESTRAINTS)[:, None, None] ** 2 * size
    holdings = None
    if problems.links_dates:
        # The portfolio of other estimates meets every limit, and leaves trades worth making.
        holdings = problems.with_terms(problems.estimates.roll(1, -1)).solve(xi[1]).weights
    # Asked for by name, or so few rows would be left to the CPU.
    checked = replace(problems, engine=replace(engine, backend=engine.solver.name))
    fast, slow = (
        lambda xi, own=own: own.solve(xi, holdings).weights for own in (checked, reference)
    )
    most = MOST_WITH_IMPACT if "impact" in problems.region.terms else MOST_ASSETS
    return cross_check(choice, engine, fast, slow, xi, most, against)


def _both_passes(solve: Solver, xi: Tensor) -> tuple[Tensor, Tensor]:
    with torch.enable_grad():
        change = torch.zeros_like(xi, requires_grad=True)
        weights = solve(xi * change.exp())
        slope = torch.arange(xi.shape[-1], dtype=weights.dtype, device=weights.device).cos()
        (gradient,) = torch.autograd.grad((weights @ slope).sum(), change)
    return weights.detach().cpu().double(), gradient.cpu().double()
