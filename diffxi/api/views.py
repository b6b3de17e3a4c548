"""A run on one table of views, with no history of forecasts."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.api.given_views import STANDARD_ERROR
from diffxi.api.job import Job
from diffxi.api.upcoming import feasible_problem, learned_xi
from diffxi.models.xi import XiModel
from diffxi.progress import Progress
from diffxi.storage.learned import LearnedXi
from diffxi.storage.run import OnViews, Run
from diffxi.training.crosscheck import cross_check_date
from diffxi.training.descent import Descent
from diffxi.training.views import ViewsTrainer

NO_RECORD = (
    "This rests on the standard errors that you stated, and not on a track record: no past "
    "return has tested these views."
)
_MOST_HELD_OUT = 2000


class ViewsRun:
    basis = "trials under the views' prior"
    resumes_from_state = True

    def __init__(self, job: Job) -> None:
        self.job, self._origin, panel = job, job.origin(), job.panel
        problem = feasible_problem(job.policy, panel)
        errors = panel.features[STANDARD_ERROR][-1, panel.columns(problem.assets)]
        self._errors = pd.Series(np.nan_to_num(errors), problem.assets)
        self._trainer = ViewsTrainer(problem, self._errors.to_numpy(), job.recipe)
        self._trials = self._trainer.held_out(min(job.settings.held_out_trials, _MOST_HELD_OUT))

    def cross_check(self) -> str | None:
        return cross_check_date(self.job.settings.cross_check, self._trainer.problem)

    def descent(self, progress: Progress) -> Descent:
        return self._trainer.descent

    @torch.no_grad()
    def _worth(self, xi: Tensor, is_shrunk: bool = False) -> dict[str, float]:
        """The expected return on the views as they stand, and its mean over fresh trials."""
        trainer, (views, means) = self._trainer, self._trials
        views, means = (
            torch.cat([trainer.problem.estimates, views]),
            torch.cat([trainer.beliefs[None], means]),
        )
        earned = trainer.earned(xi, means if is_shrunk else views, means)
        return {"your_views": float(earned[0]), "trials": float(earned[1:].mean())}

    @cached_property
    def _rivals(self) -> dict[str, dict[str, float]]:
        rules = self._trainer.rules()
        rivals = {name: self._worth(xi) for name, xi in rules.items()}
        return rivals | {"bayes": self._worth(rules["markowitz"], is_shrunk=True)}

    def scores(self, parameters: Tensor) -> dict[str, float]:
        return self._worth(self._trainer.xi(parameters))

    def learned(self, parameters: Tensor, step: int) -> LearnedXi:
        xi = pd.Series(self._trainer.xi(parameters).tolist(), self._errors.index, name="xi")
        policy = replace(self.job.policy, model=XiModel.fixed(xi))
        learned = learned_xi(policy, self.job.panel, replace(self._origin, step=step))
        return replace(learned, xi=xi, model=None, features=self._errors.to_frame(STANDARD_ERROR))

    def conclude(self, parameters: Tensor, step: int, detailed: bool) -> Run:
        trainer, learned = self._trainer, self.learned(parameters, step)
        worth = pd.DataFrame({"learned": self.scores(parameters)} | self._rivals).T
        xi = trainer.xi(parameters)
        weights, trusting = (
            trainer.problem.solve(torch.stack([xi, 0 * xi])[:, None]).weights[:, 0].tolist()
        )
        assets = {
            "view": learned.next_estimate,
            "error": self._errors,
            "belief": trainer.beliefs.tolist(),
        }
        assets |= {"xi": learned.xi, "weight": weights, "weight_without_xi": trusting}
        origin = replace(learned.origin, verdict=self._verdict(worth["your_views"]))
        on_views = OnViews(worth, pd.DataFrame(assets), trainer.prior.centre, trainer.prior.spread)
        learned = replace(learned, origin=origin)
        return Run(
            learned, self.job.panel, self.job.recipe.objective, np.nan, None, [], views=on_views
        )

    def _verdict(self, worth: pd.Series) -> str:
        year = self.job.panel.periods_per_year
        lead, most = (
            100 * (year or 1) * (worth[k] - worth["markowitz"]) for k in ("learned", "bayes")
        )
        return (
            f"If the standard errors are right, Ξ is expected to add {lead:z.2f} points a "
            f"{'year' if year else 'period'} to a portfolio that takes the views at face value, "
            f"where the most that any rule could add is {most:z.2f}. {NO_RECORD}"
        )
