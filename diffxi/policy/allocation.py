"""One period's weights, with the trades that reach them and the reason for each."""

import contextlib
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.data.warnings import warn
from diffxi.display import Displayed, report
from diffxi.errors import DataError, DiffxiError, quoted
from diffxi.mandate.term import Scope
from diffxi.policy import explanation, ledger, lots
from diffxi.policy.explanation import NO_ESTIMATE, SAME_WEIGHT
from diffxi.policy.problems import Decision, Problems
from diffxi.policy.region import paid_rates
from diffxi.problem import Status
from diffxi.problem.costs import ON_POSITIONS, Costs

LEFT = "left the universe"


@dataclass(frozen=True)
class Book:
    """What is held today, by name."""

    weights: pd.Series
    value: float | None = None  # in money, if it is known
    prices: pd.Series | None = None  # of a share, if the trades are wanted in shares
    lot_size: float = 1
    placed: float = 0.0  # money that is counted in the cash asset, and is no shares of it


@dataclass(frozen=True, eq=False, repr=False)
class Allocation(Displayed):
    """The next period's portfolio. Figures are per period, in fractions of wealth.

    Series are by asset. A name that was held or trained on, and can no longer be held, has 0.

    Attributes:
        weights: What to hold.
        estimate: μ̂, once the model has refined it, if it does. It is 0 for an asset that has none.
        source: Where the estimate came from, in words.
        expected_return: Of the weights, if the estimates are right, before costs.
        volatility: Of the weights, or with a benchmark the tracking error.
        max_variance: The cap on the square of that: the mandate's, divided by `risk_scale`.
        risk_scale: How far the policy's variance has run above what Σ predicted, or as was set.
        xi: The ξ that was used.
        charges: Assets × terms: what each term of the problem takes off the estimate. A row sums
            to its estimate. The terms are those of `Solution.charges`.
        held_by: The bound, limit, cost or penalty that holds each weight where it is.
        limits: By group, sector or factor: its `exposure`, `min` and `max`, and the `price` of
            the limit, which is positive at the max, negative at the min and otherwise 0.
        risk_contributions: Each asset's share of the variance that the cap limits. They sum to
            1, and a hedge's is negative. All are 0 if no risk is taken.
        weights_without_xi: What the same problem holds if it trusts every estimate in full. None
            if it then has no answer.
        sectors: Each asset's, if the mandate has them.
        size_gap: With limits on names or sizes: how far the objective falls short of the optimum
            without them. No portfolio that meets them can gain more than this.
        cap_relaxed: No portfolio met the cap, so these weights have the least risk attainable.
        benchmark: Its weights, if there is one.
        holdings: The weights held today, if they were given.
        turnover: Bought plus sold. None without holdings.
        cost: What the trades cost, in spread and market impact. None without holdings.
        impact: The part of that which is market impact.
        borrow: The fee on the short positions, for one period.
        volume_traded: With a fund size: each trade as a share of a day's volume in that asset.
        value: The portfolio's value in money, if it is known.
        prices: Of a share, if the trades were asked for in shares.
        trade_shares: With prices: the shares to buy, or if negative to sell, in whole lots.
        rounded_weights: The weights that those shares reach.
        cash_left: The money that remains once they and their costs are paid for.
        broken_limits: In words, each limit that `rounded_weights` break.
        periods_per_year: Of the data, if it has a year.
        warnings: Of the data, and of any limit that gave way.
        period: The one that the weights are for: its month, or else its last day.
        verdict: That of the Ξ's training.
        inputs: The files that were read, which `save` never replaces.
    """

    weights: pd.Series
    estimate: pd.Series
    source: str
    expected_return: float
    volatility: float
    max_variance: float
    xi: pd.Series
    charges: pd.DataFrame
    held_by: pd.Series
    limits: pd.DataFrame
    risk_contributions: pd.Series
    weights_without_xi: pd.Series | None
    sectors: pd.Series | None = None
    size_gap: float | None = None
    cap_relaxed: bool = False
    benchmark: pd.Series | None = None
    holdings: pd.Series | None = None
    turnover: float | None = None
    cost: float | None = None
    value: float | None = None
    prices: pd.Series | None = None
    trade_shares: pd.Series | None = None
    rounded_weights: pd.Series | None = None
    cash_left: float | None = None
    broken_limits: tuple[str, ...] = ()
    warnings: list[str] = field(default_factory=list)
    impact: float | None = None
    borrow: float = 0.0
    volume_traded: pd.Series | None = None
    risk_scale: float = 1.0
    periods_per_year: float | None = None
    period: str | None = None
    verdict: str | None = None
    inputs: Sequence[Path] = ()

    @classmethod
    def of(
        cls, problem: Problems, xi: Tensor, source: str, book: Book | None, earlier: Sequence[str]
    ) -> "Allocation":
        """Solve a problem of one row, starting from the book if there is one.

        The result begins with a row for each of the `earlier` names, which the caller may expect.
        """
        held = None if book is None else book.weights.reindex(problem.assets, fill_value=0.0)
        # A name outside the problem is sold whatever else happens, and uses up turnover.
        gone = pd.Series() if book is None else book.weights.drop(problem.assets, errors="ignore")
        holdings = None if held is None else held.to_numpy()
        solve = partial(
            problem.after_selling(float(gone.abs().sum())).sized().solve,
            holdings=None if holdings is None else problem.engine.tensor(holdings[None]),
            opening=book is not None and book.weights.empty,
        )
        decision, trusting = solve(xi), None
        with contextlib.suppress(DiffxiError):
            trusting = solve(0 * xi).weights if xi.any() else decision.weights
        (solution,) = decision.solutions
        assets = pd.Index([*earlier, *problem.assets, *gone.index]).unique()

        def by_asset(values: Tensor, name: str) -> pd.Series:
            own = pd.Series(values[0].detach().numpy(), problem.assets, name=name)
            return own.reindex(assets, fill_value=0.0)

        weights = by_asset(solution.weights, "weight")
        estimate = by_asset(problem.estimates, "estimate")
        variance = float(problem.risks.variance(problem.active(solution.weights)))
        benchmark = problem.region.benchmark
        reasons = pd.Series(np.where(assets.isin(gone.index), LEFT, NO_ESTIMATE), assets)
        result = cls(
            weights=weights,
            estimate=estimate,
            source=source,
            expected_return=float(weights @ estimate),
            volatility=max(variance, 0) ** 0.5,
            max_variance=float(problem.caps[0] / problem.risk_scale),
            risk_scale=float(problem.risk_scale),
            xi=by_asset(xi, "xi"),
            charges=explanation.charges(problem, solution).reindex(assets, fill_value=0.0),
            held_by=explanation.held_by(problem, decision, holdings)
            .reindex(assets)
            .fillna(reasons),
            limits=explanation.exposure_limits(problem, solution),
            risk_contributions=by_asset(
                explanation.risk_contributions(problem, solution.weights), "risk_contribution"
            ),
            weights_without_xi=None
            if trusting is None
            else by_asset(trusting, "weight_without_xi"),
            size_gap=None if decision.gaps is None else float(decision.gaps),
            cap_relaxed=int(solution.status[0]) == Status.CAP_RELAXED,
            benchmark=None if benchmark is None else by_asset(benchmark, "benchmark"),
            borrow=float(
                problem.region.costs.paid(solution.weights, solution.weights).borrow.sum()
            ),
        )
        mandate, _ = problem.mandate.covering(list(assets))
        neutral = 0.0 if result.benchmark is None else result.benchmark.to_numpy()
        scope = Scope(mandate, list(assets), benchmark=neutral)
        if (sectors := mandate.sector_limits).sectors:
            result = replace(
                result, sectors=pd.Series(sectors.of_assets(scope), assets, name="sector")
            )
        if book is not None:
            # The fees on positions are not part of what the trades cost.
            costs = paid_rates(mandate, list(assets)).changed(torch.zeros_like, ON_POSITIONS)
            result = result._traded_from(book, costs)
            if mandate.market_impact.in_force:
                shares = mandate.market_impact.days_of_volume(scope) * abs(pd.Series(result.trades))
                result = replace(result, volume_traded=shares.rename("volume_traded"))
            if book.prices is not None:
                result = result._in_shares(book, costs, problem, decision)
        before = None if result.holdings is None else result.holdings.to_numpy()
        for term in mandate.terms:
            if breach := term.gave_way(result.weights.to_numpy(), before, scope):
                warn(breach)
        return result

    def _traded_from(self, book: Book, costs: Costs) -> "Allocation":
        holdings = book.weights.reindex(self.weights.index, fill_value=0.0).rename("holding")
        # The solver's rounding must not become an order.
        weights = self.weights.mask((self.weights - holdings).abs() < SAME_WEIGHT / 1000, holdings)
        after, before = (torch.tensor(each.to_numpy(float)) for each in (weights, holdings))
        entries = ledger.settle(after, before, torch.zeros_like(after), costs)
        return replace(
            self,
            weights=weights,
            holdings=holdings,
            turnover=float(entries.turnover),
            cost=float(entries.cost),
            impact=float(entries.paid["impact"]),
            value=book.value,
        )

    def _in_shares(
        self, book: Book, costs: Costs, problem: Problems, decision: Decision
    ) -> "Allocation":
        value, assets = book.value, self.weights.index
        assert self.holdings is not None
        assert value is not None
        held = self.holdings - book.placed * (assets == problem.mandate.cash)
        trades = self.weights - held
        prices = pd.Series(book.prices, dtype=float, name="price").reindex(assets)
        priced = prices.notna()
        is_money = ~priced & (assets == problem.mandate.cash)
        unpriced = assets[~priced & ~is_money & (trades != 0)]
        if len(needed := unpriced.intersection(pd.Index(problem.assets))):
            raise DataError(
                f"There is no price for {quoted(needed)}, which are to be traded. Give --prices "
                "one for each, or keep them out with --bounds."
            )
        if len(unpriced):
            warn(
                f"{quoted(unpriced)} have no price, so get no order, and their money is not spent."
            )
        lower, upper, *stated = (  # a name outside the problem cannot be held
            pd.Series(end, problem.assets).reindex(assets, fill_value=0.0)
            for each in (decision, decision.convex or decision)
            for end in explanation.solved_bounds(problem, each)
        )
        bounds = stated[0].clip(upper=lower), stated[1].clip(lower=upper)
        # Under limits on names and sizes an odd lot is sold too, or it would stay as a position.
        is_sized, closing = decision.convex is not None, -value * held / prices
        closing = closing.round(6 if book.lot_size % 1 else 0)
        is_closed = is_sized & (self.weights == 0) & (closing.abs() > 0)
        sizes = closing.abs().where(is_closed, book.lot_size)
        ends = ((value * (end - held)).mask(is_closed, closing * prices) for end in (lower, upper))
        lot, least, most = (each[priced].to_numpy() for each in (sizes * prices, *ends))
        rates = costs.changed(lambda rate: rate[priced.tolist()])
        market = lots.Market(lot, least, most, rates, value, is_sized)
        cash = value * (1 - held[~is_money].sum())
        borrowed = value * max(self.weights[~is_money].sum() - 1, 0)  # as the budget asks
        counts = lots.whole_lots(value * trades[priced].to_numpy(), cash + borrowed, market)
        shares = pd.Series(np.round(sizes[priced].to_numpy() * counts, 12), assets[priced])
        shares = shares.astype(float if (sizes % 1).any() else int).reindex(assets, fill_value=0)
        cash_left = cash - market.spent(counts * market.lots)
        rounded = held + (shares * prices / value).fillna(0)
        rounded = rounded.mask(is_closed & (shares == closing), 0.0)
        rounded[is_money] += self.weights.sum() - rounded.sum()
        pair = pd.DataFrame([self.weights, rounded])
        broken = list(lots.broken_limits(problem, pair, self.holdings, bounds, value))
        if cash_left < -borrowed - lots.CENT:
            broken.append(f"the cash is overdrawn by {-borrowed - cash_left:,.2f}")
        if broken:
            warn(f"In whole lots, {'; '.join(broken)}.")
        return replace(
            self,
            prices=prices,
            trade_shares=shares.rename("trade_shares"),
            rounded_weights=rounded.rename("rounded_weight"),
            cash_left=cash_left,
            broken_limits=tuple(broken),
        )

    @property
    def cap_binds(self) -> bool:
        """Whether the weights use all the risk that the cap allows."""
        return self.volatility**2 >= self.max_variance * (1 - 1e-6)

    @property
    def trades(self) -> pd.Series | None:
        """What to buy, or if negative to sell, as fractions of wealth. None without holdings."""
        return None if self.holdings is None else (self.weights - self.holdings).rename("trade")

    @property
    def table(self) -> pd.DataFrame:
        """Everything by asset, as `diffxi allocate --holdings FILE --out FILE` writes it."""
        columns = {"weight": self.weights, "trade": self.trades, "holding": self.holdings}
        if self.value is not None:
            money = {"amount": self.weights, "trade_amount": self.trades}
            columns |= {name: x * self.value for name, x in money.items() if x is not None}
        columns |= {"volume_traded": self.volume_traded}
        columns |= {"price": self.prices, "trade_shares": self.trade_shares}
        columns |= {"rounded_weight": self.rounded_weights}
        columns |= {"benchmark": self.benchmark, "held_by": self.held_by}
        columns |= {"xi": self.xi, "estimate": self.estimate}
        table = pd.DataFrame({name: x for name, x in columns.items() if x is not None})
        table = table.join(self.charges.add_suffix("_charge"))
        table = table.join(self.risk_contributions)
        return table.assign(period=self.period).rename_axis("asset")

    def renamed(self, names: pd.Index) -> "Allocation":
        """A copy with other labels for the same assets."""
        tables: dict[str, Any] = {
            name: value.set_axis(names)
            for name, value in vars(self).items()
            if isinstance(value, pd.Series) or name == "charges"
        }
        return replace(self, **tables)

    def save(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write `table` to a CSV file, or to trades.csv or weights.csv in a folder.

        A name that ends in .html gets the page for a committee instead.
        """
        report("folders").save_allocation(self, path, overwrite)
