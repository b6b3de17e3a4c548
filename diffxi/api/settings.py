"""All the settings of a run, and those that do not go together."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import Field, model_validator

from diffxi.api.sections import (
    Computing,
    Confirming,
    Estimating,
    Forecasting,
    Output,
    Portfolio,
    Reading,
    Remembering,
    Risk,
    Training,
    Walking,
)
from diffxi.mandate.core import CAPS, CoreSettings
from diffxi.mandate.mandate import NEEDS, TermSettings
from diffxi.mandate.sizes import SIZE_KEYWORDS
from diffxi.setting import Source, flag, require_needs, setting

# Simulated trials are the paper's problem, on one Σ, with no dates to trade between.
_IN_PAPER: tuple[str, ...] = (
    "max_variance",
    "max_volatility",
    "min_weight",
    "max_weight",
    "groups",
    "constraints",
)
_IN_PAPER += SIZE_KEYWORDS
HISTORICAL_ONLY = (
    "estimates",
    "features",
    "candidate",
    "mean",
    "horizon",
    "signals",
    "refine_estimates",
    "model",
    "risk_scale",
    "risk_model",
    *(k for k in CoreSettings.model_fields | TermSettings.model_fields if k not in _IN_PAPER),
)
# Views take any mandate, and none of the ways to learn from history.
_NOT_WITH_VIEWS = (
    *("estimates", "signals", "features", "candidate", "refine_estimates", "model", "fixed_trials"),
)
# What a default of None comes to in the plainest run, whose config spells it out.
PLAINEST = {"cost_aversion": 0.0, "rebalance_every": 1, "risk_scale": 1.0, "covariance": "auto"}


class ProblemSettings(
    Confirming, Remembering, Risk, TermSettings, CoreSettings, Forecasting, Reading
):
    """The data and the mandate, from which every command builds a date's problem."""

    returns: Source = setting(None, "A file of returns or prices, or a named data set.")

    @model_validator(mode="after")
    def _choices_name_files(self) -> Self:
        if self.read:
            from diffxi.data.reader.choices import parse_choices

            parse_choices(self.read, getattr(self, "rival", ()))
        return self

    def given(self, *names: str) -> str | None:
        """The flag of the first of these settings that differs from its default."""
        for name in names:
            value, default = getattr(self, name), type(self).model_fields[name].default
            if value is not default and not (
                isinstance(value, str | float | int | dict | list)
                and value == PLAINEST.get(name, default)
            ):
                return flag(name)
        return None

    @property
    def has_forecasts(self) -> bool:
        return self.estimates is not None or self.signals is not None

    def formats(self, known: Iterable[str]) -> dict[str, Any]:
        """The options of every reader but that of the returns, which make the assets `known`."""
        options = self.model_dump(include={"date_order", "decimal"})
        return options | {"read": self.choices, "known": list(known)}

    @property
    def choices(self) -> dict[str, str]:
        """Those of --read, with the ones that --shift-estimates stands for."""
        shifted = ("estimates.dated", "signals.dated") if self.shift_estimates else ()
        return (self.read or {}) | dict.fromkeys(shifted, "made")


class Settings(Output, Computing, Training, Estimating, ProblemSettings):
    """All that a training run needs."""

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        given, historical = self.given, self.is_historical
        objective = (
            "Your objective" if callable(self.objective) else f"--objective {self.objective}"
        )
        has_views = self.views is not None
        needs = {
            "returns, for Σ": self.returns is None and given("views"),
            "no --views": has_views
            and (
                given(*_NOT_WITH_VIEWS)
                or (self.objective not in (None, "mean") and objective)
                or (historical and "--trials historical")
                or (self.risk_scale == "auto" and "--risk-scale auto")
            ),
            "--estimates or --views": not given("estimates", "views") and given("estimates_per"),
            "returns, and not scores": self.estimates_kind == "scores" and given("estimates_per"),
            "--trials historical": not (historical or has_views)
            and (
                given(*(name for name in HISTORICAL_ONLY if name != "cost_bps"))
                or (self.objective not in (None, "mean", "tail", "worst") and objective)
            ),
            "--trials simulated": historical
            and (given("fixed_trials") or (self.objective == "worst" and objective)),
            "--estimates": not given("estimates", "views") and given("estimates_kind"),
            "--estimates or --signals": not self.has_forecasts
            and (
                given("shift_estimates")
                or (not has_views and given("horizon"))
                or (self.rebalance_every == "forecasts" and "--rebalance-every forecasts")
            ),
            "no --estimates": given("estimates") and given("signals"),
            "--candidate auto": given("candidate")
            and given("refine_estimates", "signals", "model"),
            "the built-in model, since your own gives its own mu_hat": given("model")
            and given("refine_estimates"),
            "model=": not given("model") and given("optimizer"),
            "no --learning-rate, since it sets its own": given("learning_rate")
            and given("optimizer"),
            "--mean exponential": self.mean == "plain" and given("mean_half_life"),
            "--covariance exponential": self.covariance != "exponential"
            and given("covariance_half_life"),
            "--covariance factor": self.covariance not in (None, "auto", "factor")
            and given("factors"),
            "no --sigma": given("sigma") and given("covariance", "factors", "risk_model"),
            "--benchmark": not given("benchmark") and given("max_tracking_error"),
            "no --benchmark, under which the cap is --max-tracking-error": given("benchmark")
            and given("max_volatility"),
            "no --max-variance": given("max_variance") and given("max_tracking_error"),
            "a --budget other than 0": self.budget == 0 and given("benchmark"),
            "no --overwrite": self.overwrite and given("resume"),
            "--out": self.out is None and given("resume"),
        }
        for needed, asked in needs.items():
            if asked:
                raise ValueError(f"{asked} needs {needed}. Change one of the two.")
        require_needs(NEEDS, given)
        return self

    @property
    def refines(self) -> bool:
        """Whether the built-in model is to give its own estimates."""
        return self.model is None and (self.refine_estimates or self.signals is not None)

    @property
    def is_historical(self) -> bool:
        is_default = self.trials is None and self.views is None
        return self.trials == "historical" or (is_default and self.returns is not None)

    @property
    def is_papers_problem(self) -> bool:
        """Whether trials are simulated around the returns' own mean, with the paper's limits."""
        return not self.is_historical and self.views is None

    def idle(self, defaults: Mapping[str, object], trades_for_free: bool) -> Iterator[str]:
        """A warning for each setting that was given and has no effect.

        A run's config spells out the `defaults` that follow from the data, which draw none.
        """
        is_free = ("cost_aversion", trades_for_free, "where trading costs nothing")
        for names, applies, reason in (*self._idle_cases(), is_free):
            for name in names.split() if applies else ():
                if self.given(name) and (
                    name not in defaults or getattr(self, name) != defaults[name]
                ):
                    yield f"{flag(name)} has no effect {reason}."

    def _idle_cases(self) -> list[tuple[str, object, str]]:
        simulated = not self.is_historical
        return [
            ("tail_share", self.objective != "tail", "without --objective tail"),
            ("mean mean_half_life", self.has_forecasts, "beside --estimates"),
            (
                "window",
                self.has_forecasts and not isinstance(self, Walking),
                "beside --estimates",
            ),
            ("steps learning_rate", self.candidate == "identity", "on κI, which comes from a grid"),
            ("held_out_share", simulated, "on simulated trials"),
            ("cost_bps", self.is_papers_problem, "on simulated trials"),
            ("validation_share", self.model is None, "on the built-in model, which has a prior"),
            ("features", self.candidate != "auto", f"with --candidate {self.candidate}"),
            (
                "covariance",
                self.given("risk_model") and self.covariance != "factor",
                "beside --risk-model",
            ),
            (
                "precision",
                self.backend in ("numba", "cuda", "cvxpylayers"),
                f"on the {self.backend} backend",
            ),
        ]


class BacktestSettings(Settings, Walking):
    """All that a backtest needs."""

    @model_validator(mode="after")
    def _walks_on_history(self) -> Self:
        if self.returns is None:
            raise ValueError("A backtest needs returns. Name a file or a data set.")
        if self.views is not None:
            raise ValueError(
                "Views are for the next period alone, so they cannot be backtested. Give their "
                "history as --estimates."
            )
        if not self.is_historical:
            raise ValueError(
                "A backtest trains on historical trials. To test a Ξ from simulated ones, "
                "train it first and pass it with --xi."
            )
        return self

    def _idle_cases(self) -> list[tuple[str, object, str]]:
        held_out = (
            "held_out_share held_out_trials",
            True,
            "in a backtest, where every date traded is held out",
        )
        return [*super()._idle_cases(), held_out]


class AllocationSettings(Portfolio, ProblemSettings):
    """All that an allocation needs beside the export. What is not given is as stored."""

    max_variance: Annotated[float, Field(ge=0)] | None = setting(
        None, "The risk cap, a variance per period. inf lifts it."
    )
    model: Any = setting(None, "From Python: a module made as for training.")
    covariance: Any = setting(None, "From Python: training's own estimator of Σ.")
    refresh_sigma: bool | None = setting(
        None,
        "Whether Σ, the default cap and the risk scale follow RETURNS, as in a backtest. They do "
        "if those are newer than training's, unless training was given its Σ.",
    )

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        for names, what in ((CAPS, "the cap"), (("refresh_sigma", "sigma", "risk_model"), "Σ")):
            given = [flag(k) for k in names if self.given(k) and getattr(self, k) is not False]
            if len(given) > 1:
                raise ValueError(f"{' and '.join(given)} each set {what}. Give one.")
        if self.refresh_sigma and self.returns is None:
            raise ValueError("--refresh-sigma estimates Σ from returns. Give a file of them.")
        can_trade = self.holdings is not None or (self.prices is not None and self.portfolio_value)
        if not can_trade and (asked := self.given("prices", "lot_size")):
            raise ValueError(
                f"{asked} is for trades, which need --holdings or, for a first purchase, --prices "
                "and --portfolio-value."
            )
        return self
