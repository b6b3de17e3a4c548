"""The paper's figures and Table 1 on any data, with the learned Ξ and Theorem 3 beside them."""

import logging
import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from diffxi.errors import InputError
from diffxi.paper.experiment import Experiment
from diffxi.paper.frontier import MARKOWITZ, POINTS, Frontiers, Simulation, frontiers
from diffxi.paper.scoreboard import Scoreboard
from diffxi.paper.simulated import SimulatedTrainer

logger = logging.getLogger(__name__)

WINDOWS = (1, 3, 6, 12, 24, 120)
KAPPA_TIMES_N = tuple(step / 10 for step in range(1, 11))
HISTOGRAM_KAPPA_TIMES_N = 0.5


@dataclass(frozen=True)
class Gaps:
    """The percentage of the gap closed, with a row for each window N."""

    closed: pd.DataFrame
    error: pd.DataFrame  # standard errors

    @classmethod
    def of(cls, scores: dict[int, pd.DataFrame]) -> "Gaps":
        """From each window's `Scoreboard.table`."""
        closed, error = (
            pd.DataFrame({window: table[column] for window, table in scores.items()})
            .rename_axis(index=None, columns="N")
            .T
            for column in ("gap_closed", "gap_closed_error")
        )
        return cls(closed, error)


@dataclass(frozen=True)
class PaperStudy:
    cap: float
    trials: int
    true_return: float
    table1: Gaps
    learned: Gaps  # Table 1's best cell, the learned Ξ and Theorem 3
    figure1: list[Frontiers]
    figure2: Frontiers
    figure3: dict[int, pd.DataFrame]  # by window: each trial's actual return, by model


def paper_study(experiment: Experiment) -> PaperStudy:
    cap, simulation = experiment.feasible_problem().cap, Simulation.of(experiment)
    logger.info("Computing Table 1 on %s trials a row.", f"{simulation.trials:,}")
    table = table1(simulation)
    logger.info("Learning Ξ for each window.")
    learned = Gaps.of(
        {window: _learned_row(experiment, simulation, table, window) for window in WINDOWS}
    )
    logger.info("Computing the frontiers.")
    caps = simulation.caps(POINTS)
    return PaperStudy(
        cap,
        simulation.trials,
        simulation.true_return(cap),
        table,
        learned,
        [frontiers(simulation, {}, window, caps) for window in (1, 24)],
        frontiers(simulation, informed_xis(simulation.mu), 24, caps),
        {window: _actual_returns(simulation, window) for window in (3, 24)},
    )


def table1(simulation: Simulation) -> Gaps:
    """The gap closed by Ξ = κ²I, with a column for each κ×N and one for ∞."""
    scores = {}
    for window in WINDOWS:
        board = _scoreboard(simulation, window)
        portfolios = {str(each): _identity(board, each, window) for each in KAPPA_TIMES_N}
        scores[window] = board.table(portfolios | {"inf": _identity(board, math.inf, window)})
    return Gaps.of(scores)


def _scoreboard(simulation: Simulation, window: int) -> Scoreboard:
    board = Scoreboard(
        simulation.problem, simulation.mu, simulation.estimates(window), simulation.assets
    )
    if math.isnan(board.gap):
        raise InputError(
            f"Markowitz loses nothing at N = {window}, so there is no gap to close. The cap or "
            "the bounds leave it no choice, or one asset is plainly the best: loosen them, or "
            "give other assets."
        )
    return board


def _identity(board: Scoreboard, kappa_times_n: float, window: int) -> Tensor:
    if kappa_times_n < math.inf:
        return board.weights((kappa_times_n / window) ** 2)
    # The estimates drop out, which leaves equal weight, or the nearest portfolio that is allowed.
    nearest = board.problem.weights(torch.zeros_like(board.mu), 1.0)
    return nearest.expand_as(board.estimates)


def _learned_row(
    experiment: Experiment, simulation: Simulation, table: Gaps, window: int
) -> pd.DataFrame:
    """The learned ξ sees none of the table's trials. Theorem 3's is built for them."""
    policy = replace(
        experiment.policy, estimators=replace(experiment.policy.estimators, window=window)
    )
    board, trainer = (
        _scoreboard(simulation, window),
        SimulatedTrainer(replace(experiment, policy=policy)),
    )
    best = float(str(table.closed.loc[window].idxmax()))
    portfolios = {
        "best_identity": _identity(board, best, window),
        "learned": board.weights(trainer.xi(trainer.descent.finish())),
        "theorem3": board.theorem3,
    }
    return board.table(portfolios)


def informed_xis(mu: np.ndarray) -> dict[str, np.ndarray]:
    """Figure 2's ξ: 0.001 for the truly best asset, or the best four, and 1 for the others."""
    rank = np.argsort(np.argsort(-mu))
    counts = {"best_asset": 1, "best_four": 4}
    return {name: np.where(rank < count, 0.001, 1.0) for name, count in counts.items()}


def _actual_returns(simulation: Simulation, window: int) -> pd.DataFrame:
    board = _scoreboard(simulation, window)
    robust = _identity(board, HISTOGRAM_KAPPA_TIMES_N, window)
    return pd.DataFrame({MARKOWITZ: board.markowitz @ board.mu, "robust": robust @ board.mu})
