"""Made-up markets with one table of views, and what a portfolio truly earns in each."""

from typing import NamedTuple

import numpy as np
import pandas as pd

import diffxi

ASSETS, CENTRE, SPREAD = [f"A{k}" for k in range(12)], 0.005, 0.002


class Market(NamedTuple):
    returns: pd.DataFrame
    sigma: pd.DataFrame
    views: pd.DataFrame
    means: np.ndarray

    def earned(self, estimates, xi):
        cap = 1.15 * self.sigma.to_numpy().mean()
        terms = (np.asarray(each) for each in (estimates, xi, self.sigma))
        mu_hat, xi, sigma = terms
        weights = diffxi.robust_weights(mu_hat=mu_hat, xi=xi, sigma=sigma, max_variance=cap)
        return float(weights.numpy() @ self.means)

    def outcomes(self, **settings):
        """The true return of each rule."""
        view, error = self.views["expected_return"], self.views["standard_error"]
        fitted = diffxi.fit(
            self.returns, views=self.views, sigma=self.sigma, cross_check="never", **settings
        )
        shrunk = CENTRE + SPREAD**2 / (SPREAD**2 + error**2) * (view - CENTRE)
        return {
            "markowitz": self.earned(view, 0 * error),
            "squared errors": self.earned(view, error**2),
            "learned": self.earned(view, fitted.xi),
            "Bayes under the true prior": self.earned(shrunk, 0 * error),
            "true optimum": self.earned(self.means, 0 * error),
        }


def market(seed):
    """Volatilities of 3% to 6% a month, correlations of 0.3, and errors of uneven size."""
    rng, count = np.random.default_rng(seed), len(ASSETS)
    volatility = rng.uniform(0.03, 0.06, count)
    sigma = np.outer(volatility, volatility) * (0.3 + 0.7 * np.eye(count))
    means, errors = rng.normal(CENTRE, SPREAD, count), SPREAD * rng.lognormal(size=count)
    views = {"expected_return": rng.normal(means, errors), "standard_error": errors}
    dates = pd.date_range("2010-01-31", periods=120, freq="ME")
    returns = pd.DataFrame(rng.multivariate_normal(means, sigma, len(dates)), dates, ASSETS)
    return Market(returns, pd.DataFrame(sigma, ASSETS, ASSETS), pd.DataFrame(views, ASSETS), means)


def gap_closed(outcomes):
    """Of the gap between Markowitz and the true optimum, on average over some markets."""
    leads = (means := pd.DataFrame(outcomes).mean()) - means["markowitz"]
    return (leads / leads["true optimum"]).drop(["markowitz", "true optimum"])
