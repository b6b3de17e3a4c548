"""A finished training run."""

from dataclasses import dataclass

import pandas as pd

from diffxi.learned import LearnedXi
from diffxi.learning.task import Task
from diffxi.learning.trainer import Findings


@dataclass(frozen=True)
class Run:
    task: Task
    learned: LearnedXi
    findings: Findings
    checkpoints: pd.DataFrame  # as checkpoints.csv, indexed by step
    theorem3_xi: pd.Series | None
    notes: list[str]  # what was read, left out and checked
