"""From what is known of each date, in its own units, to the tensors that a model reads."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from diffxi.models.features import Feature
from diffxi.models.interface import ModelInputs


@dataclass(frozen=True, eq=False)
class Observations:
    """The fields of `ModelInputs` as arrays (R, n). Features and signals have NaN for a gap."""

    assets: list[str]
    estimates: np.ndarray
    variances: np.ndarray
    listed: np.ndarray
    uncertain: np.ndarray
    past_returns: np.ndarray
    hurdle: np.ndarray | None  # (R,)
    features: Mapping[str, np.ndarray]
    signals: Mapping[str, np.ndarray]

    def __getitem__(self, rows: slice) -> "Observations":
        own: dict[str, Any] = {
            k: v[rows] for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        for name in ("features", "signals"):
            own[name] = {key: values[rows] for key, values in getattr(self, name).items()}
        return replace(self, **own)

    @classmethod
    def joined(cls, parts: Sequence["Observations"]) -> "Observations":
        """The rows of several, which have the same assets."""
        first = parts[0]
        arrays = [name for name, each in vars(first).items() if isinstance(each, np.ndarray)]
        own: dict[str, Any] = {k: np.concatenate([getattr(x, k) for x in parts]) for k in arrays}
        for name in ("features", "signals"):
            tables = [getattr(each, name) for each in parts]
            own[name] = {key: np.concatenate([x[key] for x in tables]) for key in tables[0]}
        return replace(first, **own)

    def of_uncertain(self, values: np.ndarray | float) -> np.ndarray:
        return np.where(self.uncertain, values, np.nan)

    def standardised(
        self, columns: Sequence[Feature], values: Mapping[str, np.ndarray]
    ) -> np.ndarray:
        """(R, n, F). A column that is not among the values counts as typical."""
        table = np.zeros((*self.listed.shape, len(columns)))
        for place, column in enumerate(columns):
            own = self.of_uncertain(values.get(column.name, np.nan))
            table[..., place] = column.standardised(own)
        return table


@dataclass(frozen=True)
class Encoding:
    """What training settled about a model's inputs, and every later date keeps to."""

    features: tuple[Feature, ...] = ()
    signals: tuple[Feature, ...] = ()
    blend: tuple[float, ...] = ()  # each standardised signal's slope in a regression of returns
    assets: tuple[str, ...] = ()  # that come first, in this order, for a model that counts on it

    def blended(self, observed: Observations) -> Observations:
        """With estimates from the signals, if there are any."""
        if not self.signals:
            return observed
        blend = observed.standardised(self.signals, observed.signals) @ self.blend
        blend += 0 if observed.hurdle is None else observed.hurdle[:, None]
        return replace(observed, estimates=np.where(observed.uncertain, blend, observed.estimates))

    def inputs(self, observed: Observations, tensor: Callable[[Any], Tensor]) -> ModelInputs:
        assets = list(dict.fromkeys([*self.assets, *observed.assets]))
        place = pd.Index(observed.assets).get_indexer(pd.Index(assets)) if self.assets else None

        def laid_out(values: np.ndarray, absent: Any = 0) -> Tensor:
            if place is None:
                return tensor(values)
            values = values[:, place]
            values[:, place < 0] = absent
            return tensor(values)

        typical = observed.variances.mean(1, keepdims=True)
        return ModelInputs(
            estimates=laid_out(observed.estimates),
            variances=laid_out(
                np.where(observed.variances > 0, observed.variances, typical), typical
            ),
            listed=laid_out(observed.listed),
            features=laid_out(observed.standardised(self.features, observed.features)),
            feature_names=[feature.name for feature in self.features],
            signals=laid_out(observed.standardised(self.signals, observed.signals)),
            signal_names=[signal.name for signal in self.signals],
            assets=assets,
            uncertain=laid_out(observed.uncertain),
            past_returns=laid_out(observed.past_returns),
            hurdle=None if observed.hurdle is None else tensor(observed.hurdle),
        )
