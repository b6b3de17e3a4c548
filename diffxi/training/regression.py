"""First guesses, from regressions that need no portfolio.

A portfolio holds few of the assets, so its returns say little of each feature. A regression of
every asset's return on its estimate says much, though nothing of risk, limits or costs.
"""

import copy

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor

from diffxi.data import averages
from diffxi.models.interface import ModelInputs
from diffxi.models.refiner import Refiner
from diffxi.training.trials import Trials

_ITERATIONS = 12
_LARGEST_MOVE = 0.5
# Standard deviations of the priors, before any return has been seen.
_SIGNAL_WIDTH = 0.1  # of a signal's slope, in units of the returns' volatility
_REGRESSION_WIDTHS = {
    "blend": 8,
    "smoothing": 0.8,
    "plateau": 1,
    "log_size": 1.5,
    "log_common_size": 1,
}


class _CrossSections:
    """The trials' outcomes a period, apart from each date's mean, with the precision of each."""

    def __init__(self, trials: Trials) -> None:
        problems = trials.problems
        variances = problems.risks.diagonal.cpu().double()
        counted = problems.uncertain.cpu() & (variances > 0)
        periods = trials.periods.cpu().double()[:, None]
        # A name that is nearly riskless must not decide every slope alone.
        floor = variances[counted].median() / 4 if counted.any() else 1.0
        self.precision = counted * periods / variances.clamp(min=floor)
        self.outcomes = trials.outcomes.cpu().double() / periods
        unexplained = (self.precision * self.relative(self.outcomes) ** 2).sum()
        self.precision *= counted.sum() / unexplained.clamp(min=1e-300)

    def mean(self, values: Tensor) -> Tensor:
        total = self.precision.sum(1, keepdim=True).clamp(min=1e-300)
        return (self.precision * values).sum(-1, keepdim=True) / total

    def relative(self, values: Tensor) -> Tensor:
        return values - self.mean(values)


def blend(trials: Trials, signals: np.ndarray) -> tuple[float, ...]:
    """The slopes of a period's returns on standardised signals (R, n, K), across assets."""
    if not signals.shape[-1]:
        return ()
    sections = _CrossSections(trials)
    design = sections.relative(torch.from_numpy(signals).movedim(-1, 0)).flatten(1)
    weighted = design * sections.precision.flatten()
    ridge = sections.precision[sections.precision > 0].mean() / _SIGNAL_WIDTH**2
    moments = weighted @ design.T + ridge * torch.eye(len(design))
    return tuple(torch.linalg.solve(moments, weighted @ sections.outcomes.flatten()).tolist())


def refined(untrained: Refiner, inputs: ModelInputs, trials: Trials) -> Refiner:
    """The refiner whose estimates are the likeliest, if returns are normal about them."""
    from scipy.optimize import minimize

    refiner, sections = copy.deepcopy(untrained), _CrossSections(trials)
    inputs = inputs.to("cpu", torch.float64)
    stated = _REGRESSION_WIDTHS | {"shrinkage": [each.prior_width / 2 for each in refiner.features]}
    names, parameters = zip(
        *((k, x) for k, x in refiner.named_parameters() if x.requires_grad), strict=True
    )
    start = np.concatenate([each.detach().flatten() for each in parameters])
    shapes = (each.shape for each in parameters)
    widths = np.concatenate(
        [np.full(s, stated[k]).ravel() for k, s in zip(names, shapes, strict=True)]
    )
    common_noise = sections.mean(sections.outcomes).var().clamp(min=1e-300)

    @torch.enable_grad()
    def surprise(moves: np.ndarray) -> tuple[float, np.ndarray]:
        torch.nn.utils.vector_to_parameters(torch.tensor(start + widths * moves), parameters)
        errors = sections.outcomes - refiner(inputs)
        total = (sections.precision * sections.relative(errors) ** 2).sum() / 2
        if inputs.hurdle is not None:
            total = total + (sections.mean(errors) ** 2).sum() / common_noise / 2
        slopes = torch.autograd.grad(total, parameters, allow_unused=True, materialize_grads=True)
        gradient = np.concatenate([each.detach().flatten() for each in slopes])
        return total.item() + moves @ moves / 2, widths * gradient + moves

    reach, options = [(-4, 4)] * len(start), {"maxiter": 40, "ftol": 1e-9}
    surprise(minimize(surprise, 0 * start, jac=True, bounds=reach, options=options).x)
    return refiner


def calibrated_estimates(trials: Trials) -> Tensor | None:
    """The outcomes (R, n) that the estimates predict, or None unless they clearly predict some."""
    estimates, outcomes = trials.cross_sections()
    slope, counted = trials.information_coefficient(), trials.problems.uncertain.cpu().numpy()
    if slope * np.linalg.norm(estimates) <= 2 * outcomes[counted].std():
        return None
    return slope * trials.problems.estimates


class Reliability:
    """The regression  outcome ≈ b × trust × (estimate − centre),  trust = sigmoid(−θ·features).

    The centre is each date's mean estimate, weighted by trust. In a plain mean, the errors of the
    poor forecasts would make the good ones look poor too.

    Args:
        trials: With the estimates as they were given.
        features: (R, n, F).
    """

    def __init__(self, trials: Trials, features: np.ndarray) -> None:
        problems = trials.problems
        self._features, self._counted = features, problems.uncertain.cpu().numpy()
        self._tensor = problems.engine.tensor
        self._estimates = problems.estimates.cpu().double().numpy()
        self._outcomes = trials.cross_sections()[1].ravel()
        volatility = problems.risks.diagonal.sqrt().cpu().double().numpy()
        self._per_volatility = np.nan_to_num(averages.ratio(self._counted, volatility))

    def expected(self, slopes: np.ndarray) -> Tensor:
        """The outcomes (R, n) that θ predicts, less each date's mean."""
        shrunk = self._shrunk(self._trust(slopes))
        scaled = (shrunk * self._per_volatility).ravel()
        return self._tensor(shrunk * (scaled @ self._outcomes) / (scaled @ scaled or 1.0))

    def slopes(self, width: float) -> np.ndarray:
        """θ (F,), by Gauss–Newton.

        It has a normal prior of this `width`, which holds it at zero where the estimates predict
        nothing.
        """
        outcomes, slopes = self._outcomes, np.zeros(self._features.shape[-1])
        noise = outcomes[self._counted.ravel()].var() or 1.0
        design = self._features.reshape(-1, len(slopes))
        for _ in range(_ITERATIONS):
            trust = self._trust(slopes)
            shrunk = (self._shrunk(trust) * self._per_volatility).ravel()
            size = shrunk @ shrunk or 1.0
            # Two standard errors come off b, or noise would be searched for a part that works.
            scale = max(shrunk @ outcomes / size - 2 * (noise / size) ** 0.5, 0)
            jacobian = -scale * (shrunk * (1 - trust.ravel()))[:, None] * design
            jacobian -= np.outer(shrunk, shrunk @ jacobian / size)  # what b would take up
            curvature = jacobian.T @ jacobian / noise + np.eye(len(slopes)) / width**2
            move = np.linalg.solve(curvature, jacobian.T @ outcomes / noise - slopes / width**2)
            slopes += move.clip(-_LARGEST_MOVE, _LARGEST_MOVE)
        return slopes

    def _trust(self, slopes: np.ndarray) -> np.ndarray:
        return self._counted * expit(-self._features @ slopes)

    def _shrunk(self, trust: np.ndarray) -> np.ndarray:
        centre = (trust * self._estimates).sum(1) / trust.sum(1).clip(1e-30)
        return trust * (self._estimates - centre[:, None])
