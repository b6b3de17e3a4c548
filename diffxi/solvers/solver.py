"""The paper's problem under one covariance and one set of bounds, for many estimates and caps."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.problem import checks, tensors
from diffxi.problem.solution import Solution
from diffxi.problem.terms import Constraints, TermTensors, shaped
from diffxi.solvers import call, preparation, simplex
from diffxi.solvers.backends import CUDA, trusted
from diffxi.solvers.call import Options, Placement
from diffxi.solvers.memo import Memo


class RobustSolver:
    """Checks a dense Σ (..., n, n) and the bounds once, and finds their least variance once.

    Results have the type `dtype` and live on `device`; both default to those of Σ.
    """

    def __init__(
        self,
        sigma: Any,
        *,
        backend: str = "auto",
        min_weight: Any = 0.0,
        max_weight: Any = math.inf,
        constraints: Constraints | None = None,
        full_xi: bool = False,
        cone_solver: str | None = None,
        device: torch.device | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        given = {"sigma": sigma, "min_weight": min_weight, "max_weight": max_weight, "budget": 1.0}
        self._terms = shaped({name: tensors.as_tensor(each, name) for name, each in given.items()})
        self._options = Options(backend, "raise", constraints, full_xi, cone_solver)
        self._place = Placement.of(self._terms, self._options, device, dtype)
        self._memo = Memo()
        if self._place.backend is CUDA:
            # Moved once, and not on each call.
            self._terms = {name: each.to(self._place.device) for name, each in self._terms.items()}
        self.device, self.dtype = self._place.device, self._place.dtype
        self.backend, self.assets = self._place.backend.name, self._terms["sigma"].shape[-1]
        place = replace(self._place, backend=trusted(self._place.backend, self.device))
        request = call.request_of(self._terms, self._options, place, self._memo)
        own = place.working({name: each.detach() for name, each in self._terms.items()})
        checks.require_valid(own)
        if not simplex.has_paper_form(own):
            raise InputError(
                "Give one finite min_weight and one max_weight, or one for each asset."
            )
        self.sigma = own["sigma"]
        self.risk = preparation.simplex_risk(own, request)

    @cached_property
    def min_variance(self) -> Tensor:
        """The minimum-variance portfolio, (..., n)."""
        return self._place.result(self.risk.min_variance).reshape(self.sigma.shape[:-1])

    @property
    def safest(self) -> Tensor:
        """The released name of `min_variance`."""
        return self.min_variance

    @property
    def least_variance(self) -> Tensor:
        return self._place.result(self.risk.least_variance).reshape(self.sigma.shape[:-2])

    def weights(self, mu_hat: Any, xi: Any, max_variance: Any) -> Tensor:
        """Optimal weights (..., n), differentiable in the arguments and in Σ."""
        terms = self._with(mu_hat, xi, max_variance)
        return call.weights(terms, self._options, self._place, self._memo)

    def solution(self, mu_hat: Any, xi: Any, max_variance: Any) -> Solution:
        """The same with multipliers and statuses. A bad row does not raise."""
        terms = self._with(mu_hat, xi, max_variance)
        return call.solution(terms, self._options, self._place, self._memo)

    def _with(self, mu_hat: Any, xi: Any, max_variance: Any) -> TermTensors:
        given = {"mu_hat": mu_hat, "xi": xi, "max_variance": max_variance}
        return {name: tensors.as_tensor(each, name) for name, each in given.items()} | self._terms
