"""An output folder that one process writes, and that is resumed or replaced only when asked."""

import contextlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import filelock

from diffxi import records, storage
from diffxi.errors import InputError, StorageError
from diffxi.learned.files import checkpoint_path, checkpoint_paths, load
from diffxi.learning import config
from diffxi.learning.settings import BacktestSettings, flag
from diffxi.learning.task import Task
from diffxi.studies.backtest.strategies import FIXED, STRATEGIES

logger = logging.getLogger(__name__)
T = TypeVar("T")

MANIFEST = "run.json"
REPORT = "report.html"  # written last, so it marks a finished run
_LOCK = ".lock"
# What each command writes. Nothing else in a folder is ever touched.
OUTPUTS = {
    "train": ("xi.csv", "xi.json", "checkpoints.csv"),
    "backtest": (
        "returns.csv",
        "summary.csv",
        "refits.csv",
        *(f"weights/{name}.csv" for name in STRATEGIES),
    ),
}
_SHARED = (MANIFEST, config.CONFIG_NAME, REPORT, "checkpoints/step_*.safetensors")


class RunFolder:
    def __init__(self, task: Task, command: str, data_hash: str) -> None:
        self.settings, self.command = task.settings, command
        self.path = Path(str(task.settings.out)).expanduser()
        stored = config.storable(task.settings)
        if task.mandate.custom:
            stored["constraints"] = task.mandate.fingerprint()
        self._manifest = {
            "command": command,
            "data_hash": data_hash,
            # Data is known by its content, so a moved file still resumes.
            "settings": {key: repr(stored[key]) for key in stored if key not in config.SOURCES},
        }

    def is_finished(self) -> bool:
        """Whether a run being resumed has nothing left to do. This writes nothing."""
        if not (self.settings.resume and (self.path / MANIFEST).exists()):
            return False
        self._require_same_run()
        if not all((self.path / name).exists() for name in (*OUTPUTS[self.command], REPORT)):
            return False
        try:
            for path in checkpoint_paths(self.path)[-1:]:
                records.read(path)
            if self.command == "train":
                load(self.path / "xi.csv")  # which checks it against xi.json
        except StorageError:
            return False
        return True

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the folder, and make it ready to be filled."""
        if self.path.exists() and not self.path.is_dir():
            raise StorageError(f"{self.path} is a file. Give --out a folder.")
        lock = filelock.FileLock(self.path / _LOCK, blocking=False)
        try:
            self.path.mkdir(parents=True, exist_ok=True)
            lock.acquire()
        except filelock.Timeout:
            raise StorageError(
                f"Another process is writing {self.path}. Wait for it, or choose another --out."
            ) from None
        except OSError as error:
            raise storage.write_failure(self.path, error) from None
        try:
            self._begin()
            yield
        finally:
            lock.release()

    def save_checkpoint(self, step: int, record: records.Record) -> None:
        content = records.encode(record | {"run": self._manifest}, ".safetensors")
        storage.write_atomically(checkpoint_path(self.path, step), content)

    def read_checkpoint(self, path: Path, parse: Callable[[records.Record], T]) -> T | None:
        """A checkpoint of this run, or None, with a notice, if it is damaged or another's."""
        try:
            record = records.read(path)
        except records.NewerFormatError:
            raise
        except StorageError:
            logger.warning("%s is damaged, so the run goes on from the checkpoint before.", path)
            return None
        if record.get("run") != self._manifest:
            logger.warning("%s is another run's, so it is passed over.", path)
            return None
        return parse(record)

    def _files_of(self, command: str) -> set[Path]:
        optional = [f"weights/{FIXED}.csv"] * (command == "backtest")
        patterns = (*_SHARED, *OUTPUTS[command], *optional)
        return {path for pattern in patterns for path in self.path.glob(pattern)}

    def _earlier_files(self) -> set[Path]:
        """Those of the run that the manifest speaks for. Without one, nothing here is ours."""
        if not (self.path / MANIFEST).exists():
            return set()
        return self._files_of(records.read(self.path / MANIFEST)["command"])

    def _begin(self) -> None:
        earlier = self._earlier_files()
        if foreign := sorted(self._files_of(self.command) - earlier):
            raise StorageError(
                f"{foreign[0]} is in the way, and is not part of a run that diffxi can replace. "
                "Choose another --out, or move that file."
            )
        if earlier and self.settings.resume:
            self._require_same_run()
        elif earlier and self.settings.overwrite:
            self._clear(earlier)
        elif earlier:
            raise StorageError(
                f"{self.path} already holds a run. Choose another --out, continue it with "
                "--resume, or replace it with --overwrite."
            )
        elif self.settings.resume:
            logger.warning("%s holds no run to resume, so this one starts afresh.", self.path)
        for folder in ("", "checkpoints/", "weights/"):
            for leftover in self.path.glob(f"{folder}.*{storage.PARTIAL_SUFFIX}"):
                _remove(leftover)
        # The manifest comes first: whatever else is found beside it is then known to be ours.
        storage.write_atomically(self.path / MANIFEST, records.encode(self._manifest, ".json"))
        storage.write_atomically(self.path / config.CONFIG_NAME, config.as_toml(self.settings))

    def _clear(self, files: set[Path]) -> None:
        sources = (getattr(self.settings, name, None) for name in config.SOURCES)
        inputs = {Path(each).expanduser().resolve() for each in sources if isinstance(each, str)}
        if needed := inputs & {path.resolve() for path in (self.path, *files)}:
            raise StorageError(f"{min(needed)} is an input of this run. Choose another --out.")
        # The report goes first and the manifest last, so that a half-cleared run still resumes.
        for path in sorted(files, key=lambda path: (path.name == MANIFEST, path.name != REPORT)):
            _remove(path)

    def _require_same_run(self) -> None:
        stored, ours = records.read(self.path / MANIFEST), self._manifest
        if differences := _differences(stored, ours):
            raise InputError(
                f"Cannot resume {self.path}: {'; '.join(differences)}. Give the same data and "
                "settings, or start a new run with another --out."
            )


def _differences(stored: dict[str, Any], ours: dict[str, Any]) -> list[str]:
    if stored["command"] != ours["command"]:
        return [f"it was written by diffxi {stored['command']}"]
    # A setting that is newer than the stored run was at its default then.
    defaults = {key: field.default for key, field in BacktestSettings.model_fields.items()}
    now = ours["settings"]
    then = {key: repr(defaults[key]) for key in now if defaults.get(key) is not None}
    then |= stored["settings"]
    found = [
        f"{flag(key)} was {then.get(key, 'unset')} and is now {now.get(key, 'unset')}"
        for key in sorted(then.keys() | now.keys())
        if then.get(key) != now.get(key)
    ]
    return found + ["its data differ from these"] * (stored["data_hash"] != ours["data_hash"])


def _remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise storage.write_failure(path, error) from None
