"""A learned Ξ, with all that is needed to use it."""

import os
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from diffxi import labels
from diffxi._version import __version__
from diffxi.errors import InputError
from diffxi.mandate import Mandate
from diffxi.problem.terms import Constraints

MEMORISED = (
    "This Ξ was trained on simulated trials, which know the true μ: it has memorised its data's "
    "optimum, and is no evidence of investment skill."
)
UNSTORED = (
    "This Ξ was trained under constraints written in Python, which no file can hold. "
    "Give them again with diffxi.load(path, constraints=...)."
)


@dataclass(frozen=True)
class Origin:
    """How a Ξ was made. Everything is None for a CSV that has lost its record."""

    trials: str | None = None  # simulated or historical
    estimates: str | None = None  # trailing mean or forecasts
    window: int | None = None
    mean_half_life: float | None = None
    covariance: str | None = None
    covariance_half_life: float | None = None
    periods_per_year: float | None = None
    first_date: str | None = None
    last_date: str | None = None  # the last date whose returns it saw
    data_hash: str | None = None
    objective: str | None = None
    candidate: str | None = None
    step: int | None = None
    beat_tuned_identity: bool | None = None  # on held-out dates; None if it was not tested
    verdict: str | None = None
    reading: dict[str, Any] = field(default_factory=dict)  # the options given to read the inputs
    warnings: list[str] = field(default_factory=list)  # of inputs that looked wrong
    package_version: str = __version__


@dataclass(frozen=True, eq=False, repr=False)
class LearnedXi:
    """The diagonal of κ²Ξ by asset, in per-period fractions, with its Σ, cap and mandate."""

    xi: pd.Series
    sigma: pd.DataFrame | None
    max_variance: float | None
    mandate: Mandate
    origin: Origin
    next_estimate: pd.Series | None = None  # μ̂ for the period after the last date seen
    lacks_constraints: bool = False  # trained under Python constraints that it no longer has

    @property
    def assets(self) -> list[str]:
        return list(self.xi.index)

    @property
    def left_out(self) -> list[str]:
        """Assets of the training data that had missing values, and so have no ξ."""
        return [asset for asset in self.mandate.assets if asset not in self.xi.index]

    @property
    def verdict(self) -> str | None:
        return self.origin.verdict

    @property
    def caveats(self) -> list[str]:
        """What anyone who takes this Ξ elsewhere must be told."""
        unstored = self.lacks_constraints or self.mandate.custom is not None
        simulated = self.origin.trials == "simulated"
        return [MEMORISED] * simulated + self.origin.warnings + [UNSTORED] * unstored

    def weights(self, mu_hat: Any, sigma: Any = None, max_variance: Any = None) -> Any:
        """Robust weights under the mandate: a Series for one estimate, a DataFrame for many.

        Labelled inputs are matched by name, and the result follows the labels of `mu_hat`.
        Unlabelled ones are taken in the order of `xi`. Σ and the cap default to those stored.
        """
        from diffxi.layer import robust_weights

        self.require_constraints()
        sigma = self.sigma if sigma is None else sigma
        max_variance = self.max_variance if max_variance is None else max_variance
        if sigma is None or max_variance is None:
            raise InputError(
                "This Ξ came from a CSV without its JSON record, so it has no Σ and no cap. "
                "Pass sigma and max_variance, or load the JSON export."
            )
        mu_hat = pd.Series(mu_hat) if isinstance(mu_hat, dict) else mu_hat
        solved = robust_weights(
            labels.in_order(mu_hat, self.assets, "mu_hat"),
            self.xi,
            labels.in_order(sigma, self.assets, "sigma", square=True),
            max_variance,
            **self.mandate.options(self.assets),
        )
        return _labelled(solved.detach().cpu().numpy(), self.assets, mu_hat)

    def require_constraints(self) -> None:
        if self.lacks_constraints:
            raise InputError(UNSTORED)

    def require_period(self, periods_per_year: float | None) -> None:
        """Refuse data of another frequency, in whose units ξ, Σ and the cap are all wrong."""
        own = self.origin.periods_per_year
        if own and periods_per_year and not 2 / 3 < periods_per_year / own < 3 / 2:
            raise InputError(
                f"This Ξ is for {own:g} periods a year, and the data has {periods_per_year:g}. "
                "Compound returns with --frequency, or train on data of that frequency."
            )

    def with_constraints(self, constraints: Constraints) -> "LearnedXi":
        """A copy under these constraints, which take weights in the order of `mandate.assets`."""
        mandate = replace(self.mandate, custom=constraints)
        return replace(self, mandate=mandate, lacks_constraints=False)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        matrix: bool = False,
        yearly: bool = False,
        percent: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write a .json, .csv or .npz export, as `diffxi export` does."""
        from diffxi.learned.files import save

        save(self, path, matrix=matrix, yearly=yearly, percent=percent, overwrite=overwrite)

    def __repr__(self) -> str:
        origin = self.origin
        return (
            f"LearnedXi({len(self.xi)} assets, trials={origin.trials!r}, "
            f"candidate={origin.candidate!r}, last_date={origin.last_date!r})"
        )


def _labelled(weights: np.ndarray, assets: list[str], like: Any) -> pd.Series | pd.DataFrame:
    columns: Any = assets
    if names := labels.asset_names(like):
        weights, columns = weights[..., labels.positions(assets, names, "mu_hat")], like.axes[-1]
    if weights.ndim == 1:
        return pd.Series(weights, index=columns, name="weight")
    if weights.ndim > 2:
        raise InputError(
            "LearnedXi.weights takes one estimate or a table of them. "
            "For more batch dimensions, call robust_weights."
        )
    return pd.DataFrame(weights, like.index if isinstance(like, pd.DataFrame) else None, columns)
