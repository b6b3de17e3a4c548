"""Learning ξ from one table of views, on trials that are drawn under a prior fitted to them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from diffxi.policy import ledger
from diffxi.policy.problems import Problems
from diffxi.training.descent import Descent, generator
from diffxi.training.recipe import Recipe

OWN_SHARE = 0.5  # of the loss, that is for the views as they stand and not for fresh draws
_FIRST_RESTRAINT = 0.25  # of the ξ that cancels every bet, past which there is no gradient
_TRAINING, _HELD_OUT = range(2)


@dataclass(frozen=True)
class Prior:
    """The true means are normal, with one centre and one spread."""

    centre: float
    spread: float
    beliefs: np.ndarray  # (n,): each mean's expectation, given the views

    @classmethod
    def fitted(cls, views: np.ndarray, errors: np.ndarray) -> "Prior":
        """All three are posterior means, under flat priors on the centre and the spread.

        The likeliest spread is often 0, under which no estimate would be worth anything.
        """
        reach = 3 * float(views.std()) + float(np.median(errors)) or 1.0
        spreads = np.geomspace(reach / 1e3, reach, 200)[:, None]
        precisions = 1 / (spreads**2 + errors**2)
        total = precisions.sum(1, keepdims=True)
        centres = (precisions * views).sum(1, keepdims=True) / total
        misfit = (precisions * (views - centres) ** 2 - np.log(precisions)).sum(1, keepdims=True)
        evidence = np.log(spreads) - (misfit + np.log(total)) / 2  # the grid is geometric
        odds = torch.tensor(evidence[:, 0]).softmax(0).numpy()
        beliefs = centres + spreads**2 * precisions * (views - centres)
        return cls(float(odds @ centres[:, 0]), float(odds @ spreads[:, 0]), odds @ beliefs)


class ViewsTrainer:
    """ξ is a level, times a power of the standard error, times a factor for each asset.

    The parameters are the level's logarithm, the power, and the factors' logarithms. A view with
    no error has no ξ.
    """

    def __init__(self, problem: Problems, errors: np.ndarray, recipe: Recipe) -> None:
        """The problem has one row, whose estimates are the views. `errors` is (n,)."""
        self.problem, self._recipe, tensor = problem, recipe, problem.engine.tensor
        self._has_view = problem.uncertain[0]
        has_view, views = self._has_view.cpu().numpy(), problem.estimates[0].cpu().double().numpy()
        self.prior = Prior.fitted(views[has_view], errors[has_view])
        views = views.copy()
        views[has_view] = self.prior.beliefs
        self.beliefs, self._errors = tensor(views), tensor(np.where(has_view, errors, 0))
        self._is_doubted = self._errors > 0
        logs = self._errors.where(self._is_doubted, 1).log()
        self._typical = 2 * logs.sum() / self._is_doubted.sum().clamp(min=1)
        self._excess = (2 * logs - self._typical) * self._is_doubted
        start = tensor(np.r_[0, 1, np.zeros(len(errors))])
        if problem.mandate.can_abstain:
            cancelling = problem.cancelling_size((self._typical + self._excess).exp())
            start[0] = (_FIRST_RESTRAINT * cancelling).clamp(1e-6, 1).log().squeeze()
        assert recipe.learning_rate is not None
        self.descent = Descent(start, self._loss, recipe.steps, recipe.learning_rate)

    def xi(self, parameters: Tensor) -> Tensor:
        level, power, offsets = parameters[0], parameters[1], parameters[2:]
        logs = level + power * self._excess + offsets
        return (self._typical + logs.clamp(-30, 30)).exp() * self._is_doubted

    def rules(self) -> dict[str, Tensor]:
        """The ξ (n,) that need no training."""
        return {"markowitz": 0 * self._errors, "squared_errors": self._errors**2}

    def held_out(self, count: int) -> tuple[Tensor, Tensor]:
        return self._draw(count, _HELD_OUT)

    def _draw(self, count: int, *stream: int) -> tuple[Tensor, Tensor]:
        """Views (count, n), and the true means that each leads one to expect.

        Drawing the true means too would give the same average, with more noise.
        """
        centre, variance, source = (
            self.prior.centre,
            self.prior.spread**2,
            generator(self._recipe.seed, *stream),
        )
        noise = torch.randn(count, len(self._errors), generator=source, device=source.device)
        total = variance + self._errors**2
        surprise, known = total.sqrt() * noise.to(total), self.problem.estimates
        drawn = centre + surprise, centre + variance / total * surprise
        return drawn[0].where(self._has_view, known), drawn[1].where(self._has_view, known)

    def earned(self, xi: Tensor, views: Tensor, means: Tensor) -> Tensor:
        """What the portfolios of some views (B, n) are worth under their true `means`, (B,)."""
        problem = self.problem
        weights = problem.with_terms(views[:, None]).solve(xi[None]).weights
        net = ledger.settle(weights, weights.detach(), means[:, None], problem.region.costs).net
        if aversion := problem.mandate.variance_charge.risk_aversion:
            net = net - aversion / 2 * problem.risks.variance(problem.active(weights))
        return net[:, 0]

    def _loss(self, parameters: Tensor, step: int) -> Tensor:
        views, means = self._draw(self._recipe.batch_size, _TRAINING, step)
        views, means = (
            torch.cat([self.problem.estimates, views]),
            torch.cat([self.beliefs[None], means]),
        )
        xi = self.xi(parameters) + (1e-6 * self.prior.spread) ** 2  # which has no gradient at 0
        earned = self.earned(xi, views, means) / self.prior.spread
        return -earned[1:].mean().lerp(earned[0], OWN_SHARE)
