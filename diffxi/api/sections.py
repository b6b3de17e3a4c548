"""The settings of a run, but for those of the mandate, which its terms declare."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from diffxi.api.fields import (
    Checks,
    Choices,
    Date,
    Export,
    Folder,
    Module,
    OptimizerMaker,
    Rivals,
    Selection,
    Share,
    TrialCount,
    word_or,
)
from diffxi.mandate.costs import Money
from diffxi.setting import (
    Accepts,
    Count,
    Finite,
    Positive,
    Section,
    Source,
    Table,
    Whole,
    as_table,
    number_or,
    setting,
)

RiskFolder = Annotated[Any, BeforeValidator(as_table), Accepts("File | Mapping[str, Data]", "DIR")]
RiskScale = Annotated[Annotated[Finite, Field(ge=1)] | Literal["auto"], number_or("auto")]


class Reading(Section):
    """Reading the returns"""

    kind: Literal["fractions", "percent", "gross", "prices", "log"] | None = setting(
        None, "What the file's values are. Inferred, except for log returns."
    )
    table: Annotated[str | int | None, Accepts("str | int", "NAME", False)] = setting(
        None, "The table or sheet, by name or number from 1."
    )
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
        "Settles what a file leaves open, as in benchmark.asset=ISIN or benchmark.dated=made. May "
        "be repeated.",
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
    views: Table = setting(
        None,
        "A file of asset, expected_return and standard_error, in place of a history of forecasts. "
        "Ξ is then learned on trials that are simulated from those errors.",
    )
    estimates_per: Literal["period", "year"] | None = setting(
        None, "What the forecasts or the views are a return over. Default: a period."
    )
    estimates_kind: Literal["fractions", "percent", "scores"] | None = setting(
        None,
        "The forecasts' unit: fractions, unless plainly percent. scores are ranks or z-scores, "
        "which their information coefficient turns into returns.",
    )
    shift_estimates: bool = setting(
        False,
        "The forecasts are dated when made: each is for the first period that begins later. It is "
        "short for --read estimates.dated=made.",
    )
    horizon: Annotated[float, Field(ge=1, allow_inf_nan=False)] | None = setting(
        None,
        "K, the periods that each forecast is for. The forecasts and the charge for trading are "
        "both spread over them. Default: 1, or the returns in a forecast's period.",
    )
    features: Source = setting(
        None,
        "A long table of date, asset and features that may tell how far to trust an estimate, "
        "such as its standard error. Each holds until the asset's next.",
    )


class Risk(Section):
    """Your own Σ, and the risk scale"""

    sigma: Source = setting(None, "A file with your own labelled Σ, per period, in fractions.")
    risk_model: RiskFolder = setting(
        None,
        "A folder with your own loadings, factor_covariance and specific_variance, per period.",
    )
    risk_scale: RiskScale | None = setting(
        None,
        "The cap is divided by this, which is at least 1. auto follows how far the policy's own "
        "risk has run above what Σ predicted. Default: auto, or 1 if the book must stay invested.",
    )


class Estimating(Section):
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
        Accepts("{words} | CovarianceEstimator", "CHOICE", False),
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
        Accepts("{words} | Callable[[Tensor], Tensor]", "CHOICE", False),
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
        "Gradient steps. Default: 300 on simulated trials, 100 on views, 20 on historical trials, "
        "40 where estimates are refined and at most 60 for your own model.",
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
        "auto", "Where to train. auto takes a CUDA device if the batches are large enough for it."
    )
    precision: Literal["float64", "float32"] | None = setting(
        None, "Of the torch backend. Default: float64, or float32 on mps."
    )
    cone_solver: Literal["diffcp", "clarabel", "moreau"] | None = setting(
        None, "The solver inside the cvxpylayers backend. Default: diffcp; clarabel with groups."
    )
    cross_check: Literal["auto", "always", "never"] = setting(
        "auto",
        "Whether to check the fast backend against cvxpylayers. auto: up to 200 assets, or 40 "
        "with market impact.",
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
    portfolio_value: Money | None = setting(
        None, "The portfolio's value, such as 500m, where the holdings do not give it."
    )
    prices: Table = setting(
        None, "A file of today's price of each share. The trades are then also given in shares."
    )
    lot_size: Positive | None = setting(
        None, "Shares are traded in multiples of this, which may be a fraction. Default: 1."
    )
    as_of: Date = setting(
        None,
        "The orders are for the period that holds this date. Every input must reach it, and "
        "nothing later is read.",
    )


class Confirming(Section):
    """Confirming what looks like a fault"""

    confirm: Checks = setting(
        [],
        "The checks whose findings are real, separated by commas: units, or in allocate also "
        "universe, scale, stale or history. A refusal says which it is.",
    )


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
