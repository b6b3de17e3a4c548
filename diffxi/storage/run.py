"""A finished training run, and the checkpoints on the way to it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import torch

from diffxi.data.panel import Panel
from diffxi.evaluation.holdout import HoldOut
from diffxi.paper.scoreboard import Standings
from diffxi.storage.learned import LearnedXi
from diffxi.storage.records import Record
from diffxi.training.descent import AdamState
from diffxi.training.objectives import Objective
from diffxi.training.stopping import Stopping

MOVING = ("parameters", "mean", "square")


@dataclass(frozen=True)
class OnViews:
    """What a run on views found, per period."""

    worth: pd.DataFrame  # by rule: the expected return on the views, and on fresh trials
    assets: pd.DataFrame
    centre: float  # of the prior on the true means
    spread: float


@dataclass(frozen=True)
class Run:
    learned: LearnedXi
    panel: Panel
    objective: Objective
    kappa: float  # of the tuned κI
    standings: Standings | None  # beside Theorem 3; None where that does not apply
    warnings: list[str]
    held_out: HoldOut | None = None  # None on simulated trials
    kappa_curve: pd.Series | None = None  # historical: the in-sample score of each κ
    stopping: Stopping | None = None  # of a user's model
    views: OnViews | None = None
    checkpoints: pd.DataFrame = field(default_factory=pd.DataFrame)  # as checkpoints.csv
    notes: list[str] = field(default_factory=list)  # what was read, left out and checked
    settings: Mapping[str, Any] = field(default_factory=dict)  # resolved, as a config holds them

    @property
    def is_historical(self) -> bool:
        return self.held_out is not None


@dataclass(frozen=True)
class Checkpoint:
    state: AdamState
    rows: list[dict[str, Any]]  # the scores of this checkpoint and of all before it

    def record(self) -> Record:
        """What a checkpoint's file holds beside an export."""
        moving = {name: getattr(self.state, name).cpu().numpy() for name in MOVING}
        scores = pd.DataFrame(self.rows)
        return moving | {"score_names": list(scores), "scores": scores.to_numpy(float)}

    @classmethod
    def of(cls, record: Record) -> "Checkpoint":
        rows = [dict(zip(record["score_names"], row, strict=True)) for row in record["scores"]]
        state = AdamState(record["step"], *(torch.tensor(record[name]) for name in MOVING))
        return cls(state, rows)
