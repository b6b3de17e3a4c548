"""The built-in model: ξ as a function of a date's features and estimates, which it may refine.

    ξᵢ = (restraint × scale)² × shapeᵢ,     log shapeᵢ = Σⱼ slopeⱼ·featureᵢⱼ + offsetᵢ

By default the scale is the date's own  c = min over ν of √(Σᵢ (μ̂ᵢ − ν)²/shapeᵢ).  A restraint of 1
then cancels the estimates exactly, whatever their units, and a restraint of 0 is Markowitz.
"""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from diffxi.models.features import Feature
from diffxi.models.interface import ModelInputs, ModelOutputs
from diffxi.models.refiner import LAGS, Refiner

_REACH = 15.0  # of the features on log ξ. No portfolio changes past this, and solvers would suffer.
# A date whose estimates are all tied has a scale of 0, but needs a ξ to choose among the ties.
_LEAST_SQUARED_SCALE = 1e-24
# A regression sees every asset's return, so portfolios should move what it found only a little.
_REFINER_WIDTHS = {
    "blend": 2.0,
    "smoothing": 0.25,
    "shrinkage": 0.03,
    "plateau": 0.03,
    "log_size": 0.7,
    "log_common_size": 0.7,
}


class XiModel(nn.Module):
    """Its parameters are `level`, `slopes` and `offsets`, and those of any `refiner`.

    κI, a power of a variance and a free ξ are special cases.

    Args:
        features: Those that have a slope, in the order of the inputs'.
        assets: Those that have an offset of their own. Any other asset's is zero.
        scale: A fixed scale, in per-period fractions, in place of each date's own.
        bounded: Keep the restraint below 1. Past that, a portfolio that may hold its benchmark or
            nothing does just that, and no gradient leads back.
        refiner: What gives μ̂, if the estimates are not to stay as they are.
    """

    def __init__(
        self,
        features: Sequence[Feature] = (),
        assets: Sequence[str] = (),
        scale: float | None = None,
        bounded: bool = False,
        refiner: Refiner | None = None,
    ) -> None:
        super().__init__()
        self.features, self.assets = tuple(features), list(assets)
        self.scale, self.bounded = scale, bounded
        self.level = nn.Parameter(torch.zeros((), dtype=torch.float64))  # sets the restraint
        self.slopes = nn.Parameter(torch.zeros(len(features), dtype=torch.float64))
        self.offsets = nn.Parameter(torch.zeros(len(assets), dtype=torch.float64))
        self.refiner, self.memory = refiner, 0 if refiner is None else LAGS

    @classmethod
    def identity(cls, kappa: float) -> "XiModel":
        """Ξ = κ²I."""
        return cls(scale=kappa)

    @classmethod
    def fixed(cls, xi: pd.Series) -> "XiModel":
        """One ξ for each asset, on every date."""
        with np.errstate(divide="ignore"):
            return cls((), list(xi.index), 1.0).with_parameters(offsets=np.log(xi.to_numpy()))

    @torch.no_grad()
    def with_parameters(self, **values: Any) -> "XiModel":
        """A copy with other values for some parameters."""
        model = copy.deepcopy(self)
        for name, value in values.items():
            model.get_parameter(name).copy_(torch.from_numpy(np.array(value, float)))
        return model

    def without_restraint(self) -> "XiModel":
        """A copy whose ξ is zero, which is Markowitz's. It refines the estimates as before."""
        model = copy.deepcopy(self)
        model.scale = 0.0
        return model

    @property
    def prior_widths(self) -> dict[str, Any]:
        slopes = np.array([feature.prior_width for feature in self.features])
        own = {"level": 0.7, "slopes": slopes / 2, "offsets": 2.0}
        if self.refiner is None:
            return own
        # Shrinking has already heeded the features, so less is expected of them in ξ.
        refiner = {f"refiner.{name}": width for name, width in _REFINER_WIDTHS.items()}
        return own | refiner | {"slopes": slopes / 6}

    @property
    def restraint(self) -> float:
        return 0.0 if self.scale == 0 else float(self._restraint().detach())

    @property
    def named_slopes(self) -> dict[str, float]:
        names = (feature.name for feature in self.features)
        return dict(zip(names, self.slopes.tolist(), strict=True))

    def forward(self, inputs: ModelInputs) -> ModelOutputs:
        mu_hat = None if self.refiner is None else self.refiner(inputs)
        log_shape = (inputs.features @ self.slopes).clamp(-_REACH, _REACH)
        if self.assets:
            place = pd.Index(self.assets).get_indexer(pd.Index(inputs.assets))
            log_shape = log_shape + nn.functional.pad(self.offsets, (0, 1))[place.tolist()]
        shape = log_shape.exp()
        squared_scale: Tensor | float
        if self.scale is None:
            estimates = inputs.estimates if mu_hat is None else mu_hat
            squared_scale = cancelling_size(estimates, inputs.uncertain, inputs.hurdle, shape)
            squared_scale = squared_scale.clamp(min=_LEAST_SQUARED_SCALE)
        else:
            squared_scale = self.scale**2
        return ModelOutputs(self._restraint() ** 2 * squared_scale * shape, mu_hat)

    def _restraint(self) -> Tensor:
        return self.level.sigmoid() if self.bounded else self.level.exp()

    def extra_repr(self) -> str:
        slopes = ", ".join(f"{name!r}: {slope:.2f}" for name, slope in self.named_slopes.items())
        return f"restraint={self.restraint:.3g}, scale={self.scale}, slopes={{{slopes}}}"


def cancelling_size(
    estimates: Tensor, uncertain: Tensor, hurdle: Tensor | None, shape: Tensor | float = 1.0
) -> Tensor:
    """c² (..., R, 1): the multiple of `shape` at which the penalty outweighs every bet."""
    trust = uncertain.to(estimates.dtype) / shape
    if hurdle is None:
        total = trust.sum(-1, keepdim=True)
        centre = (trust * estimates).sum(-1, keepdim=True) / total.where(total > 0, 1)
    else:
        centre = hurdle[:, None]
    return (trust * (estimates - centre) ** 2).sum(-1, keepdim=True)
