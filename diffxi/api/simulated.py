"""A run on simulated trials."""

from dataclasses import replace

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi.api.job import Job
from diffxi.paper.simulated import SimulatedTrainer
from diffxi.progress import Progress
from diffxi.storage.learned import LearnedXi
from diffxi.storage.run import Run
from diffxi.training.descent import Descent


class SimulatedRun:
    basis = "held-out trials"
    resumes_from_state = True

    def __init__(self, job: Job) -> None:
        self.job, self._origin = job, job.origin()
        self._trainer = SimulatedTrainer(job.experiment())

    def cross_check(self) -> str | None:
        return self._trainer.cross_check(self.job.settings.cross_check)

    def descent(self, progress: Progress) -> Descent:
        return self._trainer.descent

    def scores(self, parameters: Tensor) -> dict[str, float]:
        return self._trainer.scoreboard.checkpoint(self._trainer.xi(parameters))

    def learned(self, parameters: Tensor, step: int) -> LearnedXi:
        panel, policy, problem = self.job.panel, self.job.policy, self._trainer.scoreboard.problem
        estimate = policy.estimators.means(panel, np.array([len(panel)]))[0]
        return LearnedXi(
            pd.Series(self._trainer.xi(parameters).numpy(), panel.assets, name="xi"),
            pd.DataFrame(problem.sigma, panel.assets, panel.assets),
            problem.cap,
            policy.mandate,
            replace(self._origin, step=step),
            None if np.isnan(estimate).any() else pd.Series(estimate, panel.assets),
        )

    def conclude(self, parameters: Tensor, step: int, detailed: bool) -> Run:
        trainer, learned = self._trainer, self.learned(parameters, step)
        kappa = trainer.best_kappa()
        standings = trainer.standings(trainer.xi(parameters), kappa)
        origin = replace(learned.origin, verdict=trainer.verdict(standings))
        return Run(
            replace(learned, origin=origin),
            self.job.panel,
            self.job.recipe.objective,
            kappa,
            standings,
            trainer.scoreboard.warnings,
        )
