"""The layer for a caller that solves one mandate many times, as training and backtests do."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.problem import checks, tensors
from diffxi.problem.costs import RATES
from diffxi.problem.solution import Solution, Walked
from diffxi.problem.terms import TermTensors, asset_count, shaped
from diffxi.solvers import call, preparation, simplex
from diffxi.solvers.backends import CUDA, trusted
from diffxi.solvers.call import Placement
from diffxi.solvers.compiled import KernelSolver
from diffxi.solvers.keywords import KEYWORD_TERMS, parsed
from diffxi.solvers.memo import Memo


class PreparedLayer:
    """Keywords of `robust_weights` that many calls share, parsed and checked once.

    Their tensors are not copied, so they must never change. Each call adds the other terms.
    Labelled ones are put in the order of Σ's labels. Results have the type `dtype` and live on
    `device`, or by default as the terms of each call decide.
    """

    def __init__(
        self,
        sigma: Any,
        *,
        device: torch.device | None = None,
        dtype: torch.dtype | None = None,
        offload: KernelSolver | None = None,
        **keywords: Any,
    ) -> None:
        self._terms, options, _ = parsed({"sigma": sigma} | KEYWORD_TERMS | keywords)
        self._options = replace(options, offload=offload)
        self._memo, self._place = Memo(trusting=True), None
        if device or dtype:
            self._place = place = Placement.of(self._terms, self._options, device, dtype)
            if place.backend is CUDA:  # moved once, and not on each call
                self._terms = {name: each.to(place.device) for name, each in self._terms.items()}

    def weights(self, mu_hat: Any, xi: Any, max_variance: Any) -> Tensor:
        """The optimal weights (..., n). A row that has none raises an error."""
        terms = self._with(mu_hat, xi, max_variance)
        return call.weights(terms, self._options, self._place, self._memo)

    def solution(
        self, mu_hat: Any, xi: Any, max_variance: Any, start: Solution | None = None, **terms: Any
    ) -> Solution:
        """The weights with their multipliers and statuses. A bad row does not raise."""
        terms = self._with(mu_hat, xi, max_variance) | terms
        return call.solution(terms, self._options, self._place, self._memo, start)

    def walk(self, returns: Tensor, **terms: Tensor) -> Walked | None:
        return call.walk(self._terms | terms, self._options, self._memo, returns)

    def _with(self, mu_hat: Any, xi: Any, max_variance: Any) -> TermTensors:
        given = {"mu_hat": mu_hat, "xi": xi, "max_variance": max_variance}
        return self._terms | {name: tensors.as_tensor(each, name) for name, each in given.items()}

    def minimum_variance(self) -> Tensor:
        """The least risky weights (..., n) under any limits, whatever they cost."""
        terms = {name: each for name, each in self._terms.items() if name not in RATES}
        place = self._place or Placement.of(terms, self._options)
        zeros = torch.zeros(asset_count(terms), dtype=torch.float64)
        terms |= {"mu_hat": zeros, "xi": zeros, "max_variance": zeros[0] + math.inf}
        terms["risk_aversion"] = zeros[0] + 1
        return call.weights(terms, self._options, place, self._memo)

    @property
    def sigma(self) -> Tensor:
        """A dense Σ, as it was given."""
        return self._terms["sigma"]

    @cached_property
    def risk(self) -> simplex.SimplexRisk:
        """The checked Σ and bounds of the paper's problem, with its least risky portfolio."""
        terms = shaped({name: each.detach() for name, each in self._terms.items()})
        place = self._place or Placement.of(terms, self._options)
        place = replace(place, backend=trusted(place.backend, place.device))
        request = call.request_of(terms, self._options, place, self._memo)
        checks.require_valid(terms := place.working(terms))
        if not simplex.has_paper_form(terms):
            raise InputError(
                "Give one finite min_weight and one max_weight, or one for each asset."
            )
        return preparation.simplex_risk(terms, request)
