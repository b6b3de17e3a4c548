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
from diffxi.models.xi import Signals
from diffxi.policy import ledger
from diffxi.policy.costs import on_rows, trading_terms
from diffxi.policy.engine import Engine
from diffxi.policy.mandate import Mandate
from diffxi.policy.region import Region
from diffxi.policy.risks import Risks
from diffxi.problem import Solution, Status
from diffxi.problem.costs import Costs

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
    signals: Signals
    listed: np.ndarray  # (R, n)
    risks: Risks
    caps: Tensor  # (R,)
    region: Region
    costs: Costs  # as they are paid. Each rate is (n,), or (R, n) if it differs by date
    mandate: Mandate
    engine: Engine

    @classmethod
    def of(
        cls,
        mandate: Mandate,
        engine: Engine,
        *,
        assets: list[str],
        dates: list[str],
        estimates: np.ndarray,
        listed: np.ndarray,
        features: dict[str, np.ndarray],
        risks: Risks,
        benchmark: np.ndarray | None,
        dated: DatedTerms,
    ) -> "Problems":
        """From arrays (R, n). The estimates of assets that are not listed are ignored."""
        is_cash = np.array(assets, object) == mandate.cash
        estimates, uncertain = np.where(listed, estimates, 0), listed & ~is_cash
        hurdle = None
        if mandate.budget is None:
            hurdle = engine.tensor(np.zeros(len(dates)))
        elif mandate.holds_cash and is_cash.any():
            hurdle = engine.tensor(estimates @ is_cash)
        signals = Signals(
            assets, engine.tensor(estimates), engine.tensor(uncertain), features, hurdle
        )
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
        costs = mandate.rates(assets, dated, engine)
        return cls(dates, signals, listed, risks, caps, region, costs, mandate, engine)

    @property
    def assets(self) -> list[str]:
        return self.signals.assets

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, rows: slice) -> "Problems":
        rows, signals = slice(*rows.indices(len(self))[:2]), self.signals
        if rows == slice(0, len(self)):
            return self
        return replace(
            self,
            dates=self.dates[rows],
            signals=Signals(
                signals.assets,
                signals.estimates[rows],
                signals.uncertain[rows],
                {name: values[rows] for name, values in signals.features.items()},
                None if signals.hurdle is None else signals.hurdle[rows],
            ),
            listed=self.listed[rows],
            risks=self.risks[rows],
            caps=self.caps[rows],
            region=self.region[rows],
            costs=on_rows(self.costs, rows),
        )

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
        return self.risks.diagonal().cpu().double().numpy(), self.signals.uncertain.cpu().numpy()

    def solve(
        self,
        xi: Tensor,
        holdings: Tensor | None = None,
        *,
        aversion: Tensor | None = None,
        opening: bool = False,
        start: Decision | None = None,
    ) -> Decision:
        """The nearest feasible optimum of each row, differentiable in the arguments.

        Args:
            xi: (..., R, n).
            holdings: (..., R, n). Without them there are no costs and no turnover limit.
            aversion: The multiple of the costs that is charged, in place of the mandate's.
            opening: The first row is a first purchase, which no turnover limit holds.
            start: The decision on similar terms. It changes the time, and not the answer.
        """
        trading = self._trading(holdings, aversion, opening)
        solutions = []
        for place, (rows, layer) in enumerate(self._layers):
            own = self._on(rows, trading) | {"xi": xi[..., rows, :]}
            solution = layer.solution(start.solutions[place] if start else None, **own)
            if not bool(solution.solved.all()):
                raise self._failure(solution, rows)
            solutions.append(solution)
        weights = torch.cat([each.weights for each in solutions], -2)
        return Decision(weights, torch.cat([each.relaxed for each in solutions], -1), solutions)

    def walk(
        self, xi: Tensor, holdings: Tensor, returns: Tensor, aversion: Tensor | None, opening: bool
    ) -> Tensor:
        """The weights (K, R, n) of each ξ, with the holdings (n,) carried over `returns` (R, n)."""
        holdings, parts = holdings.expand_as(xi[:, :1]), []
        trading = self._trading(holdings, aversion, opening)
        for rows, layer in self._layers:
            own = self._on(rows, trading) | {"xi": xi[:, rows], "holdings": holdings}
            if (weights := layer.walk(returns[rows], **own)) is not None:
                parts.append(weights)
                holdings = ledger.drift(weights[:, -1:], returns[rows.stop - 1])
                continue
            # The backend has no kernels, or else some date has no portfolio and must be named.
            for row in range(rows.start, rows.stop):
                one, is_first = slice(row, row + 1), opening and row == 0
                decision = self[one].solve(
                    xi[:, one], holdings, aversion=aversion, opening=is_first
                )
                parts.append(decision.weights)
                holdings = ledger.drift(decision.weights, returns[row])
        return torch.cat(parts, -2)

    def minimum_variance(self, holdings: Tensor | None = None, *, opening: bool = False) -> Tensor:
        """The least risky weights (R, n) that the mandate allows."""
        trading = self._trading(holdings, None, opening)
        parts = [
            layer.minimum_variance(**self._on(rows, trading)).expand_as(self.region.lower[rows])
            for rows, layer in self._layers
        ]
        return torch.cat(parts)

    @cached_property
    def _layers(self) -> list[tuple[slice, PreparedLayer]]:
        """One for each span of dates, with all that is the same on every call."""
        options = {"backend": self.engine.backend, "cone_solver": self.engine.cone_solver}

        def prepared(rows: slice, sigma: Any) -> PreparedLayer:
            own = {"mu_hat": self.signals.estimates[rows], "max_variance": self.caps[rows]}
            limits = self.region[rows].keywords()
            own |= self.mandate.holding_terms(on_rows(self.costs, rows))
            return PreparedLayer(**own, sigma=sigma, **limits, **options, on_infeasible="nearest")

        return [(span.rows, prepared(span.rows, span.sigma)) for span in self.risks.spans]

    def _trading(
        self, holdings: Tensor | None, aversion: Tensor | None, opening: bool
    ) -> dict[str, Tensor]:
        mandate = self.mandate
        if holdings is None or not (mandate.links_dates or aversion is not None):
            return {}
        charged = mandate.costs.aversion if aversion is None else aversion
        terms = {"holdings": holdings, **trading_terms(self.costs, charged / mandate.costs.horizon)}
        if mandate.max_turnover is not None:
            terms["max_turnover"] = torch.full_like(self.caps, mandate.max_turnover)
            terms["max_turnover"][0] = math.inf if opening else mandate.max_turnover
        return terms

    def _on(self, rows: slice, trading: dict[str, Tensor]) -> dict[str, Tensor]:
        """The terms of trading, for one span."""

        def part(name: str, values: Tensor) -> Tensor:
            if name == "max_turnover":
                return values[rows]
            return values[..., rows, :] if values.shape[-2:-1] == (len(self),) else values

        return {name: part(name, values) for name, values in trading.items()}

    def _failure(self, solution: Solution, rows: slice) -> DiffxiError:
        """The layer's reason for the first row that it did not solve, under that row's date."""
        place = int((~solution.solved).flatten().nonzero()[0])
        kind = _ERRORS.get(Status(int(solution.status.flatten()[place])), InputError)
        row = rows.start + place % (rows.stop - rows.start)
        when, listed = self.dates[row], int(self.listed[row].sum())
        if listed < len(self.mandate.assets):
            when += f", when only {listed} of the assets could be bought"
        return kind(f"On {when}: {solution.reason(place)}")
