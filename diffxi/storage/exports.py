"""Opening exports, checkpoints, run folders and backtests."""

import logging
import os
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from torch import nn

from diffxi.errors import InputError, StorageError
from diffxi.evaluation.backtest import Backtest
from diffxi.mandate.mandate import Mandate
from diffxi.problem import Constraints
from diffxi.storage import files, records, sweeps, tables, walks
from diffxi.storage.earlier_walks import earlier_walk
from diffxi.storage.formats import sidecar
from diffxi.storage.learned import UNSTORED, LearnedXi
from diffxi.storage.origin import Origin

logger = logging.getLogger(__name__)


def checkpoint_path(folder: Path, step: int) -> Path:
    return folder / "checkpoints" / f"step_{step:07d}.safetensors"


def checkpoint_paths(folder: Path) -> list[Path]:
    """A folder's checkpoints, oldest first."""
    return sorted(folder.glob("checkpoints/step_*.safetensors"))


def load(
    path: str | os.PathLike[str],
    *,
    constraints: Constraints | None = None,
    model: nn.Module | None = None,
    covariance: Any = None,
) -> Any:
    """Open an export, a checkpoint, a run's folder, a backtest's or a sweep's.

    No file holds code, and loading runs none. So give again what training had from Python.

    Args:
        path: The file or the folder.
        constraints: The function of the cvxpy weights.
        model: A module made as for training. A copy of it gets the stored parameters.
        covariance: The estimator of Σ.

    Returns:
        A `LearnedXi`, in per-period fractions whatever the file's units, a `Backtest` or a `Sweep`.
    """
    path = Path(path).expanduser()
    if covariance is not None and (isinstance(covariance, type) or not hasattr(covariance, "fit")):
        raise InputError("covariance must be training's own estimator, as an object such as OAS().")
    open_backtest = partial(_load_backtest, constraints=constraints, covariance=covariance)
    if path.name == walks.RECORD or _command_of(path) == "backtest":
        return open_backtest(files.in_folder(path, walks.RECORD))
    if path.suffix == ".safetensors" and (path.parent.parent / sweeps.RECORD).exists():
        return open_backtest(path)
    if _command_of(path) == "sweep":
        if not (path / sweeps.RECORD).exists():
            raise StorageError(f"The sweep in {path} has not finished. Finish it with --resume.")
        record, path_of = records.read(path / sweeps.RECORD), partial(checkpoint_path, path)
        return sweeps.sweep_from(record, lambda row: open_backtest(path_of(row)))
    if path.is_dir():
        path = _result_of(path)
    learned = _load_csv(path) if path.suffix.lower() == ".csv" else _load_record(path)
    if path.name in ("xi.json", "xi.csv") and (path.parent / "run.json").exists():
        learned = replace(learned, folder=path.parent.absolute())
    learned = learned.with_objects(constraints, model, covariance)
    if learned.lacks_constraints:
        logger.warning("%s", UNSTORED)
    return learned


def opened(source: object) -> LearnedXi:
    """A `LearnedXi`, from one or from its path."""
    if isinstance(source, LearnedXi):
        return source
    if not isinstance(source, str | os.PathLike):
        raise InputError("Give a LearnedXi, or the path of an export or of a run folder.")
    if not isinstance(learned := load(source), LearnedXi):
        kind = "backtest" if isinstance(learned, Backtest) else "sweep"
        raise StorageError(f"{source} is a {kind}, which holds no one Ξ. Use diffxi train.")
    return learned


def _command_of(folder: Path) -> str | None:
    """The command that wrote a folder, unless it holds an export, which opens without that."""
    manifest = folder / "run.json"
    if (folder / "xi.json").exists() or not manifest.is_file():
        return None
    return records.read(manifest)["command"]


def _load_backtest(path: Path, constraints: Constraints | None, covariance: Any) -> Backtest:
    if path.name == walks.RECORD and not path.exists():
        return earlier_walk(path.parent)
    record = records.read(path)
    with records.reading(path):
        return walks.walk_from(record, constraints, covariance)


def _result_of(folder: Path) -> Path:
    if (folder / "xi.json").exists():
        return folder / "xi.json"
    newest = checkpoint_paths(folder)[-1:]
    if newest:
        raise StorageError(
            f"The run in {folder} has not finished. Finish it with --resume, or name a "
            f"checkpoint such as {newest[0]}."
        )
    raise StorageError(f"{folder} holds no xi.json. Name the folder that training wrote.")


def _load_record(path: Path) -> LearnedXi:
    record = records.read(path)
    if "xi" not in record:
        raise StorageError(f"{path} holds no Ξ. Name an export, or a run of diffxi train.")
    with records.reading(path):
        return LearnedXi.from_record(record)


def _load_csv(path: Path) -> LearnedXi:
    xi = tables.read_xi(path)
    beside = [each for each in (sidecar(path), path.with_suffix(".json")) if each.exists()]
    if not beside:
        logger.warning(
            "%s has no JSON record beside it, so its Σ, cap, bounds, constraints and training "
            "dates are unknown.",
            path,
        )
        return LearnedXi(xi, None, None, Mandate.of(list(xi.index)), Origin())
    learned = _load_record(beside[0])
    same_assets = sorted(xi.index) == sorted(learned.assets)
    if not same_assets or not np.allclose(xi[learned.assets], learned.xi, rtol=1e-12, atol=0):
        raise StorageError(
            f"{path} was edited or cut short: it differs from {beside[0]}. Load that file, or "
            "move the CSV elsewhere to use its ξ alone."
        )
    return learned
