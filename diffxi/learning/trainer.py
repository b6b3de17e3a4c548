"""What the two kinds of trials have in common, as a run sees them."""

import logging
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi.errors import InfeasibleError
from diffxi.learning.descent import Descent
from diffxi.learning.risk import Risk
from diffxi.learning.scoreboard import Scoreboard
from diffxi.learning.task import Task

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Findings:
    verdict: str
    plug_in: pd.DataFrame  # `Scoreboard.table`: each strategy judged by μ, true or plugged in
    mean_weights: pd.DataFrame  # assets × strategies, over the scoreboard's trials
    kappa: float  # of the tuned identity
    warnings: list[str]
    held_out: pd.DataFrame | None = None  # historical: each strategy on the final dates
    held_out_span: str | None = None
    candidates: pd.DataFrame | None = None  # historical: each candidate on the validation folds
    kappa_curve: pd.Series | None = None  # historical: the validation score of each κ
    beat_tuned_identity: bool | None = None


class Trainer(Protocol):
    """Building one checks the task and is quick. The work is done when its parts are used."""

    risk: Risk
    scoreboard: Scoreboard

    @property
    def candidate(self) -> str: ...

    @property
    def descent(self) -> Descent: ...

    def probe(self) -> tuple[Tensor, Tensor]:
        """Some estimates (T, n) and a starting ξ (n,), on the training device."""

    def xi(self, parameters: Tensor) -> Tensor:
        """The ξ (n,) that the descent's parameters stand for, in float64 on the CPU."""

    def conclude(self, xi: Tensor) -> Findings: ...


def feasible_risk(task: Task) -> Risk:
    """The risk model of all the task's dates, whose cap must be attainable."""
    assets = task.history.assets
    sigma = task.covariance(task.history.returns.to_numpy(), assets)
    risk = task.risk(sigma, assets)
    if risk.cap_was_lifted:
        per_year = task.periods_per_year
        yearly = f", a yearly volatility of {np.sqrt(risk.cap * per_year):.4g}" if per_year else ""
        raise InfeasibleError(
            f"The risk cap {task.cap(sigma):.6g} is infeasible: the least variance attainable is "
            f"{risk.cap:.6g}{yearly}. Raise --max-variance or --max-volatility above that."
        )
    if 0 < 10 * sigma.diagonal().max() < risk.cap:
        logger.warning(
            "The cap is %.0f times the riskiest asset's variance, so it caps nothing. "
            "--max-variance is a variance per period; --max-volatility takes a yearly volatility.",
            risk.cap / sigma.diagonal().max(),
        )
    return risk


def mean_weights(portfolios: dict[str, Tensor], assets: list[str]) -> pd.DataFrame:
    return pd.DataFrame({name: x.mean(0).numpy() for name, x in portfolios.items()}, assets)
