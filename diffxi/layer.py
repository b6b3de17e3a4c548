"""The robust portfolio as a differentiable function, and as a module with parameter log ξ."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from diffxi import labels
from diffxi.errors import InfeasibleError, InputError
from diffxi.problem import checks, tensors
from diffxi.problem.covariance import FactorCovariance
from diffxi.problem.solution import Solution
from diffxi.problem.terms import (
    AXES,
    COVARIANCE,
    EXPOSURES,
    NEEDS_HOLDINGS,
    Constraints,
    Exposures,
    TermTensors,
    asset_count,
    batch_of,
    exposure_names,
    shaped,
)
from diffxi.solvers import autograd, call
from diffxi.solvers.backends import AUTO, CUDA, CVXPYLAYERS
from diffxi.solvers.call import Options, Placement
from diffxi.solvers.keywords import KEYWORD_TERMS, parsed, terms_of
from diffxi.solvers.memo import Memo
from diffxi.solvers.prepared_layer import PreparedLayer

T = TypeVar("T")


def robust_weights(
    mu_hat: Any,
    xi: Any,
    sigma: Any,
    max_variance: Any,
    *,
    backend: str = "auto",
    min_weight: Any = 0.0,
    max_weight: Any = math.inf,
    budget: Any = 1.0,
    benchmark: Any = None,
    holdings: Any = None,
    cost: Any = 0.0,
    impact: Any = 0.0,
    impact_power: float = 1.5,
    borrow: Any = 0.0,
    risk_aversion: Any = 0.0,
    exposures: Exposures | None = None,
    max_turnover: Any = None,
    max_gross: Any = None,
    on_infeasible: str = "raise",
    warm_start: Solution | None = None,
    constraints: Constraints | None = None,
    full_xi: bool = False,
    cone_solver: str | None = None,
) -> Tensor:
    """The weights x that maximise μ̂ᵀx − √(dᵀΞd) − ½·risk_aversion·dᵀΣd − costs under the limits.

    Here d = x − benchmark. Takes tensors, arrays or numbers, in per-period fractions. All terms
    broadcast, so any may differ by row. The result is differentiable once in `mu_hat`, `xi`,
    `sigma` or its parts, `max_variance`, `benchmark`, `holdings`, `cost`, `impact`, `borrow` and
    `risk_aversion`. Pandas inputs are matched by label, and the result follows the order of the
    first one.

    Args:
        mu_hat: Estimated expected returns, (..., n).
        xi: The diagonal of κ²Ξ, (..., n). Zero gives the Markowitz portfolio.
        sigma: The covariance Σ, (..., n, n), or a `FactorCovariance`.
        max_variance: The cap v on dᵀΣd, (...). It may be inf.
        backend: "auto", "numba", "cuda", "torch" or "cvxpylayers".
        min_weight: A lower bound, (..., n), or one for all assets. It may be −inf.
        max_weight: An upper bound, likewise. Both at 0 take an asset out of that row.
        budget: The sum of the weights, (...). 0 is market-neutral, and None leaves it free.
        benchmark: Weights (..., n). Ξ and the cap then act on the active weights.
        holdings: The weights before trading, (..., n).
        cost: A fraction of the value traded, (..., n). It needs `holdings`.
        impact: Trading a fraction z of wealth costs impact·|z|^impact_power, (..., n). It needs
            `holdings`.
        impact_power: 1.5 or 2, for all rows.
        borrow: A fraction of the short position, each period, (..., n).
        risk_aversion: The price of half the variance, beside the cap or in its place, (...).
        exposures: Linear limits, such as those on sectors.
        max_turnover: The most that may be bought plus sold, (...). It needs `holdings`.
        max_gross: The most for Σ|xᵢ|, (...).
        on_infeasible: "raise", or "nearest": the turnover limit gives way by the least that
            works, and if that is not enough, the cap gives way to the least risk attainable.
        warm_start: The `Solution` of a similar problem. It changes the time, not the answer.
        constraints: A function from the cvxpy weights to a list of convex constraints.
        full_xi: Take `xi` as a positive definite matrix, (..., n, n), in the paper's problem.
        cone_solver: "diffcp", "clarabel" or "moreau", for the cvxpylayers backend. The default
            is diffcp, or Clarabel under `constraints`.

    Returns:
        Weights (..., n), on the inputs' device.

    Raises:
        DiffxiError: If any row has no portfolio. The message names the limits that conflict.
    """
    arguments = dict(locals())
    return _outside_graphs(_called, arguments)(call.weights, arguments)


def solve(mu_hat: Any, xi: Any, sigma: Any, max_variance: Any, **keywords: Any) -> Solution:
    """As `robust_weights`, with each row's status, multipliers, residual and iterations.

    A row that is infeasible or holds NaN does not raise. Its weights are NaN, its gradients are
    zero, and `Solution.reason` says what is wrong with it.

    Args:
        mu_hat: Estimated expected returns per period, (..., n).
        xi: The diagonal of κ²Ξ, (..., n).
        sigma: The covariance Σ, (..., n, n), or a `FactorCovariance`.
        max_variance: The risk cap, (...).
        **keywords: Those of `robust_weights`, except `full_xi`.
    """
    arguments = {"mu_hat": mu_hat, "xi": xi, "sigma": sigma, "max_variance": max_variance}
    return _outside_graphs(_called)(call.solution, arguments | KEYWORD_TERMS | keywords)


def minimum_variance(sigma: Any, **keywords: Any) -> Tensor:
    """The weights (..., n) of least variance, or of least tracking error with a benchmark.

    Args:
        sigma: The covariance Σ, (..., n, n), or a `FactorCovariance`.
        **keywords: The limits and options of `robust_weights`. Costs are ignored.
    """
    return PreparedLayer(sigma, **keywords).minimum_variance()


def _outside_graphs(function: T, arguments: dict[str, Any] | None = None) -> T:
    """`torch.compile` traces a call on tensors and a fast backend, and runs any other as it is."""
    if not torch.compiler.is_compiling() or (arguments is not None and _is_traceable(arguments)):
        return function
    return torch.compiler.disable(function)


def _is_traceable(arguments: dict[str, Any]) -> bool:
    for name, value in arguments.items():
        if isinstance(value, FactorCovariance):
            parts = [value.loadings, value.factor_covariance, value.specific_variance]
        else:
            parts = (
                [value.matrix, value.lower, value.upper]
                if isinstance(value, Exposures)
                else [value]
            )
        if not all(part is None or isinstance(part, (Tensor, int, float, str)) for part in parts):
            return False
        if (name == "backend" and value == CVXPYLAYERS.name) or (
            name in ("full_xi", "cone_solver") and value
        ):
            return False
    return True


def _called(method: Callable[..., T], arguments: dict[str, Any]) -> T:
    terms, options, start = parsed(arguments)
    return method(terms, options, start=start)


def _require_labels(given: dict[str, Any], terms: TermTensors) -> None:
    """For a call whose estimates are in another order than the layer's assets."""
    for name, values in given.items():
        by_asset = values is not None and name in terms and "n" in AXES[name]
        if by_asset and terms[name].shape[-1:] not in ((), (1,)) and not labels.asset_names(values):
            raise InputError(
                f"{name} has no labels, and mu_hat's assets are in another order than the layer's. "
                "Label it, or put mu_hat in the layer's order."
            )


def _spread(names: tuple[str, ...], values: list[Tensor]) -> TermTensors:
    """Terms with each single number written out for all assets, if a Σ among them counts those."""
    terms = dict(zip(names, values, strict=True))
    if terms.keys() & COVARIANCE:
        with torch.inference_mode(False):
            return {name: each.contiguous() for name, each in shaped(terms).items()}
    return terms


class RobustLayer(nn.Module):
    """Maps estimates (..., n) to robust weights (..., n). Its parameter is `log_xi`, (n,).

    A term that is given here holds for every call, and one given on a call replaces it there. Σ is
    checked once, and again only when its values change.

    Args:
        sigma: The covariance Σ, (..., n, n), or a `FactorCovariance`. None leaves it to each call.
        max_variance: The risk cap, (...). None leaves it to each call.
        xi: The starting ξ, which must be positive. None makes a layer with no parameter, for a ξ
            that comes with each call.
        backend: As in `robust_weights`.
        on_infeasible: Likewise.
        constraints: Likewise.
        cone_solver: Likewise.
        impact_power: Likewise.
        **terms: Any other terms of `robust_weights`, such as `max_weight` or `benchmark`. Those
            given as `torch.nn.Parameter` are learned too.
    """

    def __init__(
        self,
        sigma: Any = None,
        max_variance: Any = None,
        xi: Any = None,
        *,
        backend: str = "auto",
        on_infeasible: str = "raise",
        constraints: Constraints | None = None,
        cone_solver: str | None = None,
        impact_power: float = 1.5,
        **terms: Any,
    ) -> None:
        super().__init__()
        checks.require_impact_power(impact_power)
        self.backend, self.on_infeasible, self.impact_power = backend, on_infeasible, impact_power
        self.constraints, self.cone_solver = constraints, cone_solver
        self._exposure_names, self._memo = (
            exposure_names(terms.get("exposures")),
            Memo(),
        )
        main = {"sigma": sigma, "xi": xi, "max_variance": max_variance}
        main = {name: each for name, each in main.items() if each is not None}
        self.assets, given = terms_of(main | KEYWORD_TERMS | terms, None)
        typed = {name: given[name] for name in (*COVARIANCE, "xi") if name in given}
        place = Placement.of(typed, Options(), tensors.common_device(given.values()))
        start = given.pop("xi", None)
        self._names = tuple(given)
        for name, values in given.items():
            if isinstance(values, nn.Parameter):
                self.register_parameter(name, values)
                continue
            # The usual budget is left out of the state, so that released states still load.
            is_usual_budget = name == "budget" and values.ndim == 0 and float(values) == 1
            self.register_buffer(name, place.result(values).clone(), not is_usual_budget)
        self.log_xi = (
            None if start is None else nn.Parameter(self._first_log_xi(place.result(start)))
        )
        self._try_limits()

    def _own_terms(self) -> TermTensors:
        # Straight from the buffers where it can, since a module's attributes are slow to find.
        buffers: dict[str, Any] = self._buffers
        return {
            name: buffers[name] if name in buffers else getattr(self, name) for name in self._names
        }

    def _first_log_xi(self, start: Tensor) -> Tensor:
        start = start.detach()
        checks.require_valid({"xi": start.reshape(*start.shape[:-1], -1)})
        if bool((start == 0).any()):
            raise InputError(
                "RobustLayer learns log ξ, so xi must be positive. Start from a small value, "
                "or call robust_weights with xi = 0 for the Markowitz portfolio."
            )
        if set(self._names) & set(COVARIANCE):
            start = tensors.per_asset(start, asset_count(self._own_terms()), "xi")
        return start.log()

    def _try_limits(self) -> None:
        """Refuse a bad Σ or limits that conflict here, not at the first batch."""
        terms = self._own_terms()
        if terms.keys() & set(COVARIANCE):
            lasting = {
                name: each.detach() for name, each in terms.items() if name not in NEEDS_HOLDINGS
            }
            ones = terms["min_weight"].new_ones(asset_count(terms))
            trial = {"mu_hat": 0 * ones, "xi": ones, "max_variance": math.inf * ones[0]} | lasting
            if batch_of(shaped(trial)):  # a call may use only some rows' caps
                trial["max_variance"] = math.inf * ones[0]
            options = self._options(self._exposure_names, self.on_infeasible, self.impact_power)
            if self.backend == CUDA.name:  # the layer may not have been moved there yet
                options = replace(options, backend=AUTO)
            try:
                call.weights(trial, options, memo=self._memo)
            except InfeasibleError as error:
                raise InfeasibleError(
                    f"{error} If a term that comes with each call, such as the benchmark, will "
                    "resolve this, give the conflicting limit on the call too."
                ) from None

    def _options(self, names: tuple[str, ...] | None, on_infeasible: str, power: float) -> Options:
        return Options(
            self.backend, on_infeasible, self.constraints, False, self.cone_solver, names, power
        )

    @property
    def xi(self) -> Tensor:
        """The present ξ, (n,)."""
        if self.log_xi is None:
            raise InputError("This layer was made without xi. Pass xi to the layer, or on a call.")
        return self.log_xi.exp()

    def forward(
        self, mu_hat: Any, xi: Any = None, sigma: Any = None, max_variance: Any = None, **terms: Any
    ) -> Tensor:
        """Weights in the order of `mu_hat`'s labels if it has any, else in the layer's own.

        Args:
            mu_hat: Estimated expected returns per period, (..., n).
            xi: In place of the layer's own ξ, (..., n).
            sigma: In place of the layer's Σ.
            max_variance: In place of the layer's cap.
            **terms: Other terms of `robust_weights`, `impact_power`, `on_infeasible` or
                `warm_start`. None takes away a limit that the layer has.
        """
        main = {"mu_hat": mu_hat}
        optional = {"xi": xi, "sigma": sigma, "max_variance": max_variance}
        main |= {name: each for name, each in optional.items() if each is not None}
        own = {
            "backend": self.backend,
            "constraints": self.constraints,
            "cone_solver": self.cone_solver,
        }
        return _outside_graphs(self._weights, main | terms | own)(main | terms)

    def _weights(self, given: dict[str, Any]) -> Tensor:
        start, choice = (
            given.pop("warm_start", None),
            given.pop("on_infeasible", self.on_infeasible),
        )
        power = given.pop("impact_power", self.impact_power)
        replaced = {*given, *COVARIANCE * ("sigma" in given), *EXPOSURES * ("exposures" in given)}
        own = {name: each for name, each in self._own_terms().items() if name not in replaced}
        # Copies, so that a buffer may be updated in place between a call and its backward pass.
        constants = self._snapshot(own)
        terms = constants or {name: each.clone() for name, each in own.items()}
        terms = terms | terms_of(given, self.assets)[1]
        order = labels.asset_names(given["mu_hat"]) if self.assets else None
        if order and order != self.assets:
            _require_labels(given, terms)
        if "xi" not in terms:
            terms["xi"] = self.xi
        if "max_variance" not in terms or not terms.keys() & set(COVARIANCE):
            raise InputError("Give sigma and max_variance, to the layer or on the call.")
        names = exposure_names(given["exposures"]) if "exposures" in given else self._exposure_names
        options = self._options(names, choice, power)
        weights = call.weights(terms, options, memo=self._memo, start=start, private=constants)
        if self.assets and order:
            return weights[..., labels.positions(self.assets, order, "mu_hat")]
        return weights

    def _snapshot(self, own: TermTensors) -> TermTensors:
        """Copies of the terms, or nothing unless all are plain constants on one device.

        On the CPU it is quicker to see that the last call's copies still hold. On a GPU, one
        launch copies them all.
        """
        values = list(own.values())
        if not autograd.is_eager() or not values or any(each.requires_grad for each in values):
            return {}
        if all(each.is_cpu for each in values):
            return self._memo.get(tuple(own), values, partial(_spread, tuple(own)))
        if len({(each.device, each.dtype) for each in values}) > 1:
            return {}
        flat = torch.cat([each.reshape(-1) for each in values]).split([t.numel() for t in values])
        return {name: part.view(own[name].shape) for name, part in zip(own, flat, strict=True)}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_memo": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._memo = Memo()

    def extra_repr(self) -> str:
        terms = self._own_terms()
        assets = f"assets={asset_count(terms)}, " if terms.keys() & set(COVARIANCE) else ""
        return f"{assets}backend={self.backend!r}"
