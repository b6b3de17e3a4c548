"""A learned Ξ, with all that is needed to use it."""

import logging
import math
import os
from dataclasses import asdict, dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from diffxi import labels
from diffxi.data.estimators import OWN
from diffxi.data.risk import Factors
from diffxi.data.warnings import warn
from diffxi.display import Displayed
from diffxi.errors import InputError, StorageError
from diffxi.layer import robust_weights
from diffxi.models.encoding import Encoding
from diffxi.models.provenance import note_fitted
from diffxi.models.xi import XiModel
from diffxi.policy.costs import trading_terms
from diffxi.policy.engine import Engine
from diffxi.policy.mandate import Mandate
from diffxi.policy.policy import Policy
from diffxi.policy.region import Region
from diffxi.policy.risk_scale import RiskRecord
from diffxi.policy.risks import as_covariance
from diffxi.problem import Constraints
from diffxi.storage import files, formats
from diffxi.storage.fields import frozen, mandate_fields, mandate_from, table_fields, table_from
from diffxi.storage.models import model_fields, model_from, with_parameters_of
from diffxi.storage.origin import Origin
from diffxi.storage.records import Record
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
        found = [MEMORISED] if self.origin.trials == "simulated" else []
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

    @property
    def region(self) -> Region:
        """The mandate's limits for the period after the last date seen."""
        listed = ~self.xi.index.isin(self.passive)[None]
        benchmark = None if self.benchmark is None else self.benchmark.to_numpy()[None]
        return Region.of(self.mandate, self.assets, listed, benchmark, Engine())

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
            holdings: The weights held now. Without them, costs and the turnover limit are off.
                A first purchase, from none at all, is free of that limit.
        """
        self.require_constraints()
        if sigma is None and (stored := self.covariance) is not None:
            sigma = as_covariance(stored, Engine())
        max_variance = self.max_variance if max_variance is None else max_variance
        if sigma is None or max_variance is None:
            raise InputError(
                "This Ξ came from a CSV without its JSON record, so it has no Σ and no cap. "
                "Pass sigma and max_variance, or load the JSON export."
            )
        mu_hat = pd.Series(mu_hat) if isinstance(mu_hat, dict) else mu_hat
        terms, mandate = self.region.keywords(), self.mandate
        rates = mandate.rates(self.assets)
        terms |= mandate.standing_terms(rates)
        if holdings is not None:
            is_empty = not len(holdings)
            held = np.zeros(len(self.xi)) if is_empty else holdings
            terms["holdings"] = held = labels.in_order(held, self.assets, "holdings")
            terms |= trading_terms(rates, mandate.costs.aversion / mandate.costs.horizon)
            if mandate.max_turnover is not None:
                invested = np.array(_plain(held), bool).any(-1)
                terms["max_turnover"] = np.where(invested, mandate.max_turnover, np.inf)
        solved = robust_weights(
            labels.in_order(mu_hat, self.assets, "mu_hat"),
            self.xi,
            labels.in_order(sigma, self.assets, "sigma", square=True),
            max_variance,
            **terms,
        )
        if not self.origin.refines:
            self.check_units(mu_hat)
        return _labelled(solved.detach().cpu().numpy(), self.assets, mu_hat)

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
        mandate = replace(self.mandate, custom=constraints)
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
        unstored = self.lacks_constraints or self.mandate.custom is not None

        def scaled(table: Any, factor: float) -> np.ndarray | None:
            return None if table is None else np.asarray(table) * factor

        return {
            "assets": self.assets,
            "units": str(units),
            "max_variance": cap and cap * units.of_variance,
            "period": self.origin.period,
            **asdict(self.origin),
            "caveats": self.caveats,
            "mandate": mandate_fields(self.mandate) | {"unstored_constraints": unstored},
            "model": None if self.model is None else model_fields(self.model, self.encoding),
            "risk_scale": self.risk_scale,
            "risk_record": self.risk_record and asdict(self.risk_record),
            "effects": table_fields(self.effects),
            "features": table_fields(self.features),
            "passive": self.passive,
            "xi": np.diag(xi) if matrix else xi,
            "next_estimate": scaled(self.next_estimate, units.of_return),
            "benchmark": scaled(self.benchmark, 1),
            "sigma": scaled(dense, units.of_variance),
            "loadings": scaled(factors and factors.loadings, units.of_variance**0.5),
            "specific_variance": scaled(factors and factors.specific_variance, units.of_variance),
        }

    @classmethod
    def from_record(cls, record: Record) -> "LearnedXi":
        """The inverse of `record`, in per-period fractions whatever the record's units."""
        units, assets = Units.parse(record["units"]), pd.Index(record["assets"])

        def unscaled(name: str, factor: float) -> Any:
            return None if record[name] is None else record[name] / factor

        def by_asset(values: np.ndarray | None) -> pd.Series | None:
            return None if values is None else pd.Series(values, assets)

        xi, sigma = unscaled("xi", units.of_xi), unscaled("sigma", units.of_variance)
        cap, factors = unscaled("max_variance", units.of_variance), None
        if (loadings := unscaled("loadings", units.of_variance**0.5)) is not None:
            factors = Factors(loadings, unscaled("specific_variance", units.of_variance))
            sigma = factors.dense() if sigma is None else sigma
        model, encoding = model_from(record["model"]) if record["model"] else (None, Encoding())
        risk_record = record.get("risk_record")
        return cls(
            xi=pd.Series(xi.diagonal() if xi.ndim == 2 else xi, assets, name="xi"),
            sigma=None if sigma is None else pd.DataFrame(sigma, assets, assets),
            max_variance=math.inf if cap is None and sigma is not None else cap,
            mandate=mandate_from(record["mandate"]),
            origin=Origin(**{f.name: record[f.name] for f in fields(Origin) if f.name in record}),
            next_estimate=by_asset(unscaled("next_estimate", units.of_return)),
            lacks_constraints=record["mandate"]["unstored_constraints"],
            model=model,
            factors=factors,
            benchmark=by_asset(record["benchmark"]),
            passive=tuple(record["passive"]),
            features=table_from(record["features"]),
            effects=table_from(record["effects"]),
            risk_scale=record.get("risk_scale", 1.0),
            risk_record=risk_record and RiskRecord(**frozen(risk_record)),
            encoding=encoding,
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
