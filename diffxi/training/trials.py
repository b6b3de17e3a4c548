"""Historical trials: each date's problem, with the returns that its portfolio went on to earn."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from diffxi.data import averages
from diffxi.data.panel import Panel
from diffxi.errors import DataError
from diffxi.models.encoding import Observations
from diffxi.policy import ledger
from diffxi.policy.policy import Policy
from diffxi.policy.problems import Problems
from diffxi.problem.costs import ON_POSITIONS

FEWEST_TRIALS = 4
WARM_UP = 1 / 3  # the first share of the dates, on which Σ rests on a short past


def trial_rows(policy: Policy, panel: Panel) -> np.ndarray:
    """The rows on which the policy would have traded, given that it trades next period."""
    tradable = policy.listed(panel, np.arange(len(panel))).any(1)
    return np.flatnonzero(tradable & policy.rebalances(panel, len(panel)))


def warm_up_stakes(policy: Policy, panel: Panel) -> np.ndarray:
    """How far each trial counts: less than fully while its past is too short for Σ.

    On fewer dates than assets, an estimated Σ can understate a book's risk many times over. A few
    such trials would then decide every score, and favour whatever stayed out of the market.
    """
    rows = trial_rows(policy, panel)
    enough = min(policy.listed(panel, rows).sum(1).max(), WARM_UP * len(panel))
    is_given = panel.risk_model is not None and panel.risk_model.version[rows] >= 0
    return np.where(is_given, 1, (rows / enough).clip(max=1) ** 2)


@dataclass(frozen=True)
class Trials:
    problems: Problems
    outcomes: Tensor  # (R, n), up to the next rebalance, with zero for a missing return
    risk_free: Tensor  # (R,)
    periods: Tensor  # (R,): for which each portfolio is held
    luck: Tensor | None = None  # (R, n): a part of the outcomes whose mean is not to count
    stakes: Tensor | None = None  # (R,): the share of each trial's return that counts, if not all

    @classmethod
    def of(cls, policy: Policy, panel: Panel, features: list[str]) -> tuple["Trials", Observations]:
        """The trials with the estimates as they were given, and what a model is told of them."""
        rows = trial_rows(policy, panel)
        if len(rows) < FEWEST_TRIALS:
            raise DataError(
                f"{len(panel)} dates give {len(rows)} trials to train on, and {FEWEST_TRIALS} are "
                "needed. Give more dates, or a smaller --window or --rebalance-every."
            )
        problems, observed = policy.problems(panel, rows, features=features)
        scheduled = np.flatnonzero(policy.rebalances(panel, len(panel)))
        own = np.searchsorted(scheduled, rows)

        def compounded(returns: np.ndarray) -> Tensor:
            return policy.engine.tensor(averages.compounded(returns, scheduled)[own])

        risk_free = np.zeros(len(panel)) if panel.risk_free is None else panel.risk_free
        outcomes = compounded(panel.returns[:, panel.columns(problems.assets)])
        periods = policy.engine.tensor(np.diff(scheduled, append=len(panel))[own])
        return cls(problems, outcomes, compounded(risk_free), periods), observed

    def __len__(self) -> int:
        return len(self.problems)

    def __getitem__(self, rows: slice) -> "Trials":
        parts = {name: each[rows] for name, each in vars(self).items() if each is not None}
        return Trials(**parts)

    def on(self, problems: Problems) -> "Trials":
        """The same trials, with their problems under other terms."""
        return replace(self, problems=problems)

    def discounting(self, luck: Tensor) -> "Trials":
        return replace(self, luck=luck)

    @property
    def opening(self) -> bool:
        """Whether the first trial buys from cash, and so is free of the turnover limit."""
        return self.problems.region.benchmark is None

    @property
    def start(self) -> Tensor:
        """The holdings (n,) before the first trial: the benchmark, or nothing."""
        benchmark = self.problems.region.benchmark
        return torch.zeros_like(self.outcomes[0]) if benchmark is None else benchmark[0]

    def holdings(self, weights: Tensor) -> Tensor:
        return ledger.holdings_before(weights, self.outcomes, self.start)

    def earned(self, weights: Tensor, net: bool, holdings: Tensor | None = None) -> Tensor:
        """Returns (..., R) over the benchmark's, or over cash, of weights (..., R, n)."""
        holdings = self.holdings(weights) if holdings is None else holdings
        costs = self.problems.region.costs.changed(self.periods[:, None].mul, ON_POSITIONS)
        entries = ledger.settle(weights, holdings, self.outcomes, costs)
        returns = entries.net if net else entries.gross
        if self.luck is not None:
            returns = returns - (self.problems.active(weights) * self.luck).sum(-1).mean(-1, True)
        if (benchmark := self.problems.region.benchmark) is not None:
            returns = returns - (benchmark * self.outcomes).sum(-1)
        else:
            returns = returns - self.risk_free * weights.sum(-1)
        return returns if self.stakes is None else self.stakes * returns

    def walk(self, xi: Tensor) -> Tensor:
        """The weights (K, R, n) of each ξ (K, R, n), with holdings carried from date to date."""
        return self.problems.walk(xi, self.start, self.outcomes, self.opening).weights

    def cross_sections(self) -> tuple[np.ndarray, np.ndarray]:
        """Estimates and outcomes (R, n) less their date's mean, in units of volatility.

        They are zero for cash, and for an asset that is not listed.
        """
        problems = self.problems
        counted = problems.uncertain.cpu().numpy()
        volatility = problems.risks.diagonal.sqrt().cpu().double().numpy()
        estimates, outcomes = (
            averages.relative(np.where(counted, values.cpu().double(), np.nan))
            for values in (problems.estimates, self.outcomes)
        )
        scale = np.nan_to_num(averages.ratio(counted, volatility))
        return np.nan_to_num(estimates) * scale, np.nan_to_num(outcomes) * scale

    def persistence(self) -> float:
        """The correlation of the estimates with those of the trial before, across assets."""
        estimates = self.cross_sections()[0]
        return float((estimates[1:] * estimates[:-1]).sum() / ((estimates**2).sum() or 1))

    def information_coefficient(self) -> float:
        """The slope of the outcomes on the estimates, across assets."""
        estimates, outcomes = self.cross_sections()
        return float((estimates * outcomes).sum() / ((estimates**2).sum() or 1))

    def surprises(self, expected: Tensor | None = None) -> Tensor:
        """The outcomes (R, n) less the `expected` or the estimates, about each date's mean."""
        if expected is None:
            expected = self.periods[:, None] * self.problems.estimates
        counted = self.problems.uncertain.to(self.outcomes.dtype)
        errors = counted * (self.outcomes - expected)
        return errors - counted * errors.sum(1, True) / counted.sum(1, True).clamp(min=1)

    def shrunk(self) -> "Trials":
        """The trials with the assets' mean outcomes shrunk together by James and Stein's rule.

        Otherwise ξ learns which assets happened to do well, and not how far to trust estimates.
        """
        counted = self.problems.uncertain.to(self.outcomes.dtype)
        dates, assets = counted.sum(0).clamp(min=1), counted.sum(1, keepdim=True).clamp(min=1)
        relative = counted * (self.outcomes - (counted * self.outcomes).sum(1, True) / assets)
        means = relative.sum(0) / dates
        chance = (counted * (relative - means) ** 2).sum(0) / dates**2
        real = ((dates * (means**2 - chance)).sum() / dates.sum()).clamp(min=0)
        luck = means * chance / (chance + real).clamp(min=torch.finfo(means.dtype).tiny)
        return replace(self, outcomes=self.outcomes - counted * luck)
