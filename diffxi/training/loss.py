"""The loss that historical training descends: the evidence of the trials, and a prior."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.models.causality import memory_of
from diffxi.models.interface import ModelInputs
from diffxi.policy import ledger
from diffxi.policy.policy import with_outputs
from diffxi.policy.problems import Decision, Problems
from diffxi.training import distributed
from diffxi.training.objectives import Objective
from diffxi.training.parameters import Trainable
from diffxi.training.trials import Trials

_MOST_SWEEPS, _SETTLED = 8, 0.02


class Loss:
    """The prior's penalty less the objective's score in standard errors, at each step.

    Where holdings link the dates, all dates still solve as one batch: each takes its holdings from
    the step before, and hands back what they were worth to it. As the steps settle, this becomes
    the true walk and its gradient. Such steps must come in order, from 1.

    A model that gives μ̂ sets the size of every position, and would swing on holdings that lag.
    Its steps begin with the true walk, and hand the worth back until it settles.
    """

    def __init__(
        self,
        trials: Trials,
        inputs: ModelInputs,
        trainable: Trainable,
        objective: Objective,
        *,
        noise: float,
        holdings: Tensor | None,
        batch_size: int,
        seed: int,
        luck: Callable[[int], Tensor] | None = None,
    ) -> None:
        """`luck` gives, for a step, a part of the outcomes (R, n) whose mean is not to count."""
        self.trials, self.inputs, self.trainable = trials, inputs, trainable
        self.objective, self.noise, self._luck = objective, noise, luck
        self._batch_size, self._seed, self._first_holdings = batch_size, seed, holdings
        self._runs: dict[int, Trials] = {}
        self._forget()

    @property
    def links_dates(self) -> bool:
        return self._first_holdings is not None

    @property
    def is_guided(self) -> bool:
        """Whether what a regression leaves unexplained is discounted."""
        return self._luck is not None

    def __call__(self, parameters: Tensor, step: int) -> Tensor:
        if step == 1:
            self._forget()
        rows, memory = self._rows(step), memory_of(self.trainable.model)
        trials = self._runs.setdefault(rows.start, self.trials[rows])  # whose Σ is checked once
        trials = trials.discounting(self._luck(step)[rows]) if self._luck else trials
        inputs = self.inputs[0 if memory is None else max(rows.start - memory, 0) : rows.stop]
        with self.trainable.training(self._seed, step):
            outputs = self.trainable.outputs(parameters, inputs)
        problems, xi = with_outputs(outputs, inputs, trials.problems)
        terms = xi, problems.estimates, problems.aversion
        if parameters.requires_grad and not any(x is not None and x.requires_grad for x in terms):
            raise InputError(
                "The model's terms have no gradient in its parameters. Compute them with torch's "
                "operations, and without item, detach or numpy."
            )
        is_exact = self.links_dates and problems.estimates is not trials.problems.estimates
        if is_exact:
            self._walk(problems, rows, xi)
        holdings = None if self._holdings is None else self._holdings[rows].clone().requires_grad_()
        weights = self._solved(problems, rows, xi, holdings)
        earned = trials.earned(weights, self.objective.pays_costs, holdings)
        loss = -self.objective.score(earned) / self.noise
        if holdings is not None:
            loss = self._linked(loss, rows, weights, holdings, _MOST_SWEEPS if is_exact else 0)
        return self.trainable.penalty(parameters) + loss

    def exactly(self, parameters: Tensor) -> float:
        """The loss by the true walk over all the trials, with luck as at the first step."""
        trials = self.trials.discounting(self._luck(1)) if self._luck else self.trials
        earned = self.earned(parameters, trials, self.inputs)
        return float(self.trainable.penalty(parameters) - self.objective.score(earned) / self.noise)

    @torch.no_grad()
    def earned(self, parameters: Tensor, trials: Trials, inputs: ModelInputs) -> Tensor:
        """The returns (R,) of these parameters on any trials, by the true walk."""
        problems, xi = with_outputs(
            self.trainable.outputs(parameters, inputs), inputs, trials.problems
        )
        trials = trials.on(problems)
        return trials.earned(trials.walk(xi[None])[0], self.objective.pays_costs)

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

    def _solved(
        self, problems: Problems, rows: slice, xi: Tensor, holdings: Tensor | None
    ) -> Tensor:
        given = {"xi": xi, "holdings": holdings}
        given |= {"estimates": problems.estimates, "aversion": problems.aversion}
        terms = {name: values for name, values in given.items() if values is not None}

        def solve(own: slice, *values: Tensor) -> Tensor:
            part = {name: each[own] for name, each in zip(terms, values, strict=True)}
            run = rows.start + own.start, rows.start + own.stop
            mine = problems[own].with_terms(part["estimates"], part.get("aversion"))
            self._decisions[run] = decision = mine.solve(
                part["xi"],
                part.get("holdings"),
                opening=self.trials.opening and run[0] == 0,
                # Independent dates start cold, so that a run resumes to the bit from any step.
                start=None if holdings is None else self._decisions.get(run),
            )
            return decision.weights

        return distributed.shared_rows(solve, len(problems), *terms.values())

    @torch.no_grad()
    def _walk(self, problems: Problems, rows: slice, xi: Tensor) -> None:
        assert self._holdings is not None
        first, outcomes = self._holdings[rows.start], self.trials.outcomes[rows]
        opening = self.trials.opening and rows.start == 0
        weights = problems.detached().walk(xi.detach()[None], first, outcomes, opening).weights[0]
        self._holdings[rows] = ledger.holdings_before(weights, outcomes, first)

    def _linked(
        self, loss: Tensor, rows: slice, weights: Tensor, holdings: Tensor, sweeps: int
    ) -> Tensor:
        """The loss, with the gradient of what each date's weights are worth to the dates after.

        Each sweep carries that worth back by one more date. The next step's holdings are kept.
        """
        assert self._holdings is not None
        later = slice(rows.start + 1, rows.stop + 1)
        carried = ledger.drift(weights, self.trials.outcomes[rows])[: len(self._holdings[later])]
        self._holdings[later] = carried.detach()

        def linked() -> Tensor:
            return loss + (self._worth[later].clone() * (carried - carried.detach())).sum()

        # A hook that held `self` would close a cycle through the graph, which is never collected.
        kept = self._worth[rows]

        def remember(gradient: Tensor) -> None:
            kept.copy_(gradient)

        for _ in range(sweeps):
            (worth,) = torch.autograd.grad(linked(), holdings, retain_graph=True)
            is_settled = (worth - kept).norm() <= _SETTLED * worth.norm()
            remember(worth)
            if is_settled:
                break
        holdings.register_hook(remember)
        return linked()
