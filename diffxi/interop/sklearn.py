"""Learning ξ as a scikit-learn estimator."""

import logging
import os
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted, validate_data

from diffxi import labels
from diffxi.errors import DataError, InputError, quoted
from diffxi.interop.fitting import as_returns, as_table, learn
from diffxi.storage.learned import LearnedXi

logger = logging.getLogger(__name__)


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

    def fit(self, X: Any, y: Any = None, estimates: Any = None) -> Self:
        """Learn ξ from X.

        Args:
            X: Simple returns in fractions, dates × assets.
            y: Ignored, as by any estimator that has no target.
            estimates: Your own forecasts, in place of the trailing mean.
        """
        if y is not None and np.shape(np.asarray(y)) == np.shape(as_table(X)):
            logger.warning("y is ignored. If it holds forecasts, pass it as estimates=.")
        own = self.get_params(deep=False) | {"estimates": estimates}
        others = dict(own.pop("settings") or {})
        own = {name: value for name, value in own.items() if value is not None}
        if twice := sorted(own.keys() & others.keys()):
            raise InputError(f"{quoted(twice)} is also in settings. Give it once.")
        self.learned_ = learn(X, others | own)
        self.xi_ = self.learned_.xi
        self._last_estimate = _last_row(estimates, len(as_table(X)), self.learned_)
        validate_data(self, as_table(X), skip_check_array=True)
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

    def predict(self, X: Any, estimates: Any = None) -> pd.Series:
        """What the portfolio earns in each row of X, rebalanced each period, before costs.

        Args:
            X: Simple returns in fractions, dates × assets.
            estimates: A forecast for each row of X, which each get their own weights. Without
                them, `weights_` are held throughout.
        """
        check_is_fitted(self)
        X, read = as_table(X), as_returns(X)
        self.learned_.require_period(read.attrs["periods_per_year"])
        assets = list(self.learned_.mandate.assets)
        if isinstance(X, pd.DataFrame):
            assets = [assets[k] for k in np.argsort(labels.positions(read, assets, "X"))]
        elif X.shape[1] != len(assets):
            raise InputError(
                f"X has {X.shape[1]} features, but {type(self).__name__} is expecting "
                f"{len(assets)} features as input: {X.shape[1]} columns for {len(assets)} assets."
            )
        # The reader sorts rows and drops empty ones, and a prediction must keep to X's own.
        returns = pd.DataFrame(X).astype(float).set_axis(assets, axis=1)
        weights = self._held(returns, estimates).reindex(columns=assets, fill_value=0.0).to_numpy()
        if (gappy := (returns.isna() & (weights != 0)).any()).any():
            raise DataError(f"X has gaps for {quoted(gappy.index[gappy])}. Fill them.")
        return (returns.fillna(0) * weights).sum(axis=1).rename("return")

    def score(self, X: Any, y: Any = None, estimates: Any = None) -> float:
        """The Sharpe ratio of `predict(X, estimates)`, per period."""
        earned = self.predict(X, estimates)
        return float(earned.mean() / earned.std())

    def _held(self, returns: pd.DataFrame, estimates: Any) -> pd.DataFrame:
        """The weights for each row, or one row for them all."""
        learned = self.learned_
        if estimates is not None:
            table = pd.DataFrame(as_table(estimates))
            labelled = isinstance(estimates, pd.DataFrame)
            if len(table) != len(returns) or (labelled and not table.index.equals(returns.index)):
                raise InputError("estimates must have the same rows as X.")
            table = (
                table.rename(columns=str) if labelled else table.set_axis(returns.columns, axis=1)
            )
            return learned.weights(table.drop(columns=learned.left_out, errors="ignore"))
        if learned.next_estimate is None and self._last_estimate is not None:
            logger.warning(
                "There is no forecast for the period after the fit, so the portfolio of the last "
                "forecast is kept. Give predict or score estimates= to rebalance on each row."
            )
            return learned.weights(self._last_estimate).to_frame().T
        return self.weights_.to_frame().T

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True  # for an asset that is not listed
        return tags


def _last_row(estimates: Any, rows: int, learned: LearnedXi) -> pd.Series | None:
    """The last forecasts, where there is one for each row of X, as a fold's are cut."""
    in_fractions = learned.origin.input_units.get("estimates") == "fractions"
    if not in_fractions or isinstance(estimates, str | os.PathLike) or len(estimates) != rows:
        return None
    last = pd.DataFrame(estimates).iloc[-1]
    if not isinstance(estimates, pd.DataFrame) and len(last) == len(learned.mandate.assets):
        last.index = pd.Index(learned.mandate.assets)
    last = last.rename(str).reindex(learned.assets)
    return None if last.isna().any() else last.astype(float)


class _NoEstimateError(InputError, AttributeError):
    """Also an AttributeError, so that `hasattr` and scikit-learn's displays pass over it."""
