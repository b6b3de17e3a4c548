"""Better estimates from forecasts or signals: smoothed over dates, blended, and shrunk by feature.

    μ̂ᵢ = level + size × trustᵢ × (sᵢ − centre)
    trustᵢ ∝ sigmoid(plateau − Σⱼ shrinkageⱼ·featureᵢⱼ)

s is the smoothed forecast, or the blend of the smoothed signals, and the centre is its mean across
assets, weighted by trust. A typical asset has a trust of 1.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from diffxi.models.features import Feature
from diffxi.models.interface import ModelInputs

LAGS = 12  # earlier dates that smoothing reaches
# As a share of the regression's whole blend. In a larger unit, steps would swing a lesser signal.
_BLEND_UNIT = 0.25


class Refiner(nn.Module):
    """Maps `ModelInputs` to μ̂ (R, n).

    Args:
        features: Those that it may shrink by.
        blend: Each signal's slope in a plain regression. Empty for forecasts.
    """

    def __init__(self, features: Sequence[Feature], blend: Sequence[float] = ()) -> None:
        super().__init__()
        self.features, self.unit = tuple(features), _BLEND_UNIT * math.hypot(*blend) or 1.0

        def parameter(values: object) -> nn.Parameter:
            return nn.Parameter(torch.tensor(values, dtype=torch.float64))

        self.blend = parameter([slope / self.unit for slope in blend])
        self.smoothing = parameter([-1.5] * max(len(blend), 1))  # the logit of a date's retention
        self.shrinkage = parameter([0.0] * len(features))
        self.plateau = parameter(0.0)
        self.log_size = parameter(0.0).requires_grad_(not blend)  # a blend has its own
        self.log_common_size = parameter(0.0)  # of the forecasts' mean over the hurdle

    def forward(self, inputs: ModelInputs) -> Tensor:
        counted = inputs.uncertain.to(inputs.estimates.dtype)
        hurdle = 0.0 if inputs.hurdle is None else inputs.hurdle[:, None]
        if len(self.blend):
            forecasts = self._smoothed(inputs.signals, counted) @ (self.unit * self.blend)
        else:
            forecasts = self._smoothed((inputs.estimates - hurdle)[..., None], counted)[..., 0]
        trust = counted * self._trust(inputs.features @ self.shrinkage)
        centre = (trust * forecasts).sum(1, True) / trust.sum(1, True).clamp(min=1e-30)
        # Signals only rank the assets. Without a hurdle, the level changes no portfolio.
        common = 0.0 if len(self.blend) else centre
        if inputs.hurdle is not None:
            common = common * self.log_common_size.exp()
        return hurdle + common + self.log_size.exp() * trust * (forecasts - centre)

    def _trust(self, doubt: Tensor) -> Tensor:
        return (self.plateau - doubt).sigmoid() / self.plateau.sigmoid()

    def _smoothed(self, values: Tensor, counted: Tensor) -> Tensor:
        """Exponentially weighted means of values (R, n, K), over the dates that are `counted`."""
        lags = torch.arange(LAGS, -1, -1, dtype=values.dtype, device=values.device)
        weights = self.smoothing.sigmoid() ** lags[:, None]  # (LAGS + 1, K)

        def windows(table: Tensor) -> Tensor:
            """(R, n, LAGS + 1), as a view."""
            return nn.functional.pad(table, (0, 0, LAGS, 0)).unfold(0, LAGS + 1, 1)

        pairs = zip(values.unbind(-1), weights.unbind(-1), strict=True)
        sums = torch.stack([windows(counted * each) @ own for each, own in pairs], -1)
        return sums / (windows(counted) @ weights).clamp(min=1e-30)

    @property
    def half_lives(self) -> list[float]:
        """Of each signal's smoothing, or of the forecasts', in rebalances."""
        return (-math.log(2) / self.smoothing.detach().sigmoid().log()).tolist()

    @property
    def size(self) -> float:
        return float(self.log_size.detach().exp())

    @property
    def slopes(self) -> list[float]:
        """The expected return of one unit of each smoothed signal, for a typical asset."""
        return (self.size * self.unit * self.blend.detach()).tolist()

    @torch.no_grad()
    def trust_after(self) -> dict[Feature, float]:
        """The factor on a typical asset's estimate of one `Feature.step` in each feature."""
        steps = self.shrinkage.new_tensor([feature.step[1] for feature in self.features])
        return dict(zip(self.features, self._trust(steps * self.shrinkage).tolist(), strict=True))
