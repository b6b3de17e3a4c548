"""The problem's terms by name: from what users pass to tensors whose shapes agree.

Nothing here reads a tensor's values, so all of it runs under `torch.func` and `torch.compile`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
from torch import Tensor

from diffxi import labels, size_limits
from diffxi.errors import InputError
from diffxi.problem import tensors
from diffxi.problem.costs import ON_TRADES, RATES
from diffxi.problem.covariance import FactorCovariance

# Takes the cvxpy expression for the weights, and returns convex cvxpy constraints on it.
Constraints = Callable[[Any], Sequence[Any]]
TermTensors = dict[str, Tensor]

# Each term's axes, after those of the batch: n assets, k factors and m exposures.
AXES = {
    "mu_hat": "n",
    "xi": "n",
    "full_xi": "nn",
    "sigma": "nn",
    "loadings": "nk",
    "factor_covariance": "kk",
    "specific_variance": "n",
    "max_variance": "",
    "benchmark": "n",
    "holdings": "n",
    **dict.fromkeys(RATES, "n"),
    "min_weight": "n",
    "max_weight": "n",
    "budget": "",
    "exposure_matrix": "mn",
    "exposure_lower": "m",
    "exposure_upper": "m",
    "max_turnover": "",
    "max_gross": "",
    "risk_aversion": "",
}
RANKS = {name: len(axes) for name, axes in AXES.items()}
COVARIANCE = ("sigma", "loadings", "factor_covariance", "specific_variance")
EXPOSURES = ("exposure_matrix", "exposure_lower", "exposure_upper")
DIFFERENTIABLE: tuple[str, ...] = (
    "mu_hat",
    "xi",
    *COVARIANCE,
    "max_variance",
    "benchmark",
    "holdings",
    *RATES,
    "risk_aversion",
    "full_xi",
)
NEEDS_HOLDINGS = frozenset((*ON_TRADES, "max_turnover"))
# The limits on a sum of absolute values: what each limits, and the vector from x and the holdings.
TOTALS: dict[str, tuple[str, Callable[[Any, Any], Any]]] = {
    "max_gross": ("the gross weight", lambda weights, _: weights),
    "max_turnover": ("the turnover", lambda weights, holdings: weights - holdings),
}
_AXIS_NAMES = {"n": "assets", "k": "factors", "m": "exposures"}


@dataclass(frozen=True, eq=False)
class Exposures:
    """Linear limits on the weights: lower ≤ matrix·x ≤ upper.

    They bound the weights themselves. For a limit on active weights, add the benchmark's own
    exposure to both ends. A DataFrame's columns are matched to the assets, and its index names
    the limits.

    Attributes:
        matrix: (..., m, n). A row of ones and zeros is a sector or another group.
        lower: (..., m). None or −inf is no limit.
        upper: (..., m). None or inf is no limit. Equal ends fix the exposure.
        names: What messages call each of the m limits.
    """

    matrix: Any
    lower: Any = None
    upper: Any = None
    names: Sequence[str] | None = None

    def aligned(self) -> dict[str, Any]:
        """The three parts by name, with labelled ends in the order of the matrix's rows."""
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        if isinstance(self.matrix, pd.DataFrame):
            rows = list(map(str, self.matrix.index))
            lower = labels.in_order(lower, rows, "the exposures' lower limits")
            upper = labels.in_order(upper, rows, "the exposures' upper limits")
        return dict(zip(EXPOSURES, (self.matrix, lower, upper), strict=True))


def exposure_names(exposures: Exposures | None) -> tuple[str, ...] | None:
    if not isinstance(exposures, Exposures):
        return None
    index = exposures.matrix.index if isinstance(exposures.matrix, pd.DataFrame) else None
    names = index if exposures.names is None else exposures.names
    return None if names is None else tuple(map(str, names))


def gathered(
    inputs: dict[str, Any], assets: list[str] | None = None, *, full_xi: bool = False
) -> tuple[list[str] | None, TermTensors]:
    """The assets' names, and the inputs as tensors in that order.

    The names are `assets`, or else those of the first labelled input. A `FactorCovariance` and
    `Exposures` are taken apart. A term that is None is left out.
    """
    if (
        not assets
        and all(isinstance(each, Tensor) for each in inputs.values())
        and "exposures" not in inputs
    ):
        return None, {name: tensors.as_tensor(values, name) for name, values in inputs.items()}
    parts: dict[str, Any] = {}
    for name, values in inputs.items():
        if isinstance(values, FactorCovariance if name == "sigma" else Exposures):
            parts |= values.aligned()
        elif name == "exposures" and values is not None:
            raise InputError("exposures must be a diffxi.Exposures(matrix, lower, upper).")
        elif values is not None or name in ("mu_hat", "xi", "sigma", "max_variance"):
            parts[name] = values
    by_asset = {name: values for name, values in parts.items() if "n" in AXES.get(name, "n")}
    if isinstance(by_asset.get("loadings"), pd.DataFrame):
        by_asset["loadings"] = by_asset["loadings"].T
    may_have_labels = [values for values in by_asset.values() if not isinstance(values, Tensor)]
    assets = assets or next(filter(None, map(labels.asset_names, may_have_labels)), None)
    if assets:
        for name, values in by_asset.items():
            square = name == "sigma" or (name == "xi" and full_xi)
            ordered = labels.in_order(values, assets, name, square=square)
            transposed = name == "loadings" and isinstance(ordered, pd.DataFrame)
            parts[name] = ordered.T if transposed else ordered
    terms = {name: tensors.as_tensor(values, name) for name, values in parts.items()}
    # Specific variances without labels were in the order of the loadings, and move with them.
    own = assets and labels.asset_names(by_asset.get("loadings"))
    is_unlabelled = own and not labels.asset_names(by_asset.get("specific_variance"))
    if assets and own and is_unlabelled and terms["specific_variance"].shape[-1:] == (len(own),):
        order = labels.positions(own, assets, "loadings")
        terms["specific_variance"] = terms["specific_variance"][..., order]
    return assets, terms


def asset_count(terms: TermTensors) -> int:
    if "loadings" in terms:
        shape = terms["loadings"].shape
        if len(shape) < 2 or shape[-2] == 0:
            raise InputError(f"loadings has shape {tuple(shape)}. It must be (..., n, k).")
        return shape[-2]
    require_square(terms["sigma"], "sigma")
    return terms["sigma"].shape[-1]


def require_square(matrix: Tensor, name: str) -> None:
    if matrix.ndim < 2 or matrix.shape[-1] != matrix.shape[-2] or matrix.shape[-1] == 0:
        raise InputError(
            f"{name} has shape {tuple(matrix.shape)}. It must be a square matrix (..., n, n) "
            "over at least one asset."
        )


def shaped(terms: TermTensors) -> TermTensors:
    """The terms with all their own axes: one number is spread over the assets or exposures."""
    sizes = {"n": asset_count(terms)}
    size_limits.require_within(sizes["n"], size_limits.MAX_ASSETS, "Assets", "Use fewer assets.")
    if "loadings" in terms:
        sizes["k"] = terms["loadings"].shape[-1]
    if "exposure_matrix" in terms:
        matrix = terms["exposure_matrix"]
        terms = terms | {"exposure_matrix": matrix[None] if matrix.ndim == 1 else matrix}
        sizes["m"] = matrix.shape[-2] if matrix.ndim > 1 else 1
    wanted = _own_shapes(**sizes)
    return {
        name: values
        if values.shape == wanted[AXES[name]] and not values.requires_grad
        else _with_axes(values, name, sizes)
        for name, values in terms.items()
    }


def _own_shapes(n: int, k: int = 0, m: int = 0) -> dict[str, tuple[int, ...]]:
    """For each entry of `AXES`."""
    return {"": (), "n": (n,), "m": (m,), "nn": (n, n), "nk": (n, k), "kk": (k, k), "mn": (m, n)}


def _with_axes(values: Tensor, name: str, sizes: dict[str, int]) -> Tensor:
    if values.requires_grad and name not in DIFFERENTIABLE:
        raise InputError(f"{name} must be constant: the layer has no gradient in it. Detach it.")
    wanted = tuple([sizes[axis] for axis in AXES[name]])
    if not wanted or values.shape[-len(wanted) :] == wanted:
        return values
    if len(wanted) == 1 and name != "mu_hat" and values.shape[-1:] in ((), (1,)):
        return values.expand(*values.shape[:-1], *wanted)
    counts = " and ".join(
        f"{sizes[axis]} {_AXIS_NAMES[axis]}" for axis in dict.fromkeys(AXES[name])
    )
    whose = "sigma has" if name == "mu_hat" else "there are"
    raise InputError(
        f"{name} has shape {tuple(values.shape)}, but {whose} {counts}. "
        f"Its shape must be (..., {', '.join(map(str, wanted))})."
    )


def batch_of(terms: TermTensors) -> tuple[int, ...]:
    """The shape to which the terms' leading dimensions broadcast."""
    batch = tensors.batch_shape(
        {
            name: values.shape[:depth]
            for name, values in terms.items()
            if (depth := values.ndim - RANKS[name])
        }
    )
    weights = math.prod(batch) * asset_count(terms)
    size_limits.require_within(weights, size_limits.MAX_CELLS, "Weights", "Split the batch.")
    return batch
