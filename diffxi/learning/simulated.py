"""The paper's bilevel problem (10): estimates drawn from Normal(μ, Σ/N), and judged by μ."""

import math

import numpy as np
import torch
from torch import Tensor

from diffxi import rules
from diffxi.learning import distributed
from diffxi.learning.descent import Descent, generator
from diffxi.learning.scoreboard import Scoreboard
from diffxi.learning.task import Task
from diffxi.learning.trainer import Findings, feasible_risk, mean_weights

TRUE_MU = (
    "These trials know the true μ, so this shows that the optimiser works, not investment skill."
)
# The first √ξ, in √n spreads of the estimates. Every asset is then held, and so has a gradient:
# from a smaller ξ, descent often shuts out for good an asset that the optimum holds.
START = 10.0
# Independent streams of random numbers.
_TRAINING, _FIXED, _TUNING, _HELD_OUT = range(4)


class SimulatedTrainer:
    candidate = "free"

    def __init__(self, task: Task) -> None:
        self.task, self.risk = task, feasible_risk(task)
        mu = task.history.returns.to_numpy().mean(0)
        values, vectors = np.linalg.eigh(self.risk.sigma / task.window)
        # The symmetric root is unique, so the draws do not depend on the eigenvectors' signs.
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        self._mu, self._root = self.risk.tensor(mu), self.risk.tensor(root)
        fixed = task.settings.fixed_trials
        self._fixed = self._draw(fixed, _FIXED) if fixed else None
        held_out = self._draw(task.held_out_trials, _HELD_OUT).cpu().numpy()
        self.scoreboard = Scoreboard(task.exact_risk(self.risk.sigma), mu, held_out)
        self._examples = self._draw(1024, _TUNING)
        # Only differences between the true means matter, and they set the size of the loss.
        self._centred_mu = self.risk.tensor((mu - mu.mean()) / (mu.std() or 1.0))
        kappa = START * math.sqrt(len(mu)) * rules.spread(self._examples.cpu().numpy())
        start = torch.full_like(self._mu, 2 * math.log(kappa))
        self.descent = Descent(start, self._loss, task.steps, task.settings.learning_rate)

    def probe(self) -> tuple[Tensor, Tensor]:
        return self._examples, self.descent.start.exp()

    def xi(self, parameters: Tensor) -> Tensor:
        return parameters.cpu().double().exp()

    def conclude(self, xi: Tensor) -> Findings:
        board, kappa, objective = self.scoreboard, self._best_kappa(), self.task.objective
        portfolios = board.portfolios(kappa, xi)
        table = board.table(portfolios)
        if objective.name != "mean":
            table["score"] = [float(objective.score(x @ board.mu)) for x in portfolios.values()]
        learned, identity = table.loc[["learned", "tuned_identity"], "gap_closed"]
        verdict = (
            f"The learned Ξ closes {learned:.2f}% of the gap between Markowitz and the true "
            f"optimum; the best κI closes {identity:.1f}%."
        )
        if math.isnan(board.gap):
            verdict = "Markowitz already reaches the true optimum, so there was nothing to learn."
        weights = mean_weights(portfolios, self.task.history.assets)
        return Findings(f"{verdict} {TRUE_MU}", table, weights, kappa, board.warnings)

    def _draw(self, count: int, *stream: int) -> Tensor:
        source = generator(self._mu.device, self.task.settings.seed, *stream)
        # Drawn in single precision, which is several times faster and as random.
        noise = torch.randn(
            count, len(self._mu), generator=source, device=self._mu.device, dtype=torch.float32
        )
        return torch.addmm(self._mu, noise.to(self._mu.dtype), self._root)

    def _batch(self, step: int) -> Tensor:
        size = self.task.batch_size
        if self._fixed is None:
            return self._draw(size, _TRAINING, step)
        if len(self._fixed) <= size:
            return self._fixed
        source = generator(self._mu.device, self.task.settings.seed, _TRAINING, step)
        rows = torch.randint(len(self._fixed), (size,), generator=source, device=self._mu.device)
        return self._fixed[rows]

    def _loss(self, log_xi: Tensor, step: int) -> Tensor:
        weights = distributed.shared_weights(
            self.risk.weights, self._batch(step), log_xi.exp()[None]
        )
        returns = weights[0] @ self._centred_mu
        # Started on the worst trials alone, descent settles for any ξ that ignores the estimates.
        # So the mean leads the way, and hands over during the middle of the run.
        handover = min(max(5 * step / self.task.steps - 2, 0), 1)
        return -returns.mean().lerp(self.task.objective.score(returns), handover)

    def _best_kappa(self) -> float:
        """The best of a coarse grid, then of a fine one around it, on trials not held out."""
        board, fixed = self.scoreboard, self._fixed
        drawn = self._draw(self.task.held_out_trials, _TUNING) if fixed is None else fixed
        trials = drawn.cpu().double()

        def best(kappas: np.ndarray) -> float:
            weights = (board.risk.solver.weights(trials, k**2, board.risk.cap) for k in kappas)
            return float(
                kappas[np.argmax([self.task.objective.score(x @ board.mu) for x in weights])]
            )

        coarse = best(rules.kappa_grid(trials.numpy()))
        return coarse and best(coarse * np.geomspace(1 / 2, 2, 9))
