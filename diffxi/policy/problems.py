"""The problems of R dates, complete but for ξ and the holdings."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffxi.data.panel import DatedTerms
from diffxi.errors import DiffxiError, InfeasibleError, InputError, SolverError
from diffxi.layer import PreparedLayer
from diffxi.models.encoding import Observations
from diffxi.models.xi import cancelling_size
from diffxi.policy import ledger
from diffxi.policy.costs import on_rows, trading_terms
from diffxi.policy.engine import Engine
from diffxi.policy.mandate import Mandate
from diffxi.policy.region import Region
from diffxi.policy.risks import Risks
from diffxi.problem import Solution, Status
from diffxi.problem.costs import Costs
from diffxi.problem.terms import RANKS

# The default cap, as a multiple of equal weight's variance (the paper's) or of the benchmark's.
CAP_RATIO, ACTIVE_CAP_RATIO = 1.15, 0.04
_ERRORS = {Status.FAILED: SolverError, Status.INFEASIBLE: InfeasibleError}


@dataclass(frozen=True)
class Decision:
    weights: Tensor  # (..., R, n)
    relaxed: Tensor  # (..., R): the turnover limit or the cap had to give way
    solutions: Sequence[Solution]  # one for each of `Risks.spans`


@dataclass(frozen=True)
class Problems:
    dates: list[str]  # for messages
    assets: list[str]
    estimates: Tensor  # (R, n): μ̂
    listed: np.ndarray  # (R, n)
    uncertain: Tensor  # (R, n): whether the asset has a ξ, which cash and unlisted assets lack
    hurdle: Tensor | None  # (R,): the return that a bet must beat, if that is settled
    risks: Risks
    caps: Tensor  # (R,): as the mandate states them
    region: Region
    costs: Costs  # as they are paid. Each rate is (n,), or (R, n) if it differs by date
    mandate: Mandate
    engine: Engine
    aversion: Tensor | None = None  # (..., R, 1): to trading costs, in place of the mandate's
    risk_scale: float = 1.0  # by which the caps are divided

    @classmethod
    def of(
        cls,
        mandate: Mandate,
        engine: Engine,
        *,
        dates: list[str],
        observed: Observations,
        risks: Risks,
        benchmark: np.ndarray | None,
        dated: DatedTerms,
    ) -> "Problems":
        assets, listed = observed.assets, observed.listed
        region = Region.of(mandate, assets, listed, benchmark, engine, dated)
        if mandate.max_variance is not None:
            caps = engine.tensor(np.full(len(dates), mandate.max_variance))
        elif mandate.risk_aversion:
            caps = engine.tensor(np.full(len(dates), math.inf))
        elif region.benchmark is not None:
            caps = ACTIVE_CAP_RATIO * risks.variance(region.benchmark)
        else:
            equal = (mandate.budget or 1) * listed / listed.sum(1, keepdims=True)
            caps = CAP_RATIO * risks.variance(engine.tensor(equal))
        return cls(
            dates,
            assets,
            engine.tensor(observed.estimates),
            listed,
            engine.tensor(observed.uncertain),
            None if observed.hurdle is None else engine.tensor(observed.hurdle),
            risks,
            caps,
            region,
            mandate.rates(assets, dated, engine),
            mandate,
            engine,
        )

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, rows: slice) -> "Problems":
        rows = slice(*rows.indices(len(self))[:2])
        if rows == slice(0, len(self)):
            return self
        return replace(
            self,
            dates=self.dates[rows],
            estimates=self.estimates[rows],
            listed=self.listed[rows],
            uncertain=self.uncertain[rows],
            hurdle=None if self.hurdle is None else self.hurdle[rows],
            risks=self.risks[rows],
            caps=self.caps[rows],
            region=self.region[rows],
            costs=on_rows(self.costs, rows),
            aversion=None if self.aversion is None else self.aversion[..., rows, :],
        )

    def having(self, estimates: Tensor | None = None, aversion: Any = None) -> "Problems":
        """With other estimates (R, n), or another aversion to costs: a number, or (..., R, 1)."""
        if isinstance(aversion, float):
            aversion = self.caps.new_full((len(self), 1), aversion)
        changes = {"estimates": estimates, "aversion": aversion}
        return self._with(**{name: each for name, each in changes.items() if each is not None})

    def detached(self) -> "Problems":
        aversion = None if self.aversion is None else self.aversion.detach()
        return self.having(self.estimates.detach(), aversion)

    def scaled(self, risk_scale: float) -> "Problems":
        return self._with(risk_scale=risk_scale)

    def _with(self, **terms: Any) -> "Problems":
        """A copy that shares the layers, since these terms are given on each call."""
        problems = replace(self, **terms)
        vars(problems)["_layers"] = self._layers
        return problems

    @property
    def links_dates(self) -> bool:
        return self.mandate.links_dates or self.aversion is not None

    @property
    def cost_aversion(self) -> float:
        """That of the last date."""
        return self.mandate.costs.aversion if self.aversion is None else float(self.aversion[-1, 0])

    def cancelling_size(self, shape: Tensor | float = 1.0) -> Tensor:
        return cancelling_size(self.estimates, self.uncertain, self.hurdle, shape)

    def active(self, weights: Tensor) -> Tensor:
        """Weights less the benchmark's, if there is one."""
        return weights if self.region.benchmark is None else weights - self.region.benchmark

    def by_rule(self, rule: Callable[[np.ndarray], np.ndarray]) -> Tensor:
        """The ξ (R, n) that a function of a date's variances gives."""
        variances, uncertain = self._variances
        xi = np.zeros(variances.shape)
        for row, own in enumerate(uncertain):
            xi[row, own] = rule(variances[row, own])
        return self.engine.tensor(xi)

    @cached_property
    def _variances(self) -> tuple[np.ndarray, np.ndarray]:
        """Each asset's, (R, n), and whether its estimate is uncertain."""
        return self.risks.diagonal().cpu().double().numpy(), self.uncertain.cpu().numpy()

    def solve(
        self,
        xi: Tensor,
        holdings: Tensor | None = None,
        *,
        opening: bool = False,
        start: Decision | None = None,
    ) -> Decision:
        """The nearest feasible optimum of each row, differentiable in all that may differ by call.

        Args:
            xi: (..., R, n).
            holdings: (..., R, n). Without them there are no trading costs and no turnover limit.
            opening: The first row is a first purchase, which no turnover limit holds.
            start: The decision on similar terms. It changes the time, and not the answer.
        """
        terms, solutions = self.varying_terms(holdings, opening) | {"xi": xi}, []
        for place, (rows, layer) in enumerate(self._layers):
            earlier = start.solutions[place] if start else None
            solution = layer.solution(earlier, **self._on(rows, terms))
            if not bool(solution.solved.all()):
                raise self._failure(solution, rows)
            solutions.append(solution)
        weights = torch.cat([each.weights for each in solutions], -2)
        return Decision(weights, torch.cat([each.relaxed for each in solutions], -1), solutions)

    def walk(self, xi: Tensor, holdings: Tensor, returns: Tensor, opening: bool) -> Tensor:
        """The weights (K, R, n) of each ξ, with the holdings (n,) carried over `returns` (R, n)."""
        holdings, parts = holdings.expand_as(xi[:, :1]), []
        terms = self.varying_terms(holdings, opening) | {"xi": xi}
        for rows, layer in self._layers:
            own = self._on(rows, terms) | {"holdings": holdings}
            if (weights := layer.walk(returns[rows], **own)) is not None:
                parts.append(weights)
                holdings = ledger.drift(weights[:, -1:], returns[rows.stop - 1])
                continue
            # The backend has no kernels, or else some date has no portfolio and must be named.
            for row in range(rows.start, rows.stop):
                one, is_first = slice(row, row + 1), opening and row == 0
                decision = self[one].solve(xi[:, one], holdings, opening=is_first)
                parts.append(decision.weights)
                holdings = ledger.drift(decision.weights, returns[row])
        return torch.cat(parts, -2)

    def minimum_variance(self, holdings: Tensor | None = None, *, opening: bool = False) -> Tensor:
        """The least risky weights (R, n) that the mandate allows."""
        terms = self.varying_terms(
            holdings if self.mandate.max_turnover is not None else None, opening
        )
        parts = [
            layer.minimum_variance(**self._on(rows, terms)).expand_as(self.region.lower[rows])
            for rows, layer in self._layers
        ]
        return torch.cat(parts)

    @cached_property
    def _layers(self) -> list[tuple[slice, PreparedLayer]]:
        """One for each span of dates, with all that is the same on every call."""
        options = {"backend": self.engine.backend, "cone_solver": self.engine.cone_solver}

        def prepared(rows: slice, sigma: Any) -> PreparedLayer:
            own = self.region[rows].keywords() | self.mandate.standing_terms(
                on_rows(self.costs, rows)
            )
            return PreparedLayer(sigma=sigma, **own, **options, on_infeasible="nearest")

        return [(span.rows, prepared(span.rows, span.sigma)) for span in self.risks.spans]

    def varying_terms(self, holdings: Tensor | None, opening: bool) -> dict[str, Tensor]:
        """The layer's terms that may differ from call to call."""
        mandate = self.mandate
        terms = {"mu_hat": self.estimates, "max_variance": self.caps / self.risk_scale}
        if holdings is None or not self.links_dates:
            return terms
        charged = mandate.costs.aversion if self.aversion is None else self.aversion
        terms |= {
            "holdings": holdings,
            **trading_terms(self.costs, charged / mandate.costs.horizon),
        }
        if mandate.max_turnover is not None:
            terms["max_turnover"] = torch.full_like(self.caps, mandate.max_turnover)
            terms["max_turnover"][0] = math.inf if opening else mandate.max_turnover
        return terms

    def _on(self, rows: slice, terms: dict[str, Tensor]) -> dict[str, Tensor]:
        """The terms of one span."""
        if rows == slice(0, len(self)):
            return terms

        def part(name: str, values: Tensor) -> Tensor:
            if not RANKS[name]:
                return values[rows]
            return values[..., rows, :] if values.shape[-2:-1] == (len(self),) else values

        return {name: part(name, values) for name, values in terms.items()}

    def _failure(self, solution: Solution, rows: slice) -> DiffxiError:
        """The layer's reason for the first row that it did not solve, under that row's date."""
        place = int((~solution.solved).flatten().nonzero()[0])
        kind = _ERRORS.get(Status(int(solution.status.flatten()[place])), InputError)
        row = rows.start + place % (rows.stop - rows.start)
        when, listed = self.dates[row], int(self.listed[row].sum())
        if listed < len(self.mandate.assets):
            when += f", when only {listed} of the assets could be bought"
        return kind(f"On {when}: {solution.reason(place)}")
