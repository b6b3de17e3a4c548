"""Handing a learned Ξ to a library that matches assets by position and knows no mandate."""

import logging
import os
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from diffxi import labels
from diffxi.errors import InputError, quoted
from diffxi.policy.mandate import Mandate
from diffxi.storage.exports import opened
from diffxi.storage.learned import MEMORISED, LearnedXi

logger = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Terms:
    """The terms of the robust problem in the caller's order of assets, in per-period fractions.

    `sigma` and `max_variance` are None for a CSV that has lost its record.
    """

    xi: pd.Series
    sigma: pd.DataFrame | None
    max_variance: float | None
    mandate: Mandate

    @property
    def sqrt_xi(self) -> np.ndarray:
        return np.sqrt(self.xi.to_numpy())

    def limits(self, weights: Any) -> list[Any]:
        """The bounds, groups and own constraints, on cvxpy weights (n,) in this order."""
        options = self.mandate.options([str(asset) for asset in self.xi.index])
        lower, upper, others = options["min_weight"], options["max_weight"], options["constraints"]
        limits = [weights >= lower, *(others(weights) if others else [])]
        if (capped := np.flatnonzero(np.isfinite(upper))).size:
            limits.append(weights[capped] <= upper[capped])
        return limits


def hand_over(
    learned: LearnedXi | str | os.PathLike[str],
    assets: Iterable[Any],
    *,
    with_limits: bool = False,
) -> Terms:
    """ξ, Σ and the cap in the order of `assets`, which are matched by name.

    Args:
        learned: A `LearnedXi`, or the path of an export or a run folder.
        assets: The names, in the order in which the other library holds them.
        with_limits: Your promise to impose `Terms.limits`. Without it, a Ξ that was trained under
            bounds, groups or constraints is refused, since its weights would differ.
    """
    learned = opened(learned)
    learned.require_constraints()
    if (limits := _kinds_of_limit(learned.mandate)) and not with_limits:
        raise InputError(
            f"This Ξ was trained under {limits}, which ξ alone does not carry. Pass "
            "with_limits=True and impose them: in skfolio with MeanRisk(add_constraints="
            "diffxi.interop.skfolio.limits), and elsewhere with the result's limits(weights)."
        )
    names = pd.Index(list(assets))
    if untrained := [name for name in names if str(name) in learned.left_out]:
        raise InputError(
            f"Training left out {quoted(untrained)}, which could not be held when it ended, so "
            "they have no ξ. Drop them here too."
        )
    order = np.argsort(labels.positions(names, learned.assets, "the data"))
    if MEMORISED in learned.caveats:
        logger.warning("%s", MEMORISED)
    sigma = learned.sigma
    return Terms(
        learned.xi.iloc[order].set_axis(names),
        None if sigma is None else pd.DataFrame(sigma.to_numpy()[order][:, order], names, names),
        learned.max_variance,
        learned.mandate,
    )


def _kinds_of_limit(mandate: Mandate) -> str:
    if terms := mandate.general_terms:
        raise InputError(
            f"This Ξ was trained with {terms[0]}, which cannot be handed over. Get its weights "
            "from diffxi.allocate."
        )
    kinds = {
        "bounds on the weights": any(mandate.lower) or min(mandate.upper) < 1,
        "group limits": mandate.groups,
        "constraints written in Python": mandate.custom,
    }
    return " and ".join(kind for kind, present in kinds.items() if present)
