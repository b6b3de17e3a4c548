"""Every setting, once. The flags, the config keys and the keywords of `fit` all come from here."""

import math
from collections.abc import Collection
from typing import Annotated, Any, Literal, Self

from pydantic import Discriminator, Field, Tag, model_validator

from diffxi.api.fields import (
    Aversion,
    Bound,
    Budget,
    Choices,
    Cost,
    Count,
    Date,
    Export,
    Fee,
    Finite,
    Folder,
    Loadings,
    Module,
    Money,
    Names,
    NotNegative,
    OptimizerMaker,
    Positive,
    Power,
    RiskScale,
    Rivals,
    Schedule,
    Section,
    Selection,
    Share,
    Source,
    Table,
    TrialCount,
    Whole,
    flag,
    setting,
    word_or,
)
from diffxi.size_limits import SURELY_PERCENT


class _LinearLimit(Section):
    min: Finite | None = None
    max: Finite | None = None
    active: bool = False  # it is on the weights less the benchmark's

    @model_validator(mode="after")
    def _has_a_limit(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("it needs a min or a max")
        return self


class GroupLimit(_LinearLimit):
    assets: Names

    @model_validator(mode="after")
    def _is_in_fractions(self) -> Self:
        if max(abs(self.min or 0), abs(self.max or 0)) >= SURELY_PERCENT:
            raise ValueError("its limits are fractions, so 0.3 is 30%")
        return self


class ExposureLimit(_LinearLimit):
    loadings: Loadings


# A tag in brackets only picks a type, and is left out of messages.
AnyLimit = Annotated[
    Annotated[GroupLimit, Tag("[group]")] | Annotated[ExposureLimit, Tag("[loadings]")],
    Discriminator(lambda limit: "[loadings]" if "loadings" in _keys(limit) else "[group]"),
]
LimitsOrFile = Annotated[
    Annotated[dict[str, ExposureLimit], Tag("[limits]")] | Annotated[Source, Tag("[file]")],
    Discriminator(lambda given: "[limits]" if isinstance(given, dict) else "[file]"),
]


def _keys(limit: object) -> Collection[str]:
    return limit if isinstance(limit, dict) else getattr(limit, "__dict__", ())


class Reading(Section):
    """Reading the returns"""

    kind: Literal["fractions", "percent", "gross", "prices", "log"] | None = setting(
        None, "What the file's values are. Inferred, except for log returns."
    )
    table: str | int | None = setting(None, "The table or sheet, by name or number from 1.")
    assets: Selection = setting(None, "The assets to keep, separated by commas.")
    start: Date = setting(None, "The first year, month or day to keep, such as 1990-01.")
    end: Date = setting(None, "The last year, month or day to keep.")
    frequency: Literal["weekly", "monthly", "quarterly", "yearly"] | None = setting(
        None, "A coarser frequency to compound the returns to."
    )
    periods_per_year: Positive | None = setting(
        None, "Rows in a year, such as 12 or 252. Inferred from the dates, if there are any."
    )
    date_order: Literal["day-first", "month-first"] | None = setting(
        None, "How to read 01/02/2020, where the column does not settle it."
    )
    decimal: Literal["point", "comma"] | None = setting(
        None, "The decimal mark, where the file does not settle it."
    )
    read: Choices = setting(
        None,
        "Settles what a file leaves open, as in benchmark.asset=ISIN or holdings.table=2. May be "
        "repeated.",
    )


class Forecasting(Section):
    """Your own forecasts"""

    estimates: Source = setting(
        None,
        "A file of forecasts, in place of the trailing mean. One dated t is for the "
        "return dated t, and was known before that period began.",
    )
    signals: Source = setting(
        None,
        "A long table of date, asset and a column for each signal, in any scale, in place of "
        "forecasts and dated as they are. Their blend is learned, and refined.",
    )
    estimates_kind: Literal["fractions", "percent", "scores"] | None = setting(
        None,
        "The forecasts' unit: fractions, unless plainly percent. scores are ranks or z-scores, "
        "which their information coefficient turns into returns.",
    )
    shift_estimates: bool = setting(
        False, "The forecasts are dated when made: each is for the first period that begins later."
    )
    horizon: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = setting(
        None,
        "K, the periods that each forecast is for. The forecasts and the charge for trading are "
        "both spread over them. Default: 1, or the returns in a forecast's period.",
    )
    features: Source = setting(
        None,
        "A long table of date, asset and features that may tell how far to trust an estimate, "
        "such as its standard error. One dated t is known before period t, even with "
        "--shift-estimates.",
    )


class OwnSigma(Section):
    sigma: Source = setting(None, "A file with your own labelled Σ, per period, in fractions.")


class Estimating(OwnSigma):
    """Estimating μ and Σ"""

    window: Count | None = setting(
        None, "N, the periods in the trailing mean. Default: two years, or 24 undated rows."
    )
    mean: Literal["plain", "exponential"] = setting("plain", "How the window is weighted.")
    mean_half_life: Positive | None = setting(
        None, "Of the exponential mean, in periods. Default: half the window."
    )
    covariance: Annotated[
        Literal["shrunk", "blend", "auto", "sample", "ledoit-wolf", "exponential", "factor"] | None,
        word_or(lambda own: hasattr(own, "fit"), "an estimator with fit and covariance_"),
    ] = setting(
        None,
        "The estimator of Σ. shrunk favours recent dates, and shrinks their correlations by "
        "cross-validation. blend favours them alone. auto is sample, or ledoit-wolf under two "
        "dates an asset. On historical trials those two are factor above 100 assets. Default: "
        "shrunk, or auto on simulated trials.",
    )
    factors: Count | None = setting(None, "Of the statistical factor model. Default: 10.")
    covariance_half_life: Positive | None = setting(
        None, "Of the exponential Σ, in periods. Default: a quarter of the dates."
    )
    missing: Literal["auto", "drop-assets", "drop-dates"] = setting(
        "auto",
        "What training leaves out where values are missing. auto leaves out nothing, except on "
        "simulated trials, where it keeps the more data.",
    )


class PortfolioLimits(Section):
    """Limits on the portfolio"""

    max_variance: Positive | None = setting(
        None, "The risk cap v, a variance per period, in fractions. Default: 1.15 × equal weight's."
    )
    max_volatility: Positive | None = setting(
        None, "The risk cap as a yearly volatility, a fraction: 0.15 is 15%."
    )
    risk_scale: RiskScale | None = setting(
        None,
        "The cap is divided by this, which is at least 1. auto follows how far the policy's own "
        "risk has run above what Σ predicted. Default: auto, or 1 if the book must stay invested.",
    )
    risk_aversion: NotNegative = setting(
        0.0, "γ: each portfolio is charged γ/2 times its variance. The default is then no cap."
    )
    min_weight: Bound = setting(
        None, "The least weight, a fraction: 0.01, or 0.01,Tech=0.05 to name assets. Default: 0."
    )
    max_weight: Bound = setting(
        None, "The greatest weight, a fraction: 0.3, or 0.3,Tech=0.1 to name assets."
    )
    bounds: Table = setting(
        None,
        "A file of asset, min_weight and max_weight, perhaps by date. Names alone are a "
        "restricted list.",
    )
    groups: dict[str, AnyLimit] = setting(
        {}, "Limits on groups, in a config: a table [groups.NAME] with assets, and min or max."
    )
    exposures: LimitsOrFile = setting(
        {},
        "A file of asset, perhaps date, and a column for each factor, such as beta. Or, in a "
        "config, a table [exposures.NAME] with loadings, and min or max.",
    )
    max_exposure: NotNegative | None = setting(
        None, "The furthest that each exposure of that file may be from the benchmark's, or from 0."
    )
    constraints: Any = setting(
        None, "From Python: a function from the cvxpy weights to a list of convex constraints."
    )

    @property
    def exposures_file(self) -> Any:
        return None if isinstance(self.exposures, dict) else self.exposures

    @property
    def linear_limits(self) -> dict[str, GroupLimit | ExposureLimit]:
        """Those of a config's tables, by name."""
        return self.groups | (self.exposures if self.exposures_file is None else {})

    @model_validator(mode="after")
    def _limits_agree(self) -> Self:
        if self.max_variance is not None and self.max_volatility:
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
                if math.isnan(number) or SURELY_PERCENT <= abs(number) < math.inf:
                    raise ValueError(f"{flag(name)} is {number:g}. Give a fraction: 0.3 is 30%.")
        return self


class Desk(Section):
    """Benchmarks, long-short books and risk models"""

    benchmark: Table = setting(
        None,
        "A file of weights, fixed or dated by the period that they open, or equal. Ξ and the cap "
        "then act on active weights.",
    )
    max_tracking_error: Positive | None = setting(
        None, "The cap under a benchmark, a yearly fraction. Default: a fifth of its volatility."
    )
    max_active_weight: NotNegative | None = setting(
        None, "The furthest that a weight may be from the benchmark's, a fraction."
    )
    sectors: Table = setting(None, "A file of asset and sector, perhaps by date.")
    max_sector_active: NotNegative | None = setting(
        None, "The furthest that a sector's weight may be from the benchmark's, or from zero."
    )
    budget: Budget = setting(
        1.0, "The sum of the weights, or free. 0 is market-neutral, and allows short positions."
    )
    max_gross: Positive | None = setting(None, "The most that long plus short weights may sum to.")
    risk_model: Table = setting(
        None,
        "A folder with your own loadings, factor_covariance and specific_variance, per period.",
    )
    risk_free: Source = setting(
        None,
        "A file of risk-free returns for Sharpe ratios, or the name of the asset that is cash.",
    )

    @model_validator(mode="after")
    def _are_fractions(self) -> Self:
        most = {"max_tracking_error": 1, "max_active_weight": 1.5, "max_sector_active": 1.5}
        for name, ceiling in (most | {"budget": 20, "max_gross": 50}).items():
            if isinstance(value := getattr(self, name), float) and value >= ceiling:
                raise ValueError(
                    f"{flag(name)} is a fraction. For {value:g}%, give {value / 100:g}."
                )
        return self


class Trading(Section):
    """Trading"""

    cost_bps: Cost = setting(
        10.0,
        "The cost of trading, in basis points of the value traded, or a file of them by asset "
        "and perhaps by date.",
    )
    fund_size: Money | None = setting(
        None, "The fund's value, such as 500m. With --volumes it turns on market impact."
    )
    volumes: Table = setting(
        None, "A file of the mean value of each asset traded a day, in money, perhaps by date."
    )
    impact: NotNegative = setting(
        1.0, "b: trading a fraction z of the fund costs b·σ·√(|z|·size/volume)·|z|, with σ daily."
    )
    impact_power: Power = setting(1.5, "Of |z| in that cost. 2 takes the square root away.")
    borrow_bps: Fee = setting(
        0.0,
        "The yearly fee on short positions, in basis points, or a file of them by asset and "
        "perhaps by date.",
    )
    cost_aversion: Aversion | None = setting(
        None,
        "The multiple of the trading costs that the optimiser charges, or learn to fit it beside "
        "ξ. Default: learn.",
    )
    max_turnover: Annotated[NotNegative, Field(lt=10)] | None = setting(
        None, "The most that is bought plus sold at a rebalance, a fraction of wealth."
    )
    rebalance_every: Schedule | None = setting(
        None,
        "The periods between rebalances, or monthly, quarterly, or forecasts for each new one. "
        "Weights drift in between. Default: 1, or forecasts if those are less frequent.",
    )


class Training(Section):
    """Training"""

    trials: Literal["simulated", "historical"] | None = setting(
        None,
        "historical judges estimates by the returns that followed. simulated draws them around a "
        "known μ, as the paper does. Default: historical for a file.",
    )
    objective: Annotated[
        Literal["utility", "mean", "tail", "worst", "sharpe", "net"] | None,
        word_or(callable, "a function from a tensor of net returns to a score"),
    ] = setting(
        None,
        "utility is the mean return net of costs, less a penalty on its variance. Or the mean "
        "return, the mean of the worst tail, the worst trial, the Sharpe ratio, or the mean net "
        "of costs. Default: utility, or mean on simulated trials.",
    )
    tail_share: Share = setting(0.1, "The share of trials in the worst tail, a fraction.")
    candidate: Literal["auto", "identity", "return-variance", "estimate-variance", "free"] = (
        setting(
            "auto",
            "The form of ξ on historical trials. auto is a function of all the features, and "
            "estimate-variance of the one called forecast variance.",
        )
    )
    refine_estimates: bool = setting(
        False, "Also learn how to smooth the estimates over dates, and how far to shrink each."
    )
    model: Module = setting(
        None, "From Python: a torch module from ModelInputs to ξ or to ModelOutputs."
    )
    optimizer: OptimizerMaker = setting(
        None,
        "From Python: a function from your model's parameters to a torch optimiser, in place of "
        "Adam.",
    )
    validation_share: Annotated[float, Field(ge=0, le=0.5)] = setting(
        0.2,
        "The last training dates, as a fraction, that say after which step your own model stops. "
        "0 takes every step.",
    )
    steps: Annotated[Whole, Field(ge=0, le=9_999_999)] | None = setting(
        None,
        "Gradient steps. Default: 300 on simulated trials, 20 on historical ones, 40 where "
        "estimates are refined and at most 60 for your own model.",
    )
    learning_rate: Positive | None = setting(
        None,
        "Adam's step size, in units of log ξ. Default: 0.2, 0.3 on historical trials, 0.1 where "
        "estimates are refined and 0.05 for your own model, or less if it is large.",
    )
    batch_size: TrialCount | None = setting(
        None,
        "Trials a step. Default: 1,024 (2,048 historical), or fewer if that would be slow.",
    )
    fixed_trials: TrialCount | None = setting(
        None, "Train on one fixed set of this many simulated trials, not on fresh ones each step."
    )
    held_out_trials: TrialCount | None = setting(
        None, "Trials that score each checkpoint. Default: 10,000, and fewer for many assets."
    )
    held_out_share: Share = setting(
        0.2, "The final dates that the tested fit never sees, a fraction of the trials."
    )
    seed: Annotated[Whole, Field(ge=0, lt=2**53)] = setting(0, "Seeds every random draw.")


class Computing(Section):
    """Computing"""

    backend: Literal["auto", "numba", "cuda", "torch", "cvxpylayers"] = setting(
        "auto", "The solver. auto is the fastest that can do the job."
    )
    device: Literal["auto", "cpu", "cuda", "mps"] = setting(
        "auto", "Where to train. auto times the job's own calls on the CPU and on any CUDA device."
    )
    precision: Literal["float64", "float32"] | None = setting(
        None, "Of the torch backend. Default: float64, or float32 on mps."
    )
    cone_solver: Literal["diffcp", "clarabel", "moreau"] | None = setting(
        None, "The solver inside the cvxpylayers backend. Default: diffcp; clarabel with groups."
    )
    cross_check: Literal["auto", "always", "never"] = setting(
        "auto", "Whether to check the fast backend against cvxpylayers. auto: up to 200 assets."
    )


class Output(Section):
    """Output"""

    out: Folder = setting(
        None, "The folder to write. The command's default is a new folder under runs/."
    )
    checkpoint_every: Count | None = setting(
        None, "Steps between checkpoints. Default: a tenth of the steps."
    )
    resume: bool = setting(False, "Finish the run in that folder, with its stored settings.")
    overwrite: bool = setting(False, "Replace the run in that folder.")


class Portfolio(Section):
    """What is held today"""

    holdings: Table = setting(
        None, "A file of today's weights, amounts of money or shares. The trades are then listed."
    )
    portfolio_value: Positive | None = setting(
        None, "The portfolio's value in money, to give amounts where the holdings are weights."
    )
    prices: Table = setting(
        None, "A file of today's price of each share. The trades are then also given in shares."
    )
    lot_size: Count | None = setting(None, "Shares are traded in multiples of this. Default: 1.")


class Remembering(Section):
    """How far back to look"""

    history: Count | None = setting(
        None,
        "H, the latest periods that are seen at each date. Default: all in training, training's "
        "in allocate, and in a backtest twenty years, or half the data if less.",
    )


class Walking(Section):
    """Walking forward"""

    refit_every: Count | None = setting(
        None, "K, the periods between retrainings. Default: a year, or 12 undated rows."
    )
    xi: Export = setting(
        None, "An export, a run folder or a table of ξ by date and asset, as one more strategy."
    )
    leave_out: Selection = setting(
        None,
        "Strategies to skip, to save time, separated by commas: tuned_identity, plain, "
        "min_variance, paper_rule, inverse_variance, chi_square, or rules for the last three.",
    )
    rival: Rivals = setting(
        {},
        "NAME=FILE: your own weights, fixed or dated by the period that they open, as one more "
        "strategy. May be repeated.",
    )
