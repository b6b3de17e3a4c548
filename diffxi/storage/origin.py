"""How a Ξ was made."""

from dataclasses import dataclass, field
from typing import Any

from diffxi._version import __version__
from diffxi.data.estimators import Estimators
from diffxi.data.seen import SeenPeriods

_PERIODS = {"year": 1, "quarter": 4, "month": 12, "week": 52, "day": 252}


@dataclass(frozen=True)
class Origin:
    """How a Ξ was made. Everything is None for a CSV that has lost its record."""

    trials: str | None = None  # simulated or historical
    estimates: str | None = None  # trailing mean, forecasts, signals or views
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
    factors: int | None = None  # as asked of the statistical factor model
    information_coefficient: float | None = None  # that turns scores into returns
    estimate_size: float | None = None  # the root mean square of training's estimates
    input_units: dict[str, str] = field(default_factory=dict)  # by input, as given or as inferred
    restraint: str | None = None  # in words: how its portfolios compare with Markowitz's
    history: int | None = None  # the latest periods that are seen at each date; None for all
    data_warnings: list[str] = field(default_factory=list)  # the others that reading gave
    file_digests: dict[str, str] = field(default_factory=dict, compare=False)  # by setting
    forecast_days: int | None = None  # between forecasts, if those were less frequent than returns
    dated_settings: list[str] = field(default_factory=list)  # the mandate's that changed by date
    feature_names: list[str] | None = None  # the user's own that it was given, if that is recorded
    refines: bool = False  # whether the model gives its own μ̂, with which its ξ goes
    lessons: list[str] = field(default_factory=list)  # in words: what was learned beside ξ
    learned_cost_aversion: bool = False
    undated_assets: list[str] = field(default_factory=list)  # these two are as in `SeenPeriods`
    row_checksums: list[int] = field(default_factory=list)

    @property
    def seen(self) -> SeenPeriods:
        return SeenPeriods(self.last_date, tuple(self.undated_assets), tuple(self.row_checksums))

    @property
    def next_period(self) -> str:
        """What messages call the period that the stored terms are for."""
        return f"the period after {self.last_date or 'the last training row'}"

    @property
    def period(self) -> str | None:
        """The name of one period, such as "month"."""
        per_year = self.periods_per_year or 0
        return next(
            (name for name, count in _PERIODS.items() if 0.9 < per_year / count < 1.5), None
        )

    @property
    def estimators(self) -> Estimators:
        """Training's estimators. A Σ that the user gave is replaced by the default estimate."""
        method = "auto" if self.covariance in (None, "given") else str(self.covariance)
        return Estimators(
            self.window or 1,
            self.mean_half_life,
            method,
            self.covariance_half_life,
            self.factors,
            self.information_coefficient,
        )
