"""The problems of R dates, complete but for ξ and the holdings."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from diffxi.data.warnings import warn
from diffxi.errors import DiffxiError, InfeasibleError, InputError, SolverError
from diffxi.mandate.mandate import Mandate
from diffxi.mandate.term import MAX_TRADE, Scope
from diffxi.models.xi import cancelling_size
from diffxi.policy import ledger, trade_bounds
from diffxi.policy.engine import Engine
from diffxi.policy.region import Region, trade_limits
from diffxi.policy.risks import Risks
from diffxi.policy.sizes import Sizes
from diffxi.policy.trade_bounds import Keywords
from diffxi.problem import Solution, Status
from diffxi.problem.costs import ON_TRADES, RATES
from diffxi.problem.solution import Walked
from diffxi.problem.terms import RANKS
from diffxi.solvers.prepared_layer import PreparedLayer

# The default cap, as a multiple of equal weight's variance (the paper's) or of the benchmark's.
CAP_RATIO, ACTIVE_CAP_RATIO = 1.15, 0.04
_CELLS_AT_ONCE = 2_000_000  # weights solved in one call, when many ξ are tried
_ERRORS = {Status.FAILED: SolverError, Status.INFEASIBLE: InfeasibleError}


@dataclass(frozen=True)
class Decision:
    weights: Tensor  # (..., R, n)
    relaxed: Tensor  # (..., R): a limit on trades, or the cap, had to give way
    solutions: Sequence[Solution]  # one for each of `Risks.spans`
    keywords: Sequence[Keywords]  # likewise: those of each call, as they were solved
    # Under limits on names and sizes: the decision without them, and its lead in the objective.
    convex: "Decision | None" = None
    gaps: Tensor | None = None  # (..., R)


@dataclass(frozen=True)
class Problems:
    """Training, walks, allocations and hand-overs all take a date's problem from `keywords`."""

    dates: list[str]  # for messages
    assets: list[str]
    estimates: Tensor  # (R, n): μ̂
    listed: np.ndarray  # (R, n)
    uncertain: Tensor  # (R, n): whether the asset has a ξ, which cash and unlisted assets lack
    hurdle: Tensor | None  # (R,): the return that a bet must beat, if that is settled
    risks: Risks
    caps: Tensor  # (R,): as the mandate states them
    region: Region
    mandate: Mandate
    engine: Engine
    aversion: Tensor | None = None  # (..., R, 1): to trading costs, in place of the mandate's
    risk_scale: float | Tensor = 1.0  # by which the caps are divided: one number, or (R,)
    is_sized: bool = False  # whether the limits on names and sizes are kept, one date at a time

    @classmethod
    def of(
        cls,
        mandate: Mandate,
        engine: Engine,
        *,
        dates: list[str],
        assets: list[str],
        estimates: np.ndarray,
        listed: np.ndarray,
        risks: Risks,
        benchmark: np.ndarray | None,
        hurdle: np.ndarray | None = None,
        rows: np.ndarray | None = None,
    ) -> "Problems":
        """The problems of some `rows` of the mandate's histories, or by default of the next."""
        region = Region.of(mandate, assets, listed, benchmark, engine, rows)
        if mandate.max_variance is not None:
            caps = engine.tensor(np.full(len(dates), mandate.max_variance))
        elif mandate.variance_charge.in_force:
            caps = engine.tensor(np.full(len(dates), math.inf))
        elif region.benchmark is not None:
            caps = ACTIVE_CAP_RATIO * risks.variance(region.benchmark)
        else:
            equal = (mandate.budget or 1) * listed / listed.sum(1, keepdims=True)
            caps = CAP_RATIO * risks.variance(engine.tensor(equal))
        return cls(
            dates,
            assets,
            engine.tensor(estimates),
            listed,
            engine.tensor(listed & (np.array(assets, object) != mandate.cash)),
            None if hurdle is None else engine.tensor(hurdle),
            risks,
            caps,
            region,
            mandate,
            engine,
        )

    def __len__(self) -> int:
        return len(self.dates)

    def __getitem__(self, rows: slice) -> "Problems":
        rows = slice(*rows.indices(len(self))[:2])
        if rows == slice(0, len(self)):
            return self
        scale = self.risk_scale
        return replace(
            self,
            risk_scale=scale[rows] if isinstance(scale, Tensor) else scale,
            dates=self.dates[rows],
            estimates=self.estimates[rows],
            listed=self.listed[rows],
            uncertain=self.uncertain[rows],
            hurdle=None if self.hurdle is None else self.hurdle[rows],
            risks=self.risks[rows],
            caps=self.caps[rows],
            region=self.region[rows],
            aversion=None if self.aversion is None else self.aversion[..., rows, :],
        )

    def with_terms(self, estimates: Tensor | None = None, aversion: Any = None) -> "Problems":
        """A copy with other estimates (R, n), or another cost aversion: a number or (..., R, 1)."""
        if isinstance(aversion, float):
            aversion = self.caps.new_full((len(self), 1), aversion)
        changes = {"estimates": estimates, "aversion": aversion}
        return self._with(**{name: each for name, each in changes.items() if each is not None})

    def detached(self) -> "Problems":
        aversion = None if self.aversion is None else self.aversion.detach()
        return self.with_terms(self.estimates.detach(), aversion)

    def scaled(self, risk_scale: float | Tensor) -> "Problems":
        return self._with(risk_scale=risk_scale)

    def sized(self) -> "Problems":
        """A copy that keeps any limits on names and sizes. It has no gradient."""
        return self._with(is_sized=bool(self.region.sizes))

    @property
    def sizes(self) -> Sizes:
        """Those limits, for a problem of one row."""
        is_cash = np.array(self.assets, object) == self.mandate.cash
        return Sizes.of(self.region, self.listed, is_cash)

    def after_selling(self, amount: float) -> "Problems":
        """A copy with the turnover that is left once assets outside the problem have been sold."""
        if (limit := self.region.terms.get("max_turnover")) is None:
            return self
        terms = self.region.terms | {"max_turnover": max(limit - amount, 0.0)}
        return self._with(region=replace(self.region, terms=terms))

    def _with(self, **terms: Any) -> "Problems":
        """A copy that shares the layers, since these terms are given on each call."""
        problems = replace(self, **terms)
        vars(problems)["_layers"] = self._layers
        return problems

    @property
    def links_dates(self) -> bool:
        """Whether the best weights depend on the holdings."""
        charges_trades = self.mandate.cost_aversion > 0 or self.aversion is not None
        has_least_trade = self.is_sized and "min_trade" in self.region.sizes
        return charges_trades or bool(self.region.trade_limits) or has_least_trade

    @property
    def cost_aversions(self) -> list[float]:
        """The aversion to costs on each date."""
        if self.aversion is None:
            return [self.mandate.cost_aversion] * len(self)
        return self.aversion[:, 0].tolist()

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
        return self.risks.diagonal.cpu().double().numpy(), self.uncertain.cpu().numpy()

    def keywords(
        self, xi: Any, holdings: Tensor | None = None, *, opening: bool | None = None
    ) -> Keywords:
        """The whole problem, for `trade_bounds.solved`, of dates that share one span of Σ.

        Args:
            xi: (..., R, n).
            holdings: (..., R, n). Without them there are no trading costs and no limits on trades.
            opening: Whether the first row is a first purchase, which no turnover limit holds. By
                default, any row is that has no holdings.
        """
        (span,) = self.risks.spans
        standing = {"sigma": span.sigma, **self.region.keywords(), "on_infeasible": "nearest"}
        return standing | self._call_keywords(xi, holdings, opening)

    def _call_keywords(self, xi: Any, holdings: Tensor | None, opening: bool | None) -> Keywords:
        """The keywords that may differ from call to call. The prepared layers hold the others."""
        found = {"mu_hat": self.estimates, "xi": xi, "max_variance": self.caps / self.risk_scale}
        if holdings is None or not self.links_dates:
            return found
        region, mandate = self.region, self.mandate
        aversion = mandate.cost_aversion if self.aversion is None else self.aversion
        rates = {name: region.terms[name] for name in ON_TRADES if name in region.terms}
        found |= {name: aversion / mandate.horizon * rate for name, rate in rates.items()}
        found |= {"holdings": holdings, **region.trade_limits}
        if "max_turnover" in found:
            limits = torch.full_like(self.caps, found["max_turnover"])
            if opening is None:
                limits = limits.where(holdings.any(-1), math.inf)
            elif opening:
                limits[0] = math.inf
            found["max_turnover"] = limits
        if MAX_TRADE in found:
            found |= {"min_weight": region.lower, "max_weight": region.upper}
        return found

    def solve(
        self,
        xi: Tensor,
        holdings: Tensor | None = None,
        *,
        opening: bool = False,
        start: Decision | None = None,
    ) -> Decision:
        """The nearest feasible optimum of each row, differentiable in all that may differ by call.

        The arguments are those of `keywords`. `start` is the decision on similar terms, which
        changes the time and not the answer.
        """
        decision = self._decided(self._call_keywords(xi, holdings, opening), start)
        return self._within_sizes(decision) if self.is_sized else decision

    def least_risky(self) -> "Problems":
        """The problems whose answers at ξ = 0 have the least risk, whatever they cost."""
        terms = {name: each for name, each in self.region.terms.items() if name not in RATES}
        return replace(
            self,
            estimates=torch.zeros_like(self.estimates),
            caps=torch.full_like(self.caps, math.inf),
            region=replace(self.region, terms=terms | {"risk_aversion": 1.0}),
        )

    def _decided(self, keywords: Keywords, start: Decision | None) -> Decision:
        results = []
        for place, (rows, layer) in enumerate(self._layers):
            solve = partial(layer.solution, start=start.solutions[place] if start else None)
            power = self.region.terms.get("impact_power")
            results.append(trade_bounds.solved(solve, self._on(rows, keywords), power))
            if not bool(results[-1][0].solved.all()):
                raise self._failure(results[-1][0], rows)
        solutions, as_solved = zip(*results, strict=True)
        weights = torch.cat([each.weights for each in solutions], -2)
        relaxed = torch.cat([each.relaxed for each in solutions], -1)
        if MAX_TRADE in keywords:
            excess = (weights.detach() - keywords["holdings"]).abs() - keywords[MAX_TRADE]
            relaxed = relaxed | (excess > 1e-9).any(-1)
        return Decision(weights, relaxed, solutions, as_solved)

    def _within_sizes(self, convex: Decision) -> Decision:
        ((_, layer),), (solution,), (keywords,) = self._layers, convex.solutions, convex.keywords
        try:
            solution, bounded, gaps = self.sizes.solved(layer.solution, solution, keywords)
        except InfeasibleError as error:
            raise InfeasibleError(f"On {self.dates[0]}: {error}") from None
        if not bool(solution.solved.all()):
            raise self._failure(solution, slice(0, 1))
        relaxed = convex.relaxed | solution.relaxed
        if "holdings" in keywords:  # a position may have been closed by a trade of any size
            sold = keywords["holdings"].abs() * (solution.weights == 0)
            is_small = (sold > 0) & (sold < self.sizes.limits.min_trade)
            traded = (solution.weights - keywords["holdings"]).abs()
            is_large = traded > self.region.terms.get(MAX_TRADE, math.inf) + 1e-9
            relaxed |= (is_small | is_large).any(-1)
        return Decision(solution.weights, relaxed, [solution], [bounded], convex, gaps)

    @torch.no_grad()
    def walk(self, xi: Tensor, holdings: Tensor, returns: Tensor, opening: bool) -> Walked:
        """The portfolios of each ξ (K, R, n), with holdings carried over `returns` (R, n).

        The first `holdings` are (n,), or (K, 1, n).
        """
        if self.links_dates:
            parts, axis = list(self._walked(xi, holdings.expand_as(xi[:, :1]), returns, opening)), 1
        else:
            batches = xi.split(max(_CELLS_AT_ONCE // returns.numel(), 1))
            parts, axis = [Walked(x.weights, x.relaxed) for x in map(self.solve, batches)], 0
        if len(parts) == 1:
            return parts[0]
        return Walked(*(torch.cat(each, axis) for each in zip(*parts, strict=True)))

    def _walked(
        self, xi: Tensor, holdings: Tensor, returns: Tensor, opening: bool
    ) -> Iterator[Walked]:
        """The walk, a span of dates at a time."""
        keywords = self._call_keywords(xi, holdings, opening)
        for rows, layer in self._layers:
            own = self._on(rows, keywords) | {"holdings": holdings}
            if MAX_TRADE not in own and (walked := layer.walk(returns[rows], **own)):
                yield walked
                holdings = ledger.drift(walked.weights[:, -1:], returns[rows.stop - 1])
                continue
            # No kernel can walk these dates, or else one has no portfolio and must be named.
            is_first = opening and rows.start == 0
            for decision in self[rows].in_turn(xi[:, rows], holdings, returns[rows], is_first):
                yield Walked(decision.weights, decision.relaxed)
            holdings = ledger.drift(decision.weights, returns[rows.stop - 1])

    @torch.no_grad()
    def in_turn(
        self, xi: Tensor, holdings: Tensor, returns: Tensor, opening: bool
    ) -> Iterator[Decision]:
        """Each date's decision of a `walk`."""
        for row in range(len(self)):
            one, is_first = slice(row, row + 1), opening and row == 0
            yield (decision := self[one].solve(xi[:, one], holdings, opening=is_first))
            holdings = ledger.drift(decision.weights, returns[row])

    def warn_of_trade_limits(self, weights: Tensor, holdings: Tensor) -> None:
        """Say which limits on trades gave way, in the answers to a problem of one row."""
        scope, rows = Scope(self.mandate, self.assets), (-1, len(self.assets))
        pairs = [
            x.reshape(rows).numpy() for x in torch.broadcast_tensors(weights, holdings.detach())
        ]
        for term in trade_limits(self.mandate, scope):
            breaches = (term.gave_way(x, held, scope) for x, held in zip(*pairs, strict=True))
            if first := next(filter(None, breaches), None):
                warn(first)

    @cached_property
    def _layers(self) -> list[tuple[slice, PreparedLayer]]:
        """One for each span of dates, with all that is the same on every call."""
        options: Keywords = self.engine.layer_options | {"on_infeasible": "nearest"}
        return [
            (span.rows, PreparedLayer(span.sigma, **self.region[span.rows].keywords(), **options))
            for span in self.risks.spans
        ]

    def _on(self, rows: slice, keywords: Keywords) -> Keywords:
        """The keywords of one span."""
        if rows == slice(0, len(self)):
            return keywords

        def part(name: str, values: Tensor) -> Tensor:
            if RANKS.get(name) == 0:
                return values[rows]
            return values[..., rows, :] if values.shape[-2:-1] == (len(self),) else values

        return {name: part(name, values) for name, values in keywords.items()}

    def _failure(self, solution: Solution, rows: slice) -> DiffxiError:
        """The layer's reason for the first row that it did not solve, under that row's date."""
        row = rows.start + first_unsolved(solution) % (rows.stop - rows.start)
        when, listed = self.dates[row], int(self.listed[row].sum())
        if listed < len(self.mandate.assets):
            when += f", when only {listed} of the assets could be bought"
        return failure(solution, f"On {when}: ")


def first_unsolved(solution: Solution) -> int:
    return int((~solution.solved).flatten().nonzero()[0])


def failure(solution: Solution, preface: str = "") -> DiffxiError:
    """The error of the first row that has no portfolio."""
    place = first_unsolved(solution)
    kind = _ERRORS.get(Status(int(solution.status.flatten()[place])), InputError)
    return kind(f"{preface}{solution.reason(place)}")
