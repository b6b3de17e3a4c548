"""A learned Ξ as skfolio's uncertainty set on expected returns."""

import logging
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.utils.validation import validate_data

from diffxi.data.averages import trailing_means
from diffxi.errors import DataError, DiffxiError, InputError
from diffxi.interop.fitting import as_returns, learn
from diffxi.interop.handover import hand_over
from diffxi.solvers.cvxpylayers_backend.layers import require_installed
from diffxi.storage.exports import opened
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)


class MissingExtraError(DiffxiError, ImportError):
    """skfolio is absent, or is too old to take a square root of Ξ."""


# A cvxpy that skfolio's cvxpy-base has overwritten is named first, since it can break the import.
require_installed("diffcp")
try:
    from skfolio.optimization import ObjectiveFunction
    from skfolio.uncertainty_set import BaseMuUncertaintySet, UncertaintySet

    UncertaintySet(radius=1.0, geometry=np.eye(1), norm=2)  # before 1.0 it took other fields
except (ImportError, TypeError) as error:
    raise MissingExtraError(
        f'This needs skfolio 1.12 or later ({error}). Run pip install "diffxi[skfolio]".'
    ) from error


class XiUncertaintySet(BaseMuUncertaintySet):
    """Charges √(xᵀΞx) against the expected return, as `mu_uncertainty_set_estimator`.

    Args:
        learned: A `LearnedXi`, or the path of an export. If None, each `fit` learns Ξ from its X.
        settings: The keywords of `diffxi.fit`, for learning.
        with_limits: Your promise to give MeanRisk `add_constraints=limits`. Without it, a Ξ with
            bounds, groups or constraints is refused.

    Attributes:
        learned_: The `LearnedXi` in use.
        terms_: Its ξ, Σ, cap and limits, in the order of X's columns.
    """

    def __init__(
        self,
        learned: LearnedXi | str | os.PathLike[str] | None = None,
        *,
        settings: Mapping[str, Any] | None = None,
        with_limits: bool = False,
    ) -> None:
        super().__init__()
        self.learned = learned
        self.settings = settings
        self.with_limits = with_limits

    def fit(self, X: Any, y: Any = None, return_distribution: Any = None) -> Self:
        """X is returns, dates × assets, in fractions. MeanRisk passes its prior's distribution."""
        returns = as_returns(X)
        learned = learn(X, self.settings or {}) if self.learned is None else self._given(returns)
        assets = list(returns.columns)
        if not isinstance(X, pd.DataFrame) and set(assets) != set(learned.mandate.assets):
            raise InputError("X names no assets, so ξ cannot be matched to it. Pass a DataFrame.")
        self.learned_ = learned
        self.terms_ = hand_over(learned, assets, with_limits=self.with_limits)
        if return_distribution is not None:
            _check_prior(learned, returns, return_distribution.mu)
        geometry = np.diag(self.terms_.sqrt_xi)
        self.uncertainty_set_ = UncertaintySet(radius=1.0, geometry=geometry, norm=2)
        validate_data(self, X, skip_check_array=True)
        return self

    def _given(self, returns: pd.DataFrame) -> LearnedXi:
        if self.settings:
            raise InputError("settings are for learning Ξ. Give them or `learned`, not both.")
        learned = opened(self.learned)
        learned.require_period(returns.attrs["periods_per_year"])
        seen, last = learned.origin.last_date, returns.index[-1]
        if seen and isinstance(last, pd.Timestamp) and pd.Timestamp(seen) > last:
            raise InputError(
                f"This Ξ was trained on dates up to {seen}, and X ends on {last.date()}, so a test "
                "on the dates between would flatter it. Leave `learned` out to learn in each fold."
            )
        return learned


def limits(weights: Any, model: Any) -> list[Any]:
    """MeanRisk's `add_constraints`: the bounds, groups and constraints of its XiUncertaintySet."""
    if model.objective_function == ObjectiveFunction.MAXIMIZE_RATIO:
        raise InputError(
            "MAXIMIZE_RATIO rescales the weights, so these limits would not hold. "
            "Use MAXIMIZE_RETURN, or state them with MeanRisk's own parameters."
        )
    return list(model.mu_uncertainty_set_estimator_.terms_.limits(weights))


def _check_prior(learned: LearnedXi, returns: pd.DataFrame, mu: np.ndarray) -> None:
    if len(mu) != returns.shape[1]:
        raise DataError(
            f"The prior can invest in only {len(mu)} of the {returns.shape[1]} assets, and this Ξ "
            "is for them all. Drop the others from X, and learn Ξ on the rest."
        )
    window, half_life = learned.origin.window, learned.origin.mean_half_life
    if window is None or len(returns) < window:
        return
    if not np.allclose(
        mu, trailing_means(returns.to_numpy(), np.array([len(returns)]), window, half_life)
    ):
        logger.warning(
            "This Ξ was trained on the errors of a mean of the last %d periods, and the prior's μ "
            "is another estimate. For a plain mean, use EmpiricalMu(window_size=%d).",
            window,
            window,
        )
