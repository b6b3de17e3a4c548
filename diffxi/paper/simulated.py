"""The paper's bilevel problem (10): estimates drawn from Normal(μ, Σ/N), and judged by μ."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from diffxi.models import rules
from diffxi.paper.experiment import Experiment, FixedProblem
from diffxi.paper.scoreboard import Scoreboard, Standings
from diffxi.policy.engine import Engine
from diffxi.problem.tensors import moved
from diffxi.solvers.backends import CVXPYLAYERS
from diffxi.training import crosscheck, distributed
from diffxi.training.descent import Descent, generator

TRUE_MU = (
    "These trials know the true μ, so this shows that the optimiser works, not investment skill."
)
NO_GAP = "Markowitz already reaches the true optimum, so there was nothing to learn."
# The first √ξ, in √n spreads of the estimates. Every asset is then held, and so has a gradient:
# from a smaller ξ, descent often shuts out for good an asset that the optimum holds.
START = 10.0
# Independent streams of random numbers.
_TRAINING, _FIXED, _TUNING, _HELD_OUT = range(4)


class SimulatedTrainer:
    """A free ξ for each asset. The descent's parameters are log ξ."""

    def __init__(self, experiment: Experiment) -> None:
        self.experiment, self.recipe = experiment, experiment.recipe
        self.problem, mu = experiment.feasible_problem(), experiment.mu
        values, vectors = np.linalg.eigh(self.problem.sigma / experiment.window)
        # The symmetric root is unique, so the draws do not depend on the eigenvectors' signs.
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        tensor, fixed = self.problem.engine.tensor, experiment.fixed_trials
        self._mu, self._root = tensor(mu), tensor(root)
        self._fixed = self._draw(fixed, _FIXED) if fixed else None
        held_out = self._draw(experiment.held_out_trials, _HELD_OUT).cpu().numpy()
        exact = experiment.problem(exact=True)
        self.scoreboard = Scoreboard(exact, mu, held_out, experiment.panel.assets)
        self._examples = self._draw(1024, _TUNING)
        # Only differences between the true means matter, and they set the size of the loss.
        self._centred_mu = tensor((mu - mu.mean()) / (mu.std() or 1.0))
        self._spread = rules.spread(self._examples.cpu().numpy())
        start = torch.full_like(self._mu, 2 * math.log(START * math.sqrt(len(mu)) * self._spread))
        assert self.recipe.learning_rate is not None
        self.descent = Descent(start, self._loss, self.recipe.steps, self.recipe.learning_rate)

    def cross_check(self, choice: str) -> str | None:
        """At the starting ξ, which may leave every limit slack, and at one that does not."""
        problem, rows = self.problem, self._examples[: crosscheck.ROWS]
        mandate, assets = self.experiment.policy.mandate, self.experiment.panel.assets

        def solver_on(engine: Engine) -> crosscheck.Solver:
            def weights(xi: Tensor) -> Tensor:
                own = FixedProblem.of(problem.sigma, problem.cap, mandate, assets, engine)
                return own.weights(rows.to(engine.device), xi.to(engine.device))

            return weights

        # Asked for by name, or so few rows would be left to the CPU.
        fast = solver_on(replace(problem.engine, backend=problem.engine.solver.name))
        slow = solver_on(Engine(CVXPYLAYERS.name))
        xi = torch.stack([self.descent.start.exp(), torch.full_like(self._mu, self._spread**2)])
        return crosscheck.cross_check(choice, problem.engine, fast, slow, xi[:, None])

    def xi(self, parameters: Tensor) -> Tensor:
        return parameters.cpu().double().exp()

    def standings(self, xi: Tensor, kappa: float) -> Standings:
        board, objective = self.scoreboard, self.recipe.objective
        portfolios = board.portfolios(kappa, xi)
        standings = board.standings(portfolios)
        if objective.name != "mean":
            scores = [float(objective.score(x @ board.mu)) for x in portfolios.values()]
            standings.table["score"] = scores
        return standings

    def verdict(self, standings: Standings) -> str:
        if math.isnan(self.scoreboard.gap):
            return f"{NO_GAP} {TRUE_MU}"
        learned, identity = standings.table.loc[["learned", "tuned_identity"], "gap_closed"]
        return (
            f"The learned Ξ closes {learned:.2f}% of the gap between Markowitz and the true "
            f"optimum; the best κI closes {identity:.1f}%. {TRUE_MU}"
        )

    def _draw(self, count: int, *stream: int) -> Tensor:
        source, shape = generator(self.recipe.seed, *stream), (count, len(self._mu))
        # Drawn in single precision, which is several times faster and as random.
        noise = torch.randn(shape, generator=source, device=source.device, dtype=torch.float32)
        return torch.addmm(self._mu, moved(noise, self._mu.device, self._mu.dtype), self._root)

    def _batch(self, step: int) -> Tensor:
        size = self.recipe.batch_size
        if self._fixed is None:
            return self._draw(size, _TRAINING, step)
        if len(self._fixed) <= size:
            return self._fixed
        source = generator(self.recipe.seed, _TRAINING, step)
        rows = torch.randint(len(self._fixed), (size,), generator=source, device=source.device)
        return self._fixed[rows]

    def _loss(self, log_xi: Tensor, step: int) -> Tensor:
        batch = self._batch(step)
        weights = distributed.shared_rows(
            lambda rows, xi: self.problem.weights(batch[rows], xi), len(batch), log_xi.exp()
        )
        returns = weights @ self._centred_mu
        # Started on the worst trials alone, descent settles for any ξ that ignores the estimates.
        # So the mean leads the way, and hands over during the middle of the run.
        handover = min(max(5 * step / self.recipe.steps - 2, 0), 1)
        return -returns.mean().lerp(self.recipe.objective.score(returns), handover)

    def best_kappa(self) -> float:
        """The best of a coarse grid, then of a fine one around it, on trials not held out."""
        board, fixed = self.scoreboard, self._fixed
        drawn = self._draw(self.experiment.held_out_trials, _TUNING) if fixed is None else fixed
        trials = drawn.cpu().double()

        def best(kappas: np.ndarray) -> float:
            weights = (board.problem.weights(trials, k**2) for k in kappas)
            return float(
                kappas[np.argmax([self.recipe.objective.score(x @ board.mu) for x in weights])]
            )

        coarse = best(rules.kappa_grid(rules.spread(trials.numpy()), trials.shape[1]))
        return coarse and best(coarse * np.geomspace(1 / 2, 2, 9))
