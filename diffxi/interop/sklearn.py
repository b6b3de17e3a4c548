"""Learning ξ as a scikit-learn estimator."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from diffxi import labels
from diffxi.errors import DataError, InputError, quoted
from diffxi.interop.fitting import as_returns, learn


class RobustPortfolio(BaseEstimator):
    """Learns ξ from returns X (dates × assets, in fractions), and holds the robust portfolio.

    The parameters are those of `diffxi.fit`, and None is its default. `settings` takes any other,
    such as {"covariance": "ledoit-wolf"}.

    Attributes:
        learned_: The `LearnedXi`, with its `verdict` and `save`.
        xi_: ξ by asset.
    """

    def __init__(
        self,
        *,
        window: int | None = None,
        max_variance: float | None = None,
        max_weight: Any = None,
        objective: str | None = None,
        seed: int | None = None,
        settings: Mapping[str, Any] | None = None,
    ) -> None:
        self.window = window
        self.max_variance = max_variance
        self.max_weight = max_weight
        self.objective = objective
        self.seed = seed
        self.settings = settings

    def fit(self, X: Any, y: None = None, estimates: Any = None) -> Self:
        """`estimates` are your own forecasts, in place of the trailing mean."""
        if y is not None:
            raise InputError("X holds the returns, so there is no y. Pass forecasts as estimates=.")
        own = self.get_params(deep=False) | {"estimates": estimates}
        others = dict(own.pop("settings") or {})
        own = {name: value for name, value in own.items() if value is not None}
        if twice := sorted(own.keys() & others.keys()):
            raise InputError(f"{quoted(twice)} is also in settings. Give it once.")
        self.learned_ = learn(X, others | own)
        self.xi_ = self.learned_.xi
        validate_data(self, X, skip_check_array=True)
        return self

    @property
    def weights_(self) -> pd.Series:
        """The weights for the period after X, by asset. One that training left out gets none."""
        check_is_fitted(self)
        if self.learned_.next_estimate is None:
            raise _NoEstimateError(
                "There is no estimate for the period after X. Give fit one more row of "
                "estimates, or call weights(mu_hat)."
            )
        weights = self.learned_.weights(self.learned_.next_estimate)
        return weights.reindex(self.learned_.mandate.assets, fill_value=0.0)

    def weights(self, mu_hat: Any) -> Any:
        """Robust weights for one estimate, or for a table of them, as `LearnedXi.weights`."""
        check_is_fitted(self)
        return self.learned_.weights(mu_hat)

    def predict(self, X: Any) -> pd.Series:
        """What `weights_` earn in each row of returns X, rebalanced each period, before costs."""
        weights, read = self.weights_, as_returns(X)
        self.learned_.require_period(read.attrs["periods_per_year"])
        if isinstance(X, pd.DataFrame):
            weights = weights.iloc[np.argsort(labels.positions(read, list(weights.index), "X"))]
        elif X.shape[1] != len(weights):
            raise InputError(f"X has {X.shape[1]} columns. Give one for each of {len(weights)}.")
        # The reader sorts rows and drops empty ones, and a prediction must keep to X's own.
        held = weights.to_numpy() != 0
        returns = pd.DataFrame(X).loc[:, held].astype(float)
        if (gappy := returns.isna().any().to_numpy()).any():
            raise DataError(f"X has gaps for {quoted(weights.index[held][gappy])}. Fill them.")
        return (returns @ weights.to_numpy()[held]).rename("return")

    def score(self, X: Any, y: None = None) -> float:
        """The Sharpe ratio of `predict(X)`, per period."""
        earned = self.predict(X)
        return float(earned.mean() / earned.std())


class _NoEstimateError(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` and scikit-learn's displays pass over it."""
