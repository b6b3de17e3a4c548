"""All the settings of a run, and those that do not go together."""

from collections.abc import Iterator, Mapping
from typing import Self

from pydantic import model_validator

from diffxi.api.fields import Source, flag, setting
from diffxi.api.sections import (
    Computing,
    Desk,
    Estimating,
    Forecasting,
    Limits,
    Output,
    Reading,
    Trading,
    Training,
    Walking,
)

# Simulated trials are the paper's problem, on one Σ, with no dates to trade between.
_HISTORICAL_ONLY = (
    "estimates",
    "features",
    "candidate",
    "mean",
    *Desk.model_fields,
    *(name for name in Trading.model_fields if name != "cost_bps"),
)


class Settings(
    Output, Computing, Training, Trading, Desk, Limits, Estimating, Forecasting, Reading
):
    """All that a training run needs."""

    returns: Source = setting(None, "A file of returns or prices, or a named data set.")

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        given, historical = self.given, self.is_historical
        objective = f"--objective {self.objective}"
        needs = {
            "--trials historical": not historical
            and (
                given(*_HISTORICAL_ONLY)
                or (self.objective in ("utility", "sharpe", "net") and objective)
            ),
            "--trials simulated": historical
            and (given("fixed_trials") or (self.objective == "worst" and objective)),
            "--estimates": not given("estimates") and given("estimates_kind", "shift_estimates"),
            "--mean exponential": self.mean == "plain" and given("mean_half_life"),
            "--covariance exponential": self.covariance != "exponential"
            and given("covariance_half_life"),
            "--covariance factor": self.covariance not in ("auto", "factor") and given("factors"),
            "no --sigma": given("sigma") and given("covariance", "factors", "risk_model"),
            "--benchmark": not given("benchmark")
            and given("max_tracking_error", "max_active_weight"),
            "no --benchmark, under which the cap is --max-tracking-error": given("benchmark")
            and given("max_volatility"),
            "no --max-variance": given("max_variance") and given("max_tracking_error"),
            "a --budget other than 0": self.budget == 0 and given("benchmark"),
            "--sectors": not given("sectors") and given("max_sector_active"),
            "no --overwrite": self.overwrite and given("resume"),
            "--out": self.out is None and given("resume"),
        }
        for needed, asked in needs.items():
            if asked:
                raise ValueError(f"{asked} needs {needed}. Change one of the two.")
        return self

    @property
    def is_historical(self) -> bool:
        return self.trials == "historical" or (self.trials is None and self.returns is not None)

    def given(self, *names: str) -> str | None:
        """The flag of the first of these settings that differs from its default."""
        for name in names:
            value, default = getattr(self, name), type(self).model_fields[name].default
            if value is not default and not (
                isinstance(value, str | float | int | dict) and value == default
            ):
                return flag(name)
        return None

    def idle(self, defaults: Mapping[str, object]) -> Iterator[str]:
        """A notice for each setting that was given and has no effect.

        A run's config spells out the `defaults` that follow from the data, which draw none.
        """
        for names, applies, reason in self._idle_cases():
            for name in names.split() if applies else ():
                if self.given(name) and (
                    name not in defaults or getattr(self, name) != defaults[name]
                ):
                    yield f"{flag(name)} has no effect {reason}."

    def _idle_cases(self) -> list[tuple[str, object, str]]:
        simulated, free = (
            not self.is_historical,
            isinstance(self.cost_bps, float) and not self.cost_bps,
        )
        return [
            ("tail_share", self.objective != "tail", "without --objective tail"),
            ("mean mean_half_life", self.given("estimates"), "beside --estimates"),
            (
                "window",
                self.given("estimates") and not isinstance(self, Walking),
                "beside --estimates",
            ),
            ("steps learning_rate", self.candidate == "identity", "on κI, which comes from a grid"),
            ("held_out_share cost_bps", simulated, "on simulated trials"),
            ("features", self.candidate != "auto", f"with --candidate {self.candidate}"),
            ("cost_aversion", free, "where trading costs nothing"),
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
