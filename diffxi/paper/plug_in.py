"""Theorem 3 beside historical training, with the training mean plugged in for the unknown μ."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.data.risk import Factors
from diffxi.paper.experiment import FixedProblem, exact_engine
from diffxi.paper.scoreboard import Scoreboard
from diffxi.policy.problems import Problems
from diffxi.training.trials import FEWEST_TRIALS, Trials

MOST_ASSETS = 1000  # past this the theorem's dense Σ would take longer than the training


class NotApplicableError(Exception):
    """Theorem 3 says nothing of this problem. The message is the reason."""


@dataclass(frozen=True)
class PlugIn:
    """The next period's problem, on the trials in which all of its assets were listed."""

    scoreboard: Scoreboard
    rows: np.ndarray  # of the trials
    columns: np.ndarray  # of their assets

    @classmethod
    def of(cls, trials: Trials, upcoming: Problems, means: pd.Series, most_trials: int) -> "PlugIn":
        mandate, assets = upcoming.mandate, upcoming.assets
        if terms := [*mandate.general_terms, *(["a cash asset"] if mandate.cash else [])]:
            raise NotApplicableError(f"it is for the paper's problem, and this has {terms[0]}")
        if len(assets) > MOST_ASSETS:
            raise NotApplicableError(f"it is worked out for up to {MOST_ASSETS:,} assets")
        columns = pd.Index(trials.problems.assets).get_indexer(pd.Index(assets))
        rows = np.flatnonzero((trials.problems.listed[:, columns] & (columns >= 0)).all(1))
        if len(rows) < FEWEST_TRIALS or sum(mandate.bounds(assets)[1]) < 1:
            raise NotApplicableError("it needs one set of assets, and these come and go")
        rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), most_trials)).round().astype(int)]
        sigma, engine = upcoming.risks.first(), exact_engine(mandate, upcoming.engine)
        sigma = sigma.dense() if isinstance(sigma, Factors) else sigma
        problem = FixedProblem.of(sigma, float(upcoming.caps[0]), mandate, assets, engine)
        estimates = trials.problems.estimates.cpu().numpy()[np.ix_(rows, columns)]
        return cls(Scoreboard(problem, means[assets].to_numpy(), estimates, assets), rows, columns)

    def chosen(self, xi: Tensor) -> Tensor:
        """The part of the trials' ξ (R, n) that the scoreboard uses."""
        return torch.from_numpy(xi.cpu().double().numpy()[np.ix_(self.rows, self.columns)])
