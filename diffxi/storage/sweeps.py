"""A finished sweep: a record of its grid, beside a checkpoint that holds each of its backtests."""

from collections.abc import Callable
from typing import Any

from diffxi.evaluation.backtest import Backtest
from diffxi.evaluation.sweep import Sweep
from diffxi.setting import Frozen
from diffxi.storage.records import Record

RECORD = "sweep.json"


class StoredSweep(Frozen):
    combinations: list[dict[str, Any]]
    failures: dict[int, str]
    verdict: str


def sweep_record(result: Sweep) -> Record:
    failures = {str(row): why for row, why in result.failures.items()}
    return {"combinations": result.combinations, "failures": failures, "verdict": result.verdict}


def sweep_from(record: Record, run_of: Callable[[int], Backtest]) -> Sweep:
    """The inverse of `sweep_record`, given the backtest of each row."""
    stored = StoredSweep(**{name: record[name] for name in StoredSweep.model_fields})
    rows = range(len(stored.combinations))
    runs = [None if row in stored.failures else run_of(row) for row in rows]
    result = Sweep(stored.combinations, runs, stored.failures)
    vars(result)["verdict"] = stored.verdict
    return result
