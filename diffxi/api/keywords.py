"""The keywords of `fit`, `backtest` and `allocate`, for editors and type checkers.

tools/write_keywords.py writes this file from the settings.
"""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from datetime import date
from typing import Any, Literal, Protocol, TypeAlias, TypedDict

import numpy as np
import pandas as pd
from torch import Tensor, nn
from torch.optim import Optimizer

from diffxi.problem import Constraints
from diffxi.storage.learned import LearnedXi

File: TypeAlias = str | os.PathLike[str]
Data: TypeAlias = File | pd.DataFrame | pd.Series | np.ndarray
Table: TypeAlias = Data | Mapping[Any, Any]
WeightBound: TypeAlias = float | Sequence[float] | Mapping[Any, float] | pd.Series | str


class CovarianceEstimator(Protocol):
    """Such as scikit-learn's. After `fit` on returns (dates, assets), `covariance_` must be Σ."""

    def fit(self, X: np.ndarray, /) -> Any: ...


class ProblemKeywords(TypedDict, total=False):
    """The keywords of the data and the mandate, which all three take."""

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
    views: Table
    estimates_per: Literal["period", "year"]
    shift_estimates: bool
    horizon: float
    features: Data
    max_volatility: float
    benchmark: Table | Literal["equal"]
    max_tracking_error: float
    budget: float | Literal["free"]
    risk_free: Data
    cost_aversion: float | Literal["learn"]
    rebalance_every: int | Literal["monthly", "quarterly", "forecasts"]
    constraints: Constraints
    min_weight: WeightBound
    max_weight: WeightBound
    bounds: Table | Sequence[str]
    groups: Mapping[str, Mapping[str, Any]]
    exposures: Data | Mapping[str, Mapping[str, Any]]
    sectors: Table
    cost_bps: float | Table
    volumes: Table
    borrow_bps: float | Table
    max_active_weight: float
    max_exposure: float
    max_sector_active: float
    max_gross: float
    max_turnover: float
    fund_size: float | str
    impact: float
    impact_power: float
    max_participation: float
    risk_aversion: float
    max_names: int
    min_position: float
    min_trade: float
    sigma: Data
    risk_model: File | Mapping[str, Data]
    risk_scale: float | Literal["auto"]
    history: int
    confirm: str | Iterable[str]
    covariance: (
        Literal["shrunk", "blend", "auto", "sample", "ledoit-wolf", "exponential", "factor"]
        | CovarianceEstimator
    )
    model: nn.Module


class FitKeywords(ProblemKeywords, total=False):
    """The keywords of `fit`."""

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
    """The keywords of `backtest`."""

    refit_every: int
    xi: LearnedXi | Data
    leave_out: str | Iterable[Any]
    rival: Mapping[str, Table]


class AllocateKeywords(ProblemKeywords, total=False):
    """The keywords of `allocate`, beside the ones that it names itself."""

    portfolio_value: float | str
    prices: Table
    lot_size: float
    as_of: str | int | date
