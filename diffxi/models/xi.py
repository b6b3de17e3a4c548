"""ξ as a function of a date's features and estimates.

    ξᵢ = (restraint × scale)² × shapeᵢ,     log shapeᵢ = Σⱼ slopeⱼ·featureᵢⱼ + offsetᵢ

By default the scale is the date's own  c = min over ν of √(Σᵢ (μ̂ᵢ − ν)²/shapeᵢ).  A restraint of 1
then cancels the estimates exactly, whatever their units, and a restraint of 0 is Markowitz.
"""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from diffxi.models.features import Feature

_REACH = 15.0  # of the features on log ξ. No portfolio changes past this, and solvers would suffer.
# A date whose estimates are all tied has a scale of 0, but needs a ξ to choose among the ties.
_LEAST_SQUARED_SCALE = 1e-24


@dataclass(frozen=True)
class Signals:
    """What is known of n assets on R dates."""

    assets: list[str]
    estimates: Tensor  # (R, n)
    uncertain: Tensor  # (R, n): whether the asset has a ξ, which cash and unlisted assets lack
    features: Mapping[str, np.ndarray]  # each (R, n), as given, with NaN where unknown
    hurdle: Tensor | None = None  # (R,): ν, where cash or a free budget settles it


class XiModel(nn.Module):
    """Maps `Signals` to ξ (R, n). κI, a power of a variance and a free ξ are special cases.

    Args:
        features: Those that have a slope.
        assets: Those that have an offset of their own. Any other asset's is zero.
        scale: A fixed scale, in per-period fractions, in place of each date's own.
        bounded: Keep the restraint below 1. Past that, a portfolio that may hold its benchmark or
            nothing does just that, and no gradient leads back.
        coefficients: The level, from which the restraint follows, the slopes and the offsets.
    """

    def __init__(
        self,
        features: Sequence[Feature] = (),
        assets: Sequence[str] = (),
        scale: float | None = None,
        bounded: bool = False,
        coefficients: Any = None,
    ) -> None:
        super().__init__()
        self.features, self.assets = tuple(features), list(assets)
        self.scale, self.bounded = scale, bounded
        if coefficients is None:
            coefficients = np.zeros(1 + len(features) + len(assets))
        self.coefficients = nn.Parameter(torch.from_numpy(np.array(coefficients, float)))

    @classmethod
    def identity(cls, kappa: float) -> "XiModel":
        """Ξ = κ²I."""
        return cls(scale=kappa)

    @classmethod
    def fixed(cls, xi: pd.Series) -> "XiModel":
        """One ξ for each asset, on every date."""
        with np.errstate(divide="ignore"):
            return cls((), list(xi.index), 1.0, coefficients=np.r_[0, np.log(xi.to_numpy())])

    def with_coefficients(self, coefficients: Tensor) -> "XiModel":
        values = coefficients.detach().cpu().double().numpy()
        return XiModel(self.features, self.assets, self.scale, self.bounded, values)

    @property
    def restraint(self) -> float:
        return float(self._restraint(self.coefficients.detach()[0]))

    @property
    def slopes(self) -> dict[str, float]:
        values = self.coefficients.tolist()[1:]
        return {feature.name: slope for feature, slope in zip(self.features, values, strict=False)}

    def design(self, signals: Signals) -> Tensor:
        """The standardised features (R, n, F). One that the signals lack counts as typical."""
        uncertain = signals.uncertain.cpu().numpy()
        table = np.zeros((*uncertain.shape, len(self.features)))
        for place, feature in enumerate(self.features):
            values = np.where(uncertain, signals.features.get(feature.name, np.nan), np.nan)
            table[..., place] = feature.standardised(values)
        return torch.from_numpy(table).to(signals.estimates)

    def forward(
        self, signals: Signals, coefficients: Tensor | None = None, design: Tensor | None = None
    ) -> Tensor:
        """ξ (..., R, n), which is 0 for cash and for unlisted assets.

        Args:
            signals: What is known on each date.
            coefficients: In place of the model's own: (p,), or (..., R, p) to differ by date.
            design: The result of `design`, to save working it out again.
        """
        if coefficients is None:
            coefficients = self.coefficients.to(signals.estimates)
        design = self.design(signals) if design is None else design
        level, slopes, offsets = coefficients.split([1, len(self.features), len(self.assets)], -1)
        log_shape = (design * slopes[..., None, :]).sum(-1).clamp(-_REACH, _REACH)
        if self.assets:
            place = pd.Index(self.assets).get_indexer(pd.Index(signals.assets))
            log_shape = log_shape + nn.functional.pad(offsets, (0, 1))[..., place.tolist()]
        shape = log_shape.exp()
        squared_scale: Tensor | float
        if self.scale is None:
            squared_scale = cancelling_size(signals, shape).clamp(min=_LEAST_SQUARED_SCALE)
        else:
            squared_scale = self.scale**2
        return self._restraint(level) ** 2 * squared_scale * shape * signals.uncertain

    def _restraint(self, level: Tensor) -> Tensor:
        return level.sigmoid() if self.bounded else level.exp()

    def description(self) -> dict[str, Any]:
        """The model as JSON values, from which `from_description` builds it again."""
        return {
            "features": [asdict(feature) for feature in self.features],
            "assets": self.assets,
            "scale": self.scale,
            "bounded": self.bounded,
            "coefficients": self.coefficients.tolist(),
        }

    @classmethod
    def from_description(cls, description: Mapping[str, Any]) -> "XiModel":
        features = [Feature(**feature) for feature in description["features"]]
        return cls(**{**description, "features": features})

    def extra_repr(self) -> str:
        slopes = ", ".join(f"{name!r}: {slope:.2f}" for name, slope in self.slopes.items())
        return f"restraint={self.restraint:.3g}, scale={self.scale}, slopes={{{slopes}}}"


def cancelling_size(signals: Signals, shape: Tensor | float = 1.0) -> Tensor:
    """c² (..., R, 1): the multiple of `shape` at which the penalty outweighs every bet."""
    trust = signals.uncertain.to(signals.estimates.dtype) / shape
    if signals.hurdle is None:
        total = trust.sum(-1, keepdim=True)
        hurdle = (trust * signals.estimates).sum(-1, keepdim=True) / total.where(total > 0, 1)
    else:
        hurdle = signals.hurdle[:, None]
    return (trust * (signals.estimates - hurdle) ** 2).sum(-1, keepdim=True)
