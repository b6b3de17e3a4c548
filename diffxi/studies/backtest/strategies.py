"""From the past alone to each strategy's weights."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from diffxi import rules
from diffxi.data import estimators
from diffxi.data.history import History
from diffxi.errors import DataError
from diffxi.learning.risk import Risk
from diffxi.learning.samples import Timeline
from diffxi.learning.selection import FEWEST_TRIALS, Validation
from diffxi.learning.task import Task
from diffxi.studies.backtest.fixed import Fixed

STRATEGIES = (
    "learned",
    "tuned_identity",
    "markowitz",
    "equal_weight",
    "min_variance",
    "paper_rule",
    "inverse_variance",
    "chi_square",
)
FIXED = "fixed"


@dataclass(frozen=True)
class Refit:
    candidate: str
    xi: pd.Series  # of the assets that training saw
    kappa: float
    inverse_variance_kappa: float
    left_out: bool  # whether missing values cost training some assets or dates


@dataclass(frozen=True)
class Decision:
    weights: dict[str, np.ndarray]  # over the past's assets
    cap: float
    fell_back: bool  # the cap was infeasible, so capped strategies hold the minimum variance


def refit(task: Task, past: History) -> Refit:
    task, left_out = replace(task, history=past).complete()
    timeline = Timeline(task)
    if len(timeline) < FEWEST_TRIALS:
        raise DataError(
            f"Missing values leave {len(timeline)} trials to train on, and {FEWEST_TRIALS} are "
            "needed. Raise --history, change --missing, or leave out the gappy assets."
        )
    validation = Validation(timeline, len(timeline))
    candidate = validation.choose().candidate
    xi = pd.Series(validation.fit(candidate).cpu().double().numpy(), task.history.assets)
    return Refit(
        candidate, xi, validation.kappa, validation.inverse_variance_kappa(), bool(left_out)
    )


def estimate_and_risk(task: Task, past: History) -> tuple[np.ndarray, Risk]:
    returns, assets = past.returns.to_numpy(), past.assets
    risk = task.risk(task.covariance(returns, assets), assets)
    if past.upcoming is not None:
        return past.upcoming.to_numpy(), risk
    return estimators.latest_mean(returns, task.window, task.mean_half_life), risk


def decide(task: Task, past: History, fitted: Refit, fixed: Fixed | None) -> Decision:
    (mu_hat, risk), assets = estimate_and_risk(task, past), past.assets
    xis = {
        # An asset that entered after the refit is trusted as far as the typical one.
        "learned": fitted.xi.reindex(assets, fill_value=fitted.xi.median()).to_numpy(),
        "tuned_identity": np.full(len(assets), fitted.kappa**2),
        "inverse_variance": rules.inverse_variance_xi(risk.sigma, fitted.inverse_variance_kappa),
        **{name: rule(risk.sigma, task.window) for name, rule in rules.RULES.items()},
    }
    weights = dict(zip(xis, _solved(risk, mu_hat, np.array([*xis.values()])), strict=True))
    if fitted.candidate == "identity":
        weights["learned"] = weights["tuned_identity"]
    weights["equal_weight"] = np.full(len(assets), 1 / len(assets))
    weights["min_variance"] = risk.solver.safest.cpu().double().numpy()
    if fixed is None:
        return Decision(weights, task.cap(risk.sigma), risk.cap_was_lifted)
    weights[FIXED], lifted = _fixed_weights(fixed, assets, mu_hat, risk.sigma)
    return Decision(weights, task.cap(risk.sigma), risk.cap_was_lifted or lifted)


def _fixed_weights(
    fixed: Fixed, assets: list[str], mu_hat: np.ndarray, sigma: np.ndarray
) -> tuple[np.ndarray, bool]:
    xi = fixed.learned.xi.reindex(assets).dropna()
    if xi.empty:
        raise DataError("None of the fixed Ξ's assets can be bought. Start later, with --start.")
    known, weights = np.isin(assets, xi.index), np.zeros(len(assets))
    risk = fixed.task.risk(sigma[np.ix_(known, known)], list(xi.index))
    weights[known] = _solved(risk, mu_hat[known], xi.to_numpy()[None])[0]
    return weights, risk.cap_was_lifted


def _solved(risk: Risk, mu_hat: np.ndarray, xi: np.ndarray) -> np.ndarray:
    return risk.solver.weights(mu_hat, xi, risk.cap).cpu().double().numpy()
