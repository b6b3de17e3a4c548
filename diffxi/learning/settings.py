"""Every setting, once. The flags, the config keys and the keywords of `fit` all come from here."""

import datetime
import difflib
import math
import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from diffxi import limits
from diffxi.errors import InputError

WITHOUT_FLAG = ("groups", "constraints")  # these take a config or Python
_SURELY_PERCENT = 5  # no mandate has a weight of 500%


def _bound(value: Any) -> Any:
    """A number, a list, or a table by name, which a flag spells as 0.3,Tech=0.1."""
    if isinstance(value, str):
        pairs = [part.rpartition("=") for part in value.split(",")]
        table = {name.strip() or "*": float(number) for name, _, number in pairs}
        return table["*"] if list(table) == ["*"] else table
    if hasattr(value, "items"):
        return {str(name): bound for name, bound in value.items()}
    return value.tolist() if hasattr(value, "tolist") else value


def _text(value: Any) -> Any:
    if isinstance(value, datetime.date):
        return value.isoformat()
    return str(value) if type(value) is int else value


def _names(value: Any) -> Any:
    listed = hasattr(value, "__iter__") and not isinstance(value, str)
    return [str(name) for name in value] if listed else value


def _source(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, bool | int | float | dict | datetime.date):
        raise ValueError("it must be a file's name or a table of numbers")
    return value


def _plain_int(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("it must be a whole number")
    return value


Bound = Annotated[float | list[float] | dict[str, float] | None, BeforeValidator(_bound)]
Date = Annotated[str | None, BeforeValidator(_text)]
Source = Annotated[Any, BeforeValidator(_source)]  # a path or, from Python, the data itself
Whole = Annotated[int, BeforeValidator(_plain_int)]
Count = Annotated[Whole, Field(gt=0)]
TrialCount = Annotated[Whole, Field(ge=2, le=limits.MAX_TRIALS)]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Share = Annotated[float, Field(gt=0, lt=1)]


def _setting(default: Any, help_text: str) -> Any:
    return Field(default, description=help_text)


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def of(cls, values: Mapping[str, Any]) -> Self:
        """Checked settings. A value of None stands for the default."""
        for key in values:
            if key not in cls.model_fields:
                nearest = difflib.get_close_matches(key, cls.model_fields, 1, 0.4)
                advice = f"Did you mean {nearest[0]!r}?" if nearest else "See --help for them all."
                raise InputError(f"There is no setting {key!r}. {advice}")
        try:
            return cls(**{key: value for key, value in values.items() if value is not None})
        except ValidationError as error:
            raise InputError(cls._complaint(error.errors()[0])) from None

    @classmethod
    def _complaint(cls, fault: Any) -> str:
        cause = fault["msg"].removeprefix("Value error, ")
        if not fault["loc"]:
            return cause
        name = fault["loc"][0]
        place = ".".join(map(str, fault["loc"])) if name == "groups" else name
        return (
            f"{place!r} cannot be {repr(fault['input'])[:60]}: {cause[0].lower()}{cause[1:]}. "
            f"{flag(name)}: {cls.model_fields[name].description}"
        )


def flag(name: str) -> str:
    """How a user spells a setting: as its flag, if it has one."""
    return name if name in WITHOUT_FLAG else "--" + name.replace("_", "-")


class GroupLimit(_Section):
    assets: Annotated[list[str], BeforeValidator(_names), Field(min_length=1)]
    min: Annotated[float, Field(allow_inf_nan=False)] | None = None
    max: Annotated[float, Field(allow_inf_nan=False)] | None = None

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("a group needs a min or a max")
        if max(abs(self.min or 0), abs(self.max or 0)) >= _SURELY_PERCENT:
            raise ValueError("its limits are fractions, so 0.3 is 30%")
        return self


class Reading(_Section):
    """Reading the returns"""

    kind: Literal["fractions", "percent", "gross", "prices", "log"] | None = _setting(
        None, "What the file's values are. Inferred, except for log returns."
    )
    table: str | int | None = _setting(None, "The table or sheet, by name or number from 1.")
    assets: Annotated[str | list[str] | None, BeforeValidator(_names)] = _setting(
        None, "The assets to keep, separated by commas."
    )
    start: Date = _setting(None, "The first year, month or day to keep, such as 1990-01.")
    end: Date = _setting(None, "The last year, month or day to keep.")
    frequency: Literal["weekly", "monthly", "quarterly", "yearly"] | None = _setting(
        None, "A coarser frequency to compound the returns to."
    )
    periods_per_year: Positive | None = _setting(
        None, "Rows in a year, such as 12 or 252. Inferred from the dates, if there are any."
    )
    date_order: Literal["day-first", "month-first"] | None = _setting(
        None, "How to read 01/02/2020, where the column does not settle it."
    )
    decimal: Literal["point", "comma"] | None = _setting(
        None, "The decimal mark, where the file does not settle it."
    )


class Forecasting(_Section):
    """Your own forecasts"""

    estimates: Source = _setting(
        None,
        "A file of forecasts per period, in place of the trailing mean. One dated t is for the "
        "return dated t, and was known before that period began.",
    )
    estimates_kind: Literal["fractions", "percent"] | None = _setting(
        None, "The forecasts' unit. Fractions, unless plainly percent."
    )
    shift_estimates: bool = _setting(
        False, "The forecasts are dated when made: one dated t is for the return after t."
    )


class Estimating(_Section):
    """Estimating μ and Σ"""

    window: Count | None = _setting(
        None, "N, the periods in the trailing mean. Default: two years, or 24 undated rows."
    )
    mean: Literal["plain", "exponential"] = _setting("plain", "How the window is weighted.")
    mean_half_life: Positive | None = _setting(
        None, "Of the exponential mean, in periods. Default: half the window."
    )
    covariance: Literal["auto", "sample", "ledoit-wolf", "exponential"] = _setting(
        "auto", "The estimator of Σ. auto is sample, or ledoit-wolf under two dates an asset."
    )
    covariance_half_life: Positive | None = _setting(
        None, "Of the exponential Σ, in periods. Default: a quarter of the dates."
    )
    sigma: Source = _setting(None, "A file with your own labelled Σ, per period, in fractions.")
    missing: Literal["auto", "drop-assets", "drop-dates"] = _setting(
        "auto", "What training leaves out where values are missing. auto keeps the more data."
    )


class Limits(_Section):
    """Limits on the portfolio"""

    max_variance: Positive | None = _setting(
        None, "The risk cap v, a variance per period, in fractions. Default: 1.15 × equal weight's."
    )
    max_volatility: Positive | None = _setting(
        None, "The risk cap as a yearly volatility, a fraction: 0.15 is 15%."
    )
    min_weight: Bound = _setting(
        None, "The least weight, a fraction: 0.01, or 0.01,Tech=0.05 to name assets. Default: 0."
    )
    max_weight: Bound = _setting(
        None, "The greatest weight, a fraction: 0.3, or 0.3,Tech=0.1 to name assets."
    )
    groups: dict[str, GroupLimit] = _setting(
        {}, "Limits on groups, in a config: a table [groups.NAME] with assets, and min or max."
    )
    constraints: Any = _setting(
        None, "From Python: a function from the cvxpy weights to a list of convex constraints."
    )

    @model_validator(mode="after")
    def _limits_agree(self) -> Self:
        if self.max_variance and self.max_volatility:
            raise ValueError("Give --max-variance or --max-volatility, not both.")
        if self.max_volatility and self.max_volatility > 3:
            raise ValueError(
                f"--max-volatility is a fraction, so {self.max_volatility:g} would cap nothing. "
                f"For {self.max_volatility:g}% a year, give {self.max_volatility / 100:g}."
            )
        if self.constraints is not None and not callable(self.constraints):
            raise ValueError("constraints must be a Python function of the cvxpy weights.")
        for name in ("min_weight", "max_weight"):
            bound = getattr(self, name)
            numbers = bound.values() if isinstance(bound, dict) else bound
            for number in [bound] if isinstance(bound, float) else numbers or []:
                if math.isnan(number) or _SURELY_PERCENT <= abs(number) < math.inf:
                    raise ValueError(f"{flag(name)} is {number:g}. Give a fraction: 0.3 is 30%.")
        return self


class Training(_Section):
    """Training"""

    trials: Literal["simulated", "historical"] | None = _setting(
        None,
        "historical judges estimates by the returns that followed. simulated draws them around a "
        "known μ, as the paper does. Default: historical for a file.",
    )
    objective: Literal["mean", "tail", "worst", "sharpe", "net"] = _setting(
        "mean",
        "The mean return, the mean of the worst tail, the worst trial (simulated only), or the "
        "Sharpe ratio or return net of costs (historical only).",
    )
    tail_share: Share = _setting(0.1, "The share of trials in the worst tail, a fraction.")
    cost_bps: Annotated[float, Field(ge=0, le=5000)] = _setting(
        10.0, "The cost of trading, in basis points of the value traded."
    )
    candidate: Literal["auto", "identity", "return-variance", "estimate-variance", "free"] = (
        _setting("auto", "The form of ξ on historical trials. auto lets validation choose.")
    )
    steps: Annotated[Whole, Field(ge=0, le=9_999_999)] | None = _setting(
        None, "Gradient steps. Default: 300 on simulated trials, 60 on historical ones."
    )
    learning_rate: Positive = _setting(0.2, "Adam's step size, in units of log ξ.")
    batch_size: TrialCount | None = _setting(
        None, "Trials a step. Default: 1,024, and fewer for many assets or a slow backend."
    )
    fixed_trials: TrialCount | None = _setting(
        None, "Train on one fixed set of this many simulated trials, not on fresh ones each step."
    )
    held_out_trials: TrialCount | None = _setting(
        None, "Trials that score each checkpoint. Default: 10,000, and fewer for many assets."
    )
    held_out_share: Share = _setting(
        0.2, "The final dates that neither training nor selection sees, a fraction of the trials."
    )
    seed: Annotated[Whole, Field(ge=0, lt=2**53)] = _setting(0, "Seeds every random draw.")


class Computing(_Section):
    """Computing"""

    backend: Literal["auto", "numba", "torch", "cvxpylayers"] = _setting(
        "auto", "The solver. auto is the fastest that can do the job."
    )
    device: Literal["auto", "cpu", "cuda", "mps"] = _setting(
        "auto", "Where to train. auto is CUDA if present, else the CPU."
    )
    precision: Literal["float64", "float32"] | None = _setting(
        None, "Of the torch backend. Default: float64, or float32 on mps."
    )
    cone_solver: Literal["diffcp", "clarabel", "moreau"] | None = _setting(
        None, "The solver inside the cvxpylayers backend. Default: diffcp; clarabel with groups."
    )
    cross_check: Literal["auto", "always", "never"] = _setting(
        "auto", "Whether to check the fast backend against cvxpylayers. auto: up to 200 assets."
    )


class Output(_Section):
    """Output"""

    out: Annotated[str | None, BeforeValidator(_source)] = _setting(
        None, "The folder to write. The command's default is a new folder under runs/."
    )
    checkpoint_every: Count | None = _setting(
        None, "Steps between checkpoints. Default: a tenth of the steps."
    )
    resume: bool = _setting(False, "Finish the run in that folder, with its stored settings.")
    overwrite: bool = _setting(False, "Replace the run in that folder.")


class Walking(_Section):
    """Walking forward"""

    history: Count | None = _setting(
        None, "H, the periods seen at each date. Default: twenty years, or half the data if less."
    )
    refit_every: Count | None = _setting(
        None, "K, the periods between retrainings. Default: a year, or 12 undated rows."
    )
    xi: Source = _setting(None, "An export or run folder, to hold fixed as one more strategy.")


class Settings(Output, Computing, Training, Limits, Estimating, Forecasting, Reading):
    """All that a training run needs."""

    returns: Source = _setting(None, "A file of returns or prices, or a named data set.")

    @model_validator(mode="after")
    def _settings_agree(self) -> Self:
        simulated, historical = not self.is_historical, self.is_historical
        needs = {
            "--trials historical": simulated
            and (
                self._given("estimates")
                or self._given("candidate")
                or self._given("mean")
                or (self.objective in ("sharpe", "net") and f"--objective {self.objective}")
            ),
            "--trials simulated": historical
            and (
                self._given("fixed_trials") or (self.objective == "worst" and "--objective worst")
            ),
            "--estimates": self.estimates is None
            and (self._given("estimates_kind") or self._given("shift_estimates")),
            "--mean exponential": self.mean == "plain" and self._given("mean_half_life"),
            "--covariance exponential": self.covariance != "exponential"
            and self._given("covariance_half_life"),
            "no --sigma": self.sigma is not None and self._given("covariance"),
            "no --overwrite": self.overwrite and self._given("resume"),
            "--out": self.out is None and self._given("resume"),
        }
        for needed, asked in needs.items():
            if asked:
                raise ValueError(f"{asked} needs {needed}. Change one of the two.")
        return self

    @property
    def is_historical(self) -> bool:
        return self.trials == "historical" or (self.trials is None and self.returns is not None)

    def _given(self, name: str) -> str | None:
        """A setting's flag, if it differs from the default."""
        value, default = getattr(self, name), type(self).model_fields[name].default
        return flag(name) if (value is not None if default is None else value != default) else None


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
