"""An output folder that one process writes, and that is resumed or replaced only when asked."""

import contextlib
import hashlib
import logging
import shutil
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import filelock

from diffxi.errors import InputError, StorageError
from diffxi.evaluation.plan import RESERVED
from diffxi.storage import files, records, sweeps, walks
from diffxi.storage.exports import checkpoint_path, checkpoint_paths, load
from diffxi.storage.learned import LearnedXi
from diffxi.storage.names import CONFIG_NAME, MANIFEST, REPORT, SUCCESSOR

logger = logging.getLogger(__name__)
T = TypeVar("T")

_LOCK = ".lock"
# What each command writes, beside a backtest's weights. Nothing else in a folder is ever touched.
OUTPUTS = {
    "train": ("xi.csv", "xi.json", "checkpoints.csv"),
    "backtest": ("returns.csv", "summary.csv", "refits.csv", "xi.csv"),
    "sweep": ("table.csv", "returns.csv", sweeps.RECORD, walks.RECORD),
}
_SHARED = (MANIFEST, CONFIG_NAME, REPORT, "checkpoints/step_*.safetensors")


@dataclass(frozen=True)
class RunIdentity:
    """What makes two runs the same. Data is known by its content, so a moved file still resumes."""

    command: str
    data_hash: str
    settings: dict[str, str]  # each one's `repr`
    strategies: Sequence[str] = ()  # of a backtest
    tables: Sequence[str] = ()  # the files that it writes beyond those of `OUTPUTS`

    def manifest(self) -> records.Record:
        stored = "command", "data_hash", "settings"
        lists = {"strategies": [*self.strategies], "tables": [*self.tables]}
        return {name: getattr(self, name) for name in stored} | lists

    def differences(self, stored: dict[str, Any]) -> list[str]:
        if stored["command"] != self.command:
            return [f"it was written by diffxi {stored['command']}"]
        now, then = self.settings, stored["settings"]
        found = [
            f"--{key.replace('_', '-')} was {then.get(key, 'unset')} "
            f"and is now {now.get(key, 'unset')}"
            for key in sorted(then.keys() | now.keys())
            if then.get(key) != now.get(key)
        ]
        if not found and stored["strategies"] != [*self.strategies]:
            found = ["it had other strategies"]
        same_data = stored["data_hash"] == self.data_hash
        return found if same_data else [*found, "its data differ from these"]


@dataclass(frozen=True)
class RunFolder:
    """A run that replaces another is built in a folder within it, and moved up once it is whole."""

    path: Path
    run: RunIdentity
    config: str  # the text of config.toml
    inputs: Sequence[Path] = ()  # which must never be replaced
    resume: bool = False
    overwrite: bool = False

    @cached_property
    def working(self) -> Path:
        """Where the run's files are written."""
        successor = self.path / SUCCESSOR
        if self.resume:
            is_replacing = (successor / MANIFEST).exists() or self._is_of_earlier_release
        else:
            is_replacing = self.overwrite and (self.path / MANIFEST).exists()
        return successor if is_replacing else self.path

    @property
    def _is_of_earlier_release(self) -> bool:
        """Whether the folder holds a run of this command in an earlier format."""
        manifest = records.read(self.path / MANIFEST) if (self.path / MANIFEST).exists() else {}
        is_same_command = manifest.get("command") == self.run.command
        return is_same_command and manifest["format_version"] < records.FORMAT_VERSION

    def earlier_result(self) -> Any:
        """The result of a run being resumed, if an earlier release finished it."""
        if self.resume and self._is_of_earlier_release and not (self.working / MANIFEST).exists():
            with contextlib.suppress(StorageError):
                result = load(self.path)
                logger.warning(
                    "An earlier release finished the run in %s, so it is left as it is, whatever "
                    "the settings and the data are now. To run it again, choose another --out.",
                    self.path,
                )
                return result
        return None

    def is_finished(self) -> bool:
        """Whether a run being resumed has nothing left to do. This writes nothing."""
        if not (self.resume and (self.path / MANIFEST).exists()) or self.working != self.path:
            return False
        self._require_same_run()
        outputs = _outputs(manifest := records.read(self.path / MANIFEST), self.run.strategies)
        is_whole = all((self.path / name).exists() for name in (*outputs, REPORT))
        if not (is_whole and "table_digests" in manifest):
            return False
        try:
            for path in checkpoint_paths(self.path)[-1:]:
                records.read(path)
            if self.run.command == "train":
                load(self.path / "xi.csv")  # which checks it against xi.json
        except StorageError:
            return False
        return True

    def whole_export(self) -> LearnedXi | None:
        """What a run being resumed has already exported, which is never replaced."""
        if self.resume and (self.working / MANIFEST).exists():
            with contextlib.suppress(StorageError):
                return load(self.working / "xi.json")
        return None

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Hold the folder while `working` is filled."""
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
            raise files.write_failure(self.path, error) from None
        try:
            self._begin()
            with self._succeeding() if self.working != self.path else contextlib.nullcontext():
                yield
                self._record_tables()
        finally:
            lock.release()

    def save_checkpoint(self, step: int, record: records.Record) -> None:
        content = records.encode(record | {"run": self.run.manifest()}, ".safetensors")
        files.write_atomically(checkpoint_path(self.working, step), content)

    def read_checkpoint(self, path: Path, parse: Callable[[records.Record], T]) -> T | None:
        """A checkpoint of this run, or None, with a warning, if it is damaged or another's."""
        try:
            record = records.read(path)
        except records.NewerFormatError:
            raise
        except StorageError:
            logger.warning("%s is damaged, so the run goes on from the checkpoint before.", path)
            return None
        is_current = record["format_version"] == records.FORMAT_VERSION and "run" in record
        if not is_current or self.run.differences(record["run"]):
            logger.warning("%s is another run's, so it is passed over.", path)
            return None
        return parse(record)

    def _files_of(self, manifest: records.Record) -> set[Path]:
        patterns = (*_SHARED, *_outputs(manifest, RESERVED))
        return {path for pattern in patterns for path in self.path.glob(pattern)}

    def _earlier_files(self) -> set[Path]:
        """The files of the runs that manifests speak for. Without one, nothing here is ours."""
        # A successor that was stopped while it moved up has some of its files here already.
        paths = filter(Path.exists, (self.path / MANIFEST, self.path / SUCCESSOR / MANIFEST))
        return set().union(*(self._files_of(records.read(path)) for path in paths))

    def _begin(self) -> None:
        earlier, working = self._earlier_files(), self.working
        if foreign := sorted(self._files_of(self.run.manifest()) - earlier):
            raise StorageError(
                f"{foreign[0]} is in the way, and is not part of a run that diffxi can replace. "
                "Choose another --out, or move that file."
            )
        if earlier and not (self.resume or self.overwrite):
            raise StorageError(
                f"{self.path} already holds a run. Choose another --out, continue it with "
                "--resume, or replace it with --overwrite."
            )
        if working != self.path:
            self._require_replaceable(earlier)
        if self.resume and (working / MANIFEST).exists():
            self._require_same_run()
        elif working != self.path:
            shutil.rmtree(working, ignore_errors=True)
            if self.resume:
                logger.warning(
                    "An earlier release began this run, so it starts again from its config, with "
                    "this release's learner."
                )
        elif self.resume:
            logger.warning("%s holds no run to resume, so this one starts afresh.", self.path)
        for folder in ("", "checkpoints/", "weights/"):
            for leftover in working.glob(f"{folder}.*{files.PARTIAL_SUFFIX}"):
                _remove(leftover)
        if (working / MANIFEST).exists() and (working / CONFIG_NAME).exists():
            return
        # The manifest comes first: whatever else is found beside it is then known to be ours.
        manifest = self.run.manifest() | {"config_digest": _digest(self.config)}
        files.write_atomically(working / MANIFEST, records.encode(manifest, ".json"))
        files.write_atomically(working / CONFIG_NAME, self.config)

    def _record_tables(self) -> None:
        """Their digests tell them from a user's tables that are later saved under their names."""
        manifest = records.read(self.working / MANIFEST)
        tables = (name for name in _outputs(manifest, ()) if name.endswith(".csv"))
        manifest |= {"table_digests": {name: files.digest(self.working / name) for name in tables}}
        files.write_atomically(self.working / MANIFEST, records.encode(manifest, ".json"))

    def _require_replaceable(self, earlier: set[Path]) -> None:
        if needed := [path for path in sorted(earlier) if files.is_among(path, self.inputs)]:
            raise StorageError(f"{needed[0]} is an input of this run. Choose another --out.")
        if edited := next(self._edited(earlier), None):
            raise StorageError(
                f"{edited} was edited since diffxi wrote it, so it is never replaced. Choose "
                "another --out, or move that file."
            )

    def _edited(self, earlier: set[Path]) -> Iterator[Path]:
        manifest, config = records.read(self.path / MANIFEST), self.path / CONFIG_NAME
        if (written := manifest.get("config_digest")) and config.exists():
            found = _digest(config.read_bytes().decode(errors="replace"))
            if found not in (written, _digest(self.config)):
                yield config
        # A successor that was stopped while it moved up has some of its tables here already.
        paths = filter(Path.exists, (self.path / MANIFEST, self.path / SUCCESSOR / MANIFEST))
        digests = [records.read(path).get("table_digests", {}) for path in paths]
        for name in digests[0]:
            path = self.path / name
            if path in earlier and files.digest(path) not in (each.get(name) for each in digests):
                yield path

    @contextlib.contextmanager
    def _succeeding(self) -> Iterator[None]:
        """Put the successor in the earlier run's place once it is whole. If stopped, it resumes."""
        try:
            yield
        except InputError:  # which resuming would only meet again
            shutil.rmtree(self.working, ignore_errors=True)
            raise
        new = [path for path in sorted(self.working.rglob("*")) if path.is_file()]
        targets = {path: self.path / path.relative_to(self.working) for path in new}
        for path in self._earlier_files() - set(targets.values()):
            _remove(path)
        for path in sorted(new, key=lambda path: (path.name == MANIFEST, path.name == CONFIG_NAME)):
            files.move(path, targets[path])
        shutil.rmtree(self.working, ignore_errors=True)

    def _require_same_run(self) -> None:
        if differences := self.run.differences(records.read(self.working / MANIFEST)):
            raise InputError(
                f"Cannot resume {self.path}: {'; '.join(differences)}. Give the same data and "
                "settings, or start a new run with another --out."
            )


def _outputs(manifest: records.Record, strategies: Sequence[str]) -> list[str]:
    """The results of a run. A format 1 backtest wrote no ξ, and did not list its strategies."""
    names = [*OUTPUTS[manifest["command"]], *(Path(k).name for k in manifest.get("tables", ()))]
    if manifest["command"] != "backtest":
        return names
    if "strategies" not in manifest:
        names.remove("xi.csv")
    return names + [
        f"weights/{Path(name).name}.csv" for name in manifest.get("strategies", strategies)
    ]


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()


def _remove(path: Path) -> None:
    try:
        path.unlink(missing_ok=True)
    except OSError as error:
        raise files.write_failure(path, error) from None
