"""What happened on a walk that its figures do not show."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from diffxi.errors import quoted
from diffxi.evaluation.accounts import Accounts
from diffxi.policy.region import trade_limits
from diffxi.training.learner import LEAST_COEFFICIENT

WILD_GROSS = 20  # times the wealth


def caveats(accounts: Accounts) -> Iterator[str]:
    for name, date in accounts.ruined.items():
        yield (
            f"The strategy {name!r} was ruined on {date}: it lost all its wealth, and stopped "
            "there. Lower the cap, or tighten the bounds on the weights."
        )
    yield from _of_limits(accounts)
    yield from _of_listings(accounts)
    has_impact = accounts.mandate.market_impact.in_force
    if has_impact and (heavy := accounts.volume_traded() > 1).any(axis=None):
        names = quoted(heavy.columns[heavy.any()])
        yield (
            f"{heavy.sum().sum()} of the learned Ξ's trades, in {names}, were more than a day's "
            "volume. The model of impact is not to be trusted there."
        )
    refits = accounts.refits
    if incomplete := int(refits["left_out"].sum()):
        yield (
            f"At {incomplete} refits, training left out assets or dates with missing values, as "
            "--missing asks. An asset left out is still held."
        )
    if "information_coefficient" in refits and (
        useless := int((refits["information_coefficient"] < LEAST_COEFFICIENT).sum())
    ):
        yield (
            f"At {useless} of {len(refits)} refits the scores had not predicted returns. They were "
            f"given an information coefficient of {LEAST_COEFFICIENT}. A high score must mean buy."
        )


def _of_limits(accounts: Accounts) -> Iterator[str]:
    dates = len(accounts.returns)
    if count := int(accounts.fell_back.sum()):
        remedy = "Raise the cap."
        if not accounts.mandate.can_abstain:
            remedy = (
                "Raise the cap, or let the portfolio hold cash: add its returns as an asset, and "
                "name that with --risk-free."
            )
        yield (
            f"The cap was infeasible on {count} of {dates} dates. There the capped strategies fell "
            f"back to minimum variance, which ignores forecasts and costs. {remedy}"
        )
    gross = {name: x.abs().sum(axis=1).mean() for name, x in accounts.weights.items()}
    if wild := [name for name in gross if gross[name] > WILD_GROSS]:
        yield (
            f"The positions of {quoted(wild)} averaged up to {max(gross.values()):.0f} times the "
            "wealth, since some assets nearly hedge others. Set --max-gross before you trust the "
            "comparison."
        )
    yield from _of_trade_limits(accounts)
    if count := int((accounts.uninvested > 0).sum()):
        yield (
            f"On {count} of {dates} dates too few assets were listed to fill the budget under "
            f"their maximum weights. The rest, up to {accounts.uninvested.max():.1%}, was cash."
        )


def _of_trade_limits(accounts: Accounts) -> Iterator[str]:
    """A warning for each limit on trades that gave way, with its count and its first case."""
    relaxed, scope = accounts.relaxed, accounts.scope
    assert scope.rows is not None
    names = [str(name) for name in relaxed.columns[relaxed.any()]]
    weights = {name: accounts.weights[name].to_numpy() for name in names}
    holdings = {name: weights[name] - accounts.trades(name).to_numpy() for name in names}
    for term in trade_limits(accounts.mandate, scope):
        cases: dict[int, str] = {}
        for row, place in np.argwhere(relaxed[names].to_numpy()):
            name, date = names[place], accounts.panel.when(accounts.plan.first + row)
            own = replace(scope, rows=scope.rows[[row]])
            if breach := term.gave_way(weights[name][row], holdings[name][row], own):
                cases.setdefault(row, f"The first was on {date}, for {name!r}. {breach}")
        if cases:
            yield (
                f"On {len(cases)} of {len(relaxed)} dates the {term.label} gave way for some "
                f"strategy. {cases[min(cases)]}"
            )


def _of_listings(accounts: Accounts) -> Iterator[str]:
    plan, rebalanced = accounts.plan, accounts.rebalanced.to_numpy()
    panel, mandate = plan.panel, plan.policy.mandate
    unlisted = ~accounts.listed.to_numpy()[rebalanced]
    # A sweep's `chosen` also skips dates where it follows a run with another schedule.
    skipped = np.flatnonzero(plan.policy.rebalances(panel, plan.first)[plan.first :] & ~rebalanced)
    pasts = (plan.past(plan.first + row) for row in skipped.tolist())
    if idle := sum(not plan.policy.listed_next(past).any() for past in pasts):
        yield f"On {idle} dates no asset had an estimate, so every strategy kept what it held."
    rows = panel.as_read(plan.first + np.flatnonzero(rebalanced))
    if (unmet := unlisted & (mandate.bounds(panel.assets, rows)[0] > 0)).any():
        yield (
            f"The minimum weight of {quoted(panel.names(unmet.any(0)))} was not held on "
            f"{unmet.any(1).sum()} dates, when they were not listed."
        )
    for group in mandate.group_limits.groups:
        absent = unlisted[:, group.row(panel.assets) != 0].all(1)
        if absent.any() and not (group.min or 0) <= 0 <= (group.max or 0):
            yield (
                f"The limit {group.name!r} was not held on {absent.sum()} dates, when none of its "
                "assets was listed."
            )
    if "benchmark" in accounts.weights:
        passive = unlisted * accounts.weights["benchmark"].to_numpy()[rebalanced]
        if passive.any():
            how = "at no more than" if mandate.size_limits else "at"
            yield (
                f"{quoted(panel.names(passive.any(0)))} were at times in the benchmark without an "
                f"estimate or enough past returns, and were then held {how} their benchmark "
                f"weight: at most {passive.sum(1).max():.1%} together."
            )
    held = np.any([weights.to_numpy() != 0 for weights in accounts.weights.values()], axis=0)
    if unpriced := int((held & np.isnan(panel.returns[plan.first :])).sum()):
        yield (
            f"An asset had no return while it was held, {unpriced} times. It counts as sold at "
            "its last price, which omits any loss on delisting."
        )
