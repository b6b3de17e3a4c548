"""The layer for a caller that solves one mandate many times, as training and backtests do."""

import math
from typing import Any

import torch
from torch import Tensor

from diffxi.problem.costs import RATES
from diffxi.problem.solution import Solution
from diffxi.problem.terms import asset_count
from diffxi.solvers import call
from diffxi.solvers.call import Placement
from diffxi.solvers.keywords import KEYWORD_TERMS, parsed
from diffxi.solvers.memo import Memo


class PreparedLayer:
    """Keywords of `robust_weights` that many calls share, parsed and checked once.

    Their tensors are not copied, so they must never change. Each call adds the other terms.
    Labelled ones are put in the order of Σ's labels.
    """

    def __init__(self, **keywords: Any) -> None:
        self._terms, self._options, _ = parsed({"sigma": None} | KEYWORD_TERMS | keywords)
        self._memo = Memo(trusting=True)

    def solution(self, start: Solution | None = None, **terms: Tensor) -> Solution:
        return call.solution(self._terms | terms, self._options, memo=self._memo, start=start)

    def walk(self, returns: Tensor, **terms: Tensor) -> Tensor | None:
        return call.walk(self._terms | terms, self._options, self._memo, returns)

    def minimum_variance(self, **terms: Tensor) -> Tensor:
        terms = {name: each for name, each in (self._terms | terms).items() if name not in RATES}
        place = Placement.of(terms, self._options)
        zeros = torch.zeros(asset_count(terms), dtype=torch.float64)
        terms |= {"mu_hat": zeros, "xi": zeros, "max_variance": zeros[0] + math.inf}
        terms["risk_aversion"] = zeros[0] + 1
        return call.weights(terms, self._options, place, self._memo)
