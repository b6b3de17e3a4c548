"""The loss that historical training descends: the evidence of the trials, and a prior."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from diffxi.models.xi import XiModel
from diffxi.policy import ledger
from diffxi.policy.problems import Decision
from diffxi.training import distributed
from diffxi.training.objectives import Objective
from diffxi.training.trials import Trials


@dataclass(frozen=True)
class Prior:
    """Independent normal beliefs about the parameters, (p,)."""

    mean: Tensor
    width: Tensor

    def penalty(self, parameters: Tensor) -> Tensor:
        return ((parameters - self.mean) / self.width).square().sum() / 2


class Loss:
    """The prior's penalty less the objective's score in standard errors, at each step.

    The parameters are the model's coefficients and then, if it is learned, the log of the aversion
    to costs. Where holdings link the dates, all dates still solve as one batch: each takes its
    holdings from the step before, and hands back what they were worth to it. As the steps
    settle, this becomes the true walk and its gradient. Such steps must come in order, from 1.
    """

    def __init__(
        self,
        trials: Trials,
        model: XiModel,
        objective: Objective,
        prior: Prior,
        *,
        noise: float,
        holdings: Tensor | None,
        batch_size: int,
        seed: int,
    ) -> None:
        self.trials, self.model, self.objective, self.prior = trials, model, objective, prior
        self.noise, self._batch_size, self._seed = noise, batch_size, seed
        self._design, self._first_holdings = model.design(trials.problems.signals), holdings
        self._forget()

    def __call__(self, parameters: Tensor, step: int) -> Tensor:
        if step == 1:
            self._forget()
        rows, count = self._rows(step), len(self.model.coefficients)
        trials = self.trials[rows]
        xi = self.model(trials.problems.signals, parameters[:count], self._design[rows])
        if self._holdings is None:
            weights, holdings, link = self._solved(trials, rows, xi), None, xi.new_zeros(())
        else:
            holdings = self._holdings[rows].clone().requires_grad_()
            weights = self._solved(trials, rows, xi, holdings, *parameters[count:].exp())
            link = self._handed_on(trials, rows, weights, holdings)
        earned = trials.earned(weights, self.objective.pays_costs, holdings)
        return self.prior.penalty(parameters) - self.objective.score(earned) / self.noise + link

    def _forget(self) -> None:
        first = self._first_holdings
        self._holdings = None if first is None else first.clone()
        self._decisions: dict[tuple[int, int], Decision] = {}  # the last, on each run of trials
        self._worth = torch.zeros_like(self.trials.outcomes)  # the loss's gradient in the holdings

    def _rows(self, step: int) -> slice:
        """All the trials or, if they are too many, each run of them in turn, in shuffled order."""
        count = len(self.trials)
        runs = max(min(math.ceil(count / self._batch_size), count // 2), 1)
        lap, turn = divmod(step - 1, runs)
        run = (
            int(np.random.default_rng([self._seed, lap]).permutation(runs)[turn]) if runs > 1 else 0
        )
        return slice(count * run // runs, count * (run + 1) // runs)

    def _solved(self, trials: Trials, rows: slice, *inputs: Tensor) -> Tensor:
        def solve(
            own: slice, xi: Tensor, holdings: Tensor | None = None, aversion: Tensor | None = None
        ) -> Tensor:
            run = rows.start + own.start, rows.start + own.stop
            self._decisions[run] = decision = trials.problems[own].solve(
                xi[own],
                None if holdings is None else holdings[own],
                aversion=aversion,
                opening=trials.opening and run[0] == 0,
                # Independent dates start cold, so that a run resumes to the bit from any step.
                start=None if holdings is None else self._decisions.get(run),
            )
            return decision.weights

        return distributed.shared_rows(solve, len(trials), *inputs)

    def _handed_on(self, trials: Trials, rows: slice, weights: Tensor, holdings: Tensor) -> Tensor:
        """Keep the next step's holdings. Returns zero, with the gradient of their worth."""
        assert self._holdings is not None
        later = slice(rows.start + 1, rows.stop + 1)
        carried = ledger.drift(weights, trials.outcomes)[: len(self._holdings[later])]
        link = (self._worth[later].clone() * (carried - carried.detach())).sum()
        self._holdings[later] = carried.detach()

        def remember(gradient: Tensor) -> None:
            self._worth[rows] = gradient

        holdings.register_hook(remember)
        return link
