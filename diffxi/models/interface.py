"""What a model is told of each date, and the terms that it gives back.

A model is any torch module from `ModelInputs` to `ModelOutputs`, or to ξ alone. It may also have:

    memory        the number of earlier dates that it reads. Without it, it is given them all
    prior_widths  by a parameter's name, the standard deviation of a normal prior on it, centred
                  on its starting value
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from diffxi.errors import InputError, quoted


@dataclass(frozen=True, eq=False)
class ModelInputs:
    """What is known of n assets before each of R rebalances, oldest first, on the training device.

    A row may be used for its own date and for later ones, never for an earlier one.

    Attributes:
        estimates: The forecasts or trailing means per period, (R, n), or with signals their blend
            by regression. 0 where an asset is not listed.
        variances: The diagonal of Σ, (R, n). Cash and unlisted assets have a typical value.
            Rows that are shown only as the past have an exponentially weighted estimate.
        listed: Whether each asset can be bought, (R, n).
        features: (R, n, F), standardised across each date's assets, with 0 for a gap.
        feature_names: The built-in features, and then your own.
        signals: (R, n, K), likewise.
        signal_names: As in the table of signals.
        assets: The names of the n assets: training's in their order, and then any new ones.
        uncertain: Whether each asset has a ξ, (R, n). It is `listed`, less any cash.
        past_returns: The return of the period before each row, (R, n), with 0 for a gap.
        hurdle: The return (R,) that a bet must beat, where cash or a free budget settles that.
    """

    estimates: Tensor
    variances: Tensor
    listed: Tensor
    features: Tensor
    feature_names: list[str]
    signals: Tensor
    signal_names: list[str]
    assets: list[str]
    uncertain: Tensor
    past_returns: Tensor
    hurdle: Tensor | None = None

    def __len__(self) -> int:
        return len(self.estimates)

    def __getitem__(self, rows: slice) -> "ModelInputs":
        """Some of the dates."""
        return self._each(lambda values: values[rows])

    def to(self, device: str | torch.device, dtype: torch.dtype) -> "ModelInputs":
        """On another device, or in another precision."""
        return self._each(lambda x: x.to(device, dtype if x.is_floating_point() else x.dtype))

    def _each(self, change: Callable[[Tensor], Tensor]) -> "ModelInputs":
        own: dict[str, Any] = {k: change(v) for k, v in vars(self).items() if isinstance(v, Tensor)}
        return replace(self, **own)


@dataclass(frozen=True, eq=False)
class ModelOutputs:
    """Each date's terms. Those of an asset that is not listed are ignored.

    Attributes:
        xi: The diagonal of κ²Ξ, (R, n), at least 0.
        mu_hat: Expected returns per period, (R, n), in place of the estimates.
        cost_aversion: The multiple of the trading costs to charge, in place of the setting: one
            number, or (R,).
    """

    xi: Tensor
    mu_hat: Tensor | None = None
    cost_aversion: Tensor | float | None = None


def outputs_of(model: Callable[[ModelInputs], Any], inputs: ModelInputs) -> ModelOutputs:
    """A model's terms once checked, with zeros for unlisted assets and an aversion (R, 1)."""
    try:
        given = model(inputs)
    except Exception as error:  # in the user's own code, so its traceback stays
        error.add_note(
            f"The model was called with one diffxi.ModelInputs, of {len(inputs)} dates and "
            f"{len(inputs.assets)} assets. Any that are new since training come last."
        )
        raise
    given = ModelOutputs(given) if isinstance(given, Tensor) else given
    if not isinstance(given, ModelOutputs):
        raise InputError(
            f"The model returned a {type(given).__name__}. It must return ξ as a tensor, or a "
            "diffxi.ModelOutputs."
        )
    xi = _by_asset(given.xi, "ξ", inputs).where(inputs.uncertain, 0)
    _require_valid(xi, "ξ", inputs, 0, "Pass it through exp or softplus.")
    mu_hat = aversion = None
    if given.mu_hat is not None:
        # Cash keeps its own rate.
        mu_hat = _by_asset(given.mu_hat, "mu_hat", inputs).where(inputs.uncertain, inputs.estimates)
        _require_valid(mu_hat, "mu_hat", inputs, -torch.inf, "")
    if given.cost_aversion is not None:
        aversion = torch.as_tensor(given.cost_aversion, dtype=xi.dtype, device=xi.device)
        if aversion.shape not in ((), (1,), (len(xi),), (len(xi), 1)):
            raise InputError(
                f"The model's cost_aversion has shape {tuple(aversion.shape)}. It must be one "
                f"number, or one for each of the {len(xi)} dates."
            )
        aversion = aversion.reshape(-1, 1).expand(len(xi), 1)
        _require_valid(aversion, "cost_aversion", inputs, 0, "Pass it through exp or softplus.")
    return ModelOutputs(xi, mu_hat, aversion)


def _by_asset(values: Any, name: str, inputs: ModelInputs) -> Tensor:
    shape = tuple(inputs.estimates.shape)
    if not isinstance(values, Tensor) or values.shape != shape:
        found = f"has shape {tuple(values.shape)}" if isinstance(values, Tensor) else "is no tensor"
        raise InputError(
            f"The model's {name} {found}. It must be a tensor of dates × assets, here {shape}: "
            "squeeze a last axis of 1, or expand_as(inputs.estimates)."
        )
    return values.to(inputs.estimates)


def _require_valid(
    values: Tensor, name: str, inputs: ModelInputs, least: float, remedy: str
) -> None:
    lowest, highest = torch.stack(values.detach().aminmax()).tolist()
    if math.isfinite(lowest + highest) and lowest >= least:
        return
    is_valid, fault = values.isfinite() & (values >= least), "negative"
    if not bool(values.isfinite().all()):
        fault = "NaN or infinite"
        remedy = "Look for a logarithm of 0 or a division by it, or lower --learning-rate."
    faulty = (~is_valid).any(0).tolist()
    names = [asset for asset, bad in zip(inputs.assets, faulty, strict=False) if bad]
    whose = f", for {quoted(names)}" if name != "cost_aversion" else ""
    raise InputError(
        f"The model's {name} is {fault} on {int((~is_valid).any(1).sum())} of {len(values)} "
        f"dates{whose}. {remedy}"
    )
