"""The next period's problem, and the notices of anything in it that is not fresh."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi.api.fields import flag
from diffxi.errors import quoted
from diffxi.models.features import BUILT_IN
from diffxi.policy.problems import Problems
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Outlook:
    problem: Problems  # of one row
    xi: Tensor  # (1, n)
    source: str  # of the estimates, in words


def stored_period(learned: LearnedXi) -> str:
    return f"the period after {learned.origin.last_date or 'the last training row'}"


def lasting_features(learned: LearnedXi, is_stored_period: bool) -> pd.DataFrame:
    """The stored features that may stand in for fresh ones.

    Those that the user brought hold for the stored period alone. If training had no forecasts for
    it, they are older still.
    """
    stored = pd.DataFrame(index=learned.assets) if learned.features is None else learned.features
    current = is_stored_period and learned.next_estimate is not None
    return stored if current else stored.filter(BUILT_IN)


def note_stored(learned: LearnedXi, setting: str, treatment: str = "as it was") -> None:
    logger.warning(
        "No %s was given, so the one stored for %s is used, %s.",
        flag(setting),
        stored_period(learned),
        treatment,
    )


def note_features(learned: LearnedXi, problem: Problems, period: str) -> None:
    """Warn of a feature that is missing, or that no longer looks as it did in training."""
    uncertain = problem.signals.uncertain[0].numpy()
    for feature in learned.model.features if learned.model else ():
        if feature.name in BUILT_IN:
            continue
        given = problem.signals.features.get(feature.name, np.full((1, len(uncertain)), np.nan))
        distances = np.abs(feature.centred(given[:, uncertain]))[0] / feature.spread
        if np.isnan(distances).all():
            logger.warning(
                "The feature %r has no value for %s, so ξ takes every asset as typical in it. "
                "Give it with --features.",
                feature.name,
                period,
            )
            continue
        if (lacking := uncertain & np.isnan(given[0])).any():
            names = np.array(problem.assets)[lacking]
            logger.warning("%s have no %r, and count as typical.", quoted(names), feature.name)
        # A change of unit moves no logarithm's distance from the median, but scales any other.
        if (spread := 1.4826 * np.nanmedian(distances)) > 10 or 0 < spread < 0.03:
            logger.warning(
                "The feature %r differs between assets %.3g times as much as in training, so it "
                "looks to be in other units.",
                feature.name,
                spread,
            )
