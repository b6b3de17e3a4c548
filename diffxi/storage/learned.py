"""A learned Ξ, with all that is needed to use it."""

import logging
import math
import os
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from diffxi import labels, layer
from diffxi.data.estimators import OWN
from diffxi.data.risk import Factors
from diffxi.data.warnings import warn
from diffxi.display import Displayed
from diffxi.errors import InfeasibleError, InputError, StorageError
from diffxi.mandate.mandate import Mandate
from diffxi.models.encoding import Encoding
from diffxi.models.provenance import note_fitted
from diffxi.models.xi import XiModel
from diffxi.policy import trade_bounds
from diffxi.policy.engine import Engine
from diffxi.policy.policy import Policy
from diffxi.policy.problems import Problems, failure
from diffxi.policy.risk_scale import RiskRecord
from diffxi.policy.risks import Risks
from diffxi.policy.sizes import CAP_NOT_FOUND
from diffxi.problem import Constraints, Status, tensors
from diffxi.storage import files, formats
from diffxi.storage.models import model_fields, model_from, with_parameters_of
from diffxi.storage.origin import Origin
from diffxi.storage.records import Record
from diffxi.storage.schema import StoredXi
from diffxi.storage.units import Units

logger = logging.getLogger(__name__)

MEMORISED = (
    "This Ξ was trained on simulated trials, which know the true μ: it has memorised its data's "
    "optimum, and is no evidence of investment skill."
)
UNSTORED = (
    "This Ξ was trained under constraints written in Python, which no file can hold. "
    "Give them again with diffxi.load(path, constraints=...)."
)
REFINED = (
    "This Ξ goes with the model's refined estimates, and not with the forecasts as given. They are "
    "its next_estimate, and diffxi allocate works them out for later periods."
)
MOST_STORED_DENSE = 1000  # past this many assets, a Σ that has factors is stored by them alone
_STORED_AS_THEY_ARE = (
    "mandate",
    "origin",
    "risk_scale",
    "risk_record",
    "effects",
    "features",
    "passive",
)


@dataclass(frozen=True, eq=False, repr=False)
class LearnedXi(Displayed):
    """A model of ξ and its mandate, with the terms of the period after the last date seen.

    Figures are in per-period fractions. Tables are by asset, for those that can be held then.

    Attributes:
        xi: The diagonal of κ²Ξ.
        sigma: Σ. None for a CSV that has lost its record, as the cap is.
        max_variance: The cap, or inf: the mandate's, divided by `risk_scale`. With a benchmark,
            it and ξ act on active weights.
        mandate: The limits and the costs.
        origin: The data, the estimators and the verdict of training.
        next_estimate: μ̂, if the data had one for that period.
        lacks_constraints: It was trained under Python constraints that it no longer has.
        model: The trained torch module, from `ModelInputs` to each date's terms. None
            if `xi` is all that was learned.
        factors: Σ as loadings and specific variances, if it has that form.
        benchmark: Its weights.
        passive: Members of the benchmark that have no estimate, and are held at its weight.
        features: The values from which the model worked out `xi`.
        effects: By feature, the `factor` on an asset's ξ of a `change` in it, with a 95% interval
            from `low` to `high`. Above 1 means less trust in the estimate.
        folder: The run folder that it was written to or loaded from, if any.
        risk_scale: How far the policy's variance has run above what Σ predicted, or as was set.
        risk_record: From which later periods' scales follow, if the scale is automatic.
        encoding: How features and signals are standardised for the model.
        estimator: Your own estimator of Σ, if it was trained with one and still has it.
    """

    xi: pd.Series
    sigma: pd.DataFrame | None
    max_variance: float | None
    mandate: Mandate
    origin: Origin
    next_estimate: pd.Series | None = None
    lacks_constraints: bool = False
    model: nn.Module | None = None
    factors: Factors | None = None
    benchmark: pd.Series | None = None
    passive: tuple[str, ...] = ()
    features: pd.DataFrame | None = None
    effects: pd.DataFrame | None = None
    folder: Path | None = None
    risk_scale: float = 1.0
    risk_record: RiskRecord | None = None
    encoding: Encoding = field(default_factory=Encoding)
    estimator: Any = None

    @property
    def assets(self) -> list[str]:
        return list(self.xi.index)

    @property
    def left_out(self) -> list[str]:
        """Assets of the training data that have no ξ: delisted, too young or without a forecast."""
        return [asset for asset in self.mandate.assets if asset not in self.xi.index]

    @property
    def verdict(self) -> str | None:
        return self.origin.verdict

    @property
    def warnings(self) -> list[str]:
        """Every warning that training gave of its data."""
        return [*self.origin.warnings, *self.origin.data_warnings]

    @property
    def caveats(self) -> list[str]:
        """What anyone who takes this Ξ elsewhere must be told."""
        knew_mu = self.origin.trials == "simulated" and self.origin.estimates != "views"
        found = [MEMORISED] if knew_mu else []
        found += [*self.origin.warnings, *([REFINED] if self.origin.refines else [])]
        return [*found, UNSTORED] if self.lacks_constraints or self.mandate.custom else found

    @property
    def policy(self) -> Policy:
        """What gives the weights of any other period."""
        estimators = replace(self.origin.estimators, estimator=self.estimator)
        policy = Policy(self.mandate, estimators, risk_scale=self.risk_record or self.risk_scale)
        if self.model is None:
            return replace(policy, model=XiModel.fixed(self.xi))
        return replace(policy, model=self.model, encoding=self.encoding)

    @property
    def covariance(self) -> np.ndarray | Factors | None:
        """Σ in the form that solves fastest."""
        sigma = None if self.sigma is None else self.sigma.to_numpy()
        # A copy that was given another `sigma` must not go on using the old factors.
        if self.factors is None or sigma is None or not self.factors.agrees_with(sigma):
            return sigma
        return self.factors

    def problem(self, order: Any = slice(None)) -> Problems:
        """The problem of the period after the last date seen, with its assets in this order."""
        assets, engine, sigma = self.xi.index[order], Engine(), self.covariance
        if sigma is None:  # the caller must bring its own
            sigma = Factors(np.zeros((len(assets), 1)), np.zeros(len(assets)))
        is_factors = isinstance(sigma, Factors)
        sigma = Factors(*(x[order] for x in sigma)) if is_factors else sigma[order][:, order]
        return Problems.of(
            self.mandate.replace(max_variance=self.max_variance or 0.0),
            engine,
            dates=[self.origin.next_period],
            assets=list(assets),
            estimates=np.zeros((1, len(assets))),
            listed=~assets.isin(self.passive)[None],
            risks=Risks.of_one_date(sigma, engine),
            benchmark=None if self.benchmark is None else self.benchmark.to_numpy()[None, order],
        )

    def weights(
        self, mu_hat: Any, sigma: Any = None, max_variance: Any = None, *, holdings: Any = None
    ) -> Any:
        """Robust weights under `xi` and the mandate: a Series, or a DataFrame for many estimates.

        Labelled inputs are matched by name, and the result follows the labels of `mu_hat`.
        Unlabelled ones are taken in the order of `xi`.

        Args:
            mu_hat: Expected returns, (n,) or (T, n), in per-period fractions. They are taken as
                they are: `allocate` refines forecasts, and this does not.
            sigma: In place of the stored Σ.
            max_variance: In place of the stored cap.
            holdings: The weights held now. Without them, costs and the limits on trades are off.
                With them, those limits give way as in `allocate`, and a warning says so.
        """
        self.require_constraints()
        if (sigma is None and self.sigma is None) or (max_variance is self.max_variance is None):
            raise InputError(
                "This Ξ came from a CSV without its JSON record, so it has no Σ and no cap. "
                "Pass sigma and max_variance, or load the JSON export."
            )
        mu_hat = pd.Series(mu_hat) if isinstance(mu_hat, dict) else mu_hat
        if holdings is not None:
            if isinstance(holdings, dict | pd.Series):  # in which a name that is absent is not held
                named = {str(name): x for name, x in holdings.items() if x != 0}
                holdings = dict.fromkeys(self.assets, 0.0) | named
            held = labels.in_order(holdings, self.assets, "holdings") if len(holdings) else 0.0
            holdings = tensors.per_asset(
                tensors.as_tensor(held, "holdings"), len(self.xi), "holdings"
            )
        problem = self.problem().sized()
        keywords = problem.keywords(self.xi, holdings)
        keywords["mu_hat"] = labels.in_order(mu_hat, self.assets, "mu_hat")
        if sigma is not None:
            keywords["sigma"] = labels.in_order(sigma, self.assets, "sigma", square=True)
        if max_variance is not None:
            keywords["max_variance"] = max_variance
        solution, keywords = trade_bounds.solved(layer.solve, keywords)
        if bool((solution.status == Status.CAP_RELAXED).any()):
            # The stored cap can be met, so this one is the caller's, and is refused.
            solution = layer.solve(**keywords | {"on_infeasible": "raise", "max_turnover": None})
        if not bool(solution.solved.all()):
            raise failure(solution)
        if problem.is_sized:
            solution, _, _ = problem.sizes.solved(layer.solve, solution, keywords)
            if bool((solution.status == Status.CAP_RELAXED).any()):
                raise InfeasibleError(CAP_NOT_FOUND)
        if not self.origin.refines:
            self.check_units(mu_hat)
        weights = solution.weights.detach().cpu()
        if holdings is not None:
            problem.warn_of_trade_limits(weights, holdings)
        is_single = weights.shape[:-1] == (1,) and np.ndim(_plain(mu_hat)) == 1
        return _labelled((weights[0] if is_single else weights).numpy(), self.assets, mu_hat)

    def check_units(self, estimates: Any) -> None:
        """Warn of estimates whose size is far from that of training's, or from any volatility."""
        values = np.asarray(_plain(estimates), float)
        size, usual = float(np.sqrt(np.nanmean(values**2))), self.origin.estimate_size
        if usual and size and not 1 / 30 < size / usual < 10:
            comparison = f"{size / usual:.3g} times the size of training's"
        elif self.sigma is not None and np.nanmedian(values**2) > 9 * np.diag(self.sigma).mean():
            comparison = "several times the assets' volatility"
        else:
            return
        warn(
            f"The estimates are {comparison}, so they look to be in other units. They must be per "
            "period, in fractions."
        )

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
        mandate = self.mandate.replace(custom=constraints)
        return replace(self, mandate=mandate, lacks_constraints=False)

    def with_objects(
        self, constraints: Constraints | None = None, model: Any = None, covariance: Any = None
    ) -> "LearnedXi":
        """A copy with those of training's Python objects that are given, which no file holds."""
        learned = self if constraints is None else self.with_constraints(constraints)
        if model is not None:
            fitted = with_parameters_of(self.model, model)
            if self.origin.step:
                note_fitted(fitted, model, self.origin.seen)
            learned = replace(learned, model=fitted)
        if covariance is not None and self.origin.covariance != OWN:
            raise InputError(
                "This Ξ was not trained with your own estimator. Leave out covariance=."
            )
        return learned if covariance is None else replace(learned, estimator=covariance)

    def save(
        self,
        path: str | os.PathLike[str],
        *,
        matrix: bool = False,
        yearly: bool = False,
        percent: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write a .json, .csv or .npz export, as `diffxi export` does, or a folder's xi.json."""
        record, path = (
            self.record(matrix=matrix, yearly=yearly, percent=percent),
            Path(path).expanduser(),
        )
        formats.write_export(record, files.in_folder(path, "xi.json"), overwrite)
        if UNSTORED in self.caveats:
            logger.warning("%s", UNSTORED)

    def record(
        self, *, matrix: bool = False, yearly: bool = False, percent: bool = False
    ) -> Record:
        """The fields that every format stores. The model and the mandate are never converted."""
        units = Units.of(yearly, percent, self.origin.periods_per_year)
        xi, covariance = self.xi.to_numpy() * units.of_xi, self.covariance
        if not (np.isfinite(xi) & (xi >= 0)).all():
            raise StorageError(
                "ξ is negative or not finite, so it was not written. Train it again."
            )
        factors = covariance if isinstance(covariance, Factors) else None
        dense = None if factors and len(xi) > MOST_STORED_DENSE else self.sigma
        cap = None if self.max_variance == math.inf else self.max_variance  # which JSON lacks

        def scaled(table: Any, factor: float) -> np.ndarray | None:
            return None if table is None else np.asarray(table) * factor

        record = StoredXi(
            assets=self.assets,
            units=str(units),
            max_variance=cap and cap * units.of_variance,
            period=self.origin.period,
            unstored_constraints=self.lacks_constraints or self.mandate.custom is not None,
            model=None if self.model is None else model_fields(self.model, self.encoding),
            xi=np.diag(xi) if matrix else xi,
            next_estimate=scaled(self.next_estimate, units.of_return),
            benchmark=scaled(self.benchmark, 1),
            sigma=scaled(dense, units.of_variance),
            loadings=scaled(factors and factors.loadings, units.of_variance**0.5),
            specific_variance=scaled(factors and factors.specific_variance, units.of_variance),
            caveats=self.caveats,
            **{name: getattr(self, name) for name in _STORED_AS_THEY_ARE},
        ).model_dump()
        return record.pop("origin") | record

    @classmethod
    def from_record(cls, record: Record) -> "LearnedXi":
        """The inverse of `record`, in per-period fractions whatever the record's units."""
        stored = StoredXi.model_validate(record | {"origin": record})
        units, assets = Units.parse(stored.units), pd.Index(stored.assets)

        def unscaled(values: Any, factor: float) -> Any:
            return None if values is None else values / factor

        def by_asset(values: np.ndarray | None) -> pd.Series | None:
            return None if values is None else pd.Series(values, assets)

        xi, sigma = stored.xi / units.of_xi, unscaled(stored.sigma, units.of_variance)
        cap, factors = unscaled(stored.max_variance, units.of_variance), None
        if (loadings := unscaled(stored.loadings, units.of_variance**0.5)) is not None:
            factors = Factors(loadings, unscaled(stored.specific_variance, units.of_variance))
            sigma = factors.dense() if sigma is None else sigma
        model, encoding = model_from(stored.model) if stored.model else (None, Encoding())
        return cls(
            xi=pd.Series(xi.diagonal() if xi.ndim == 2 else xi, assets, name="xi"),
            sigma=None if sigma is None else pd.DataFrame(sigma, assets, assets),
            max_variance=math.inf if cap is None and sigma is not None else cap,
            next_estimate=by_asset(unscaled(stored.next_estimate, units.of_return)),
            lacks_constraints=stored.unstored_constraints,
            model=model,
            factors=factors,
            benchmark=by_asset(stored.benchmark),
            encoding=encoding,
            **{name: getattr(stored, name) for name in _STORED_AS_THEY_ARE},
        )


def _plain(values: Any) -> Any:
    return values.tolist() if hasattr(values, "detach") else values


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
