"""Limits on each trade, which reach the layer as bounds about the holdings.

Like the turnover limit, they give way to the limits on the portfolio itself.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from diffxi.mandate.term import MAX_TRADE
from diffxi.problem import Solution, Status
from diffxi.problem.costs import RATES

Keywords = dict[str, Any]

_ROOM = 1.01  # on a trade that must pass its limit, so that the problem keeps an interior


def solved(
    solve: Callable[..., Solution], keywords: Keywords, impact_power: float | None = None
) -> tuple[Solution, Keywords]:
    """The solution, and the layer's own keywords that gave it.

    Where no portfolio is within the limits on trades, each limit is widened to the trade that
    meets the other limits with the least strain on them all.

    Args:
        solve: The layer, with on_infeasible="nearest".
        keywords: The layer's, and perhaps `MAX_TRADE`, which needs the bounds and the holdings.
        impact_power: The layer's, if it holds one that the keywords lack.
    """
    if MAX_TRADE not in keywords:
        return solve(**keywords), keywords
    free = dict(keywords)
    reach = free.pop(MAX_TRADE)
    solution = solve(**(bounded := _within(free, reach)))
    has_conflict = ~solution.solved | (solution.status == Status.CAP_RELAXED)
    if not bool(has_conflict.any()):
        return solution, bounded
    with torch.no_grad():
        gentlest = solve(**free | _strain(free, reach, impact_power)).weights
        # A row with no portfolio at all is left free, so that its error names the true conflict.
        needed = (_ROOM * (gentlest - free["holdings"]).abs()).nan_to_num(math.inf)
    bounded = _within(free, torch.where(has_conflict[..., None], needed.maximum(reach), reach))
    return solve(**bounded), bounded


def _within(keywords: Keywords, reach: Tensor) -> Keywords:
    """The keywords with the bounds drawn in. A holding far outside them goes to the nearer one."""
    held, ends = keywords["holdings"].detach(), (keywords["min_weight"], keywords["max_weight"])
    lower, upper = (held - reach).clamp(*ends), (held + reach).clamp(*ends)
    return keywords | {"min_weight": lower, "max_weight": upper}


def _strain(keywords: Keywords, reach: Tensor, power: float | None) -> Keywords:
    """The objective Σᵢ reachᵢ·(|zᵢ| / reachᵢ)^p, which sizes trades in step with their limits."""
    nothing = 0 * keywords["xi"]  # which keeps any labels
    rates = reach ** (1 - keywords.get("impact_power", power or 1.5))
    zeros = dict.fromkeys((*RATES, "risk_aversion"), reach.new_zeros(()))
    return zeros | {
        "mu_hat": nothing,
        "xi": nothing,
        "impact": rates / rates.mean(-1, keepdim=True),
    }
