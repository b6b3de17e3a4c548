"""The keywords of `fit`, `backtest` and `allocate`, for editors and for `help`.

`sections.py` defines and checks the settings. A test holds these names to those.
"""

import inspect
import os
import textwrap
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Literal, Protocol, TypeAlias, TypedDict, TypeVar

import numpy as np
import pandas as pd
from pydantic import BaseModel
from torch import Tensor, nn
from torch.optim import Optimizer

from diffxi.api.fields import described
from diffxi.problem import Constraints
from diffxi.storage.learned import LearnedXi

File: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = File | pd.DataFrame | pd.Series | np.ndarray
ByAsset: TypeAlias = Data | Mapping[Any, Any]
WeightBound: TypeAlias = float | Sequence[float] | Mapping[Any, float] | pd.Series | str
Function = TypeVar("Function", bound=Callable[..., Any])


class CovarianceEstimator(Protocol):
    """Such as scikit-learn's. After `fit` on returns (dates, assets), `covariance_` must be Σ."""

    def fit(self, X: np.ndarray, /) -> Any: ...


class ProblemKeywords(TypedDict, total=False):
    """Those of the data and the mandate, which all three functions take."""

    kind: Literal["fractions", "percent", "gross", "prices", "log"]
    table: str | int
    assets: str | Iterable[Any]
    start: str | int | date
    end: str | int | date
    frequency: Literal["weekly", "monthly", "quarterly", "yearly"]
    periods_per_year: float
    date_order: Literal["day-first", "month-first"]
    decimal: Literal["point", "comma"]
    read: Mapping[str, Any] | Sequence[str] | str
    signals: Data
    shift_estimates: bool
    horizon: float
    features: Data
    sigma: Data
    max_volatility: float
    risk_scale: float | Literal["auto"]
    risk_aversion: float
    min_weight: WeightBound
    max_weight: WeightBound
    bounds: ByAsset | Sequence[str]
    groups: Mapping[str, Mapping[str, Any]]
    exposures: Data | Mapping[str, Mapping[str, Any]]
    max_exposure: float
    constraints: Constraints
    benchmark: ByAsset | Literal["equal"]
    max_tracking_error: float
    max_active_weight: float
    sectors: ByAsset
    max_sector_active: float
    budget: float | Literal["free"]
    max_gross: float
    risk_model: File | Mapping[str, Data]
    risk_free: Data
    cost_bps: float | ByAsset
    fund_size: float | str
    volumes: ByAsset
    impact: float
    impact_power: float
    borrow_bps: float | ByAsset
    cost_aversion: float | Literal["learn"]
    max_turnover: float
    rebalance_every: int | Literal["monthly", "quarterly", "forecasts"]
    history: int
    model: nn.Module
    covariance: (
        Literal["shrunk", "blend", "auto", "sample", "ledoit-wolf", "exponential", "factor"]
        | CovarianceEstimator
    )


class FitKeywords(ProblemKeywords, total=False):
    """Those of `fit`."""

    config: File
    estimates_kind: Literal["fractions", "percent", "scores"]
    max_variance: float
    window: int
    mean: Literal["plain", "exponential"]
    mean_half_life: float
    factors: int
    covariance_half_life: float
    missing: Literal["auto", "drop-assets", "drop-dates"]
    trials: Literal["simulated", "historical"]
    objective: (
        Literal["utility", "mean", "tail", "worst", "sharpe", "net"] | Callable[[Tensor], Tensor]
    )
    tail_share: float
    candidate: Literal["auto", "identity", "return-variance", "estimate-variance", "free"]
    refine_estimates: bool
    optimizer: Callable[[list[nn.Parameter]], Optimizer]
    validation_share: float
    steps: int
    learning_rate: float
    batch_size: int
    fixed_trials: int
    held_out_trials: int
    held_out_share: float
    seed: int
    backend: Literal["auto", "numba", "cuda", "torch", "cvxpylayers"]
    device: Literal["auto", "cpu", "cuda", "mps"]
    precision: Literal["float64", "float32"]
    cone_solver: Literal["diffcp", "clarabel", "moreau"]
    cross_check: Literal["auto", "always", "never"]
    out: File
    checkpoint_every: int
    resume: bool
    overwrite: bool


class BacktestKeywords(FitKeywords, total=False):
    """Those of `backtest`."""

    refit_every: int
    xi: LearnedXi | Data
    leave_out: str | Iterable[str]
    rival: Mapping[str, ByAsset]


class AllocateKeywords(ProblemKeywords, total=False):
    """Those of `allocate`, beside the ones that it names itself."""

    portfolio_value: float
    prices: ByAsset
    lot_size: int


def showing(
    keywords: Any, settings: type[BaseModel], defaults: bool = True
) -> Callable[[Function], Function]:
    """Spell out a function's `**settings` in its signature, and explain each in its docstring."""

    def decorate(function: Function) -> Function:
        signature, explained = inspect.signature(function), []
        parameters = [p for p in signature.parameters.values() if p.kind is not p.VAR_KEYWORD]
        for name, kind in keywords.__annotations__.items():
            only = inspect.Parameter.KEYWORD_ONLY
            parameters.append(inspect.Parameter(name, only, default=None, annotation=kind))
            if field := settings.model_fields.get(name):
                line = f"    {name}: {described(field, defaults)}"
                explained += textwrap.wrap(line, 96, subsequent_indent=" " * 8)
        function.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        function.__doc__ = "\n".join(
            [inspect.getdoc(function) or "", "", "Keyword Args:", *explained]
        )
        return function

    return decorate
