"""Choosing a candidate on forward validation folds, and the simpler one unless it is beaten."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi import rules
from diffxi.learning.candidates import POWERS, Fits
from diffxi.learning.evidence import FEWEST_DATES, Difference, paired_difference
from diffxi.learning.samples import Timeline

FOLDS = 4
FEWEST_TRIALS = 4
# Standard errors by which a freer candidate must win: one-sided, 5% and 1% by chance. Forecasts may
# well be of uneven quality. Trailing means all come from one rule, so their lead is likelier luck.
CLEAR_FOR_FORECASTS, CLEAR_FOR_MEANS = 1.645, 2.326


@dataclass(frozen=True)
class Choice:
    candidate: str
    table: pd.DataFrame  # each candidate's score, and its lead over the one it had to beat


class Validation:
    """The first `stop` trials in five blocks. Each but the first tests what those before fit."""

    def __init__(self, timeline: Timeline, stop: int) -> None:
        self.timeline, self.stop, self.task = timeline, stop, timeline.task
        edges = np.linspace(0, stop, FOLDS + 2)[1:].round().clip(min=2)
        self._spans = list(pairwise(np.unique(edges).astype(int).tolist()))
        self._folds = [timeline.between(*span) for span in self._spans]
        self._grid = rules.kappa_grid(timeline.estimates[:stop])

    @cached_property
    def kappa_curve(self) -> pd.Series:
        scores = self.task.objective.score(self._identity_returns).cpu().numpy()
        return pd.Series(scores, pd.Index(self._grid, name="kappa"), name="score")

    @property
    def kappa(self) -> float:
        return float(self._grid[self._best(self._identity_returns)])

    def inverse_variance_kappa(self) -> float:
        """The κ of the rule ξᵢ ∝ 1/σᵢ², picked as the identity's is."""
        shapes = [rules.inverse_variance_xi(fold.risk.sigma, 1.0) for fold in self._folds]
        return float(self._grid[self._best(self._grid_returns(shapes))])

    def choose(self) -> Choice:
        asked, objective = self.task.settings.candidate, self.task.objective
        names = {"auto": (*POWERS, "free"), "identity": ()}.get(asked, (asked,))
        returns = {"identity": self._identity_returns[self._best(self._identity_returns)]}
        if names and len(returns["identity"]) >= FEWEST_DATES:
            returns |= dict(zip(names, self._fitted_returns(names), strict=True))
        chosen, contests = "identity", {"identity": ("", np.nan, np.nan)}
        for tier in (POWERS, ("free",)):
            leads = {name: self._lead(returns, name, chosen) for name in tier if name in returns}
            contests |= {name: (chosen, lead.value, lead.error) for name, lead in leads.items()}
            clear = [name for name, lead in leads.items() if self._is_clear(lead)]
            chosen = max(clear, key=lambda name: leads[name].value, default=chosen)
        chosen = chosen if asked == "auto" else asked
        rows = [
            (name, float(objective.score(returns[name])), *contest, name == chosen)
            for name, contest in contests.items()
        ]
        columns = ["candidate", "score", "rival", "lead", "lead_error", "chosen"]
        return Choice(chosen, pd.DataFrame(rows, columns=columns).set_index("candidate"))

    def fit(self, candidate: str) -> Tensor:
        """The candidate's ξ (n,), fitted on all the trials."""
        sample = self.timeline.before(self.stop)
        if candidate == "identity":
            return torch.full_like(sample.estimates[0], self.kappa**2)
        fits = Fits(self.task, sample, [candidate])
        return fits.best(fits.descent.finish())[0]

    @cached_property
    def _identity_returns(self) -> Tensor:
        return self._grid_returns([np.ones(1)] * len(self._folds))

    def _grid_returns(self, shapes: list[np.ndarray]) -> Tensor:
        """The validation returns (κ, T) of ξ = κ²·shape, with a shape for each fold."""
        parts = [
            fold.returns(fold.risk.tensor(np.outer(self._grid**2, shape)))
            for fold, shape in zip(self._folds, shapes, strict=True)
        ]
        return torch.cat(parts, -1)

    def _fitted_returns(self, names: tuple[str, ...]) -> Tensor:
        parts = []
        for (start, _), fold in zip(self._spans, self._folds, strict=True):
            fits = Fits(self.task, self.timeline.before(start), names)
            parts.append(fold.returns(fits.best(fits.descent.finish())))
        return torch.cat(parts, -1)

    def _best(self, returns: Tensor) -> int:
        return int(self.task.objective.score(returns).nan_to_num(-torch.inf).argmax())

    def _lead(self, returns: dict[str, Tensor], name: str, rival: str) -> Difference:
        score, seed = self.task.objective.score, self.task.settings.seed
        return paired_difference(score, returns[name], returns[rival], seed)

    def _is_clear(self, lead: Difference) -> bool:
        errors = CLEAR_FOR_MEANS if self.task.history.forecasts is None else CLEAR_FOR_FORECASTS
        # Candidates that hold the same portfolios differ by rounding, which is no evidence.
        size = float(self.timeline.outcomes[: self.stop].std())
        return lead.value > max(errors * lead.error, torch.finfo(self.task.dtype).eps ** 0.5 * size)
