"""Output files outside a run's folder, which replace only what diffxi itself wrote there.

A table that diffxi wrote may look just like a user's own, so each folder keeps a list of digests.
"""

import hashlib
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from diffxi.errors import StorageError
from diffxi.storage import files

LEDGER = ".diffxi-written"


@dataclass(frozen=True)
class Outputs:
    """The files that one command may write.

    Attributes:
        kind: What they are, such as "trades". None replaces a file of another kind.
        inputs: The files and the folders that the command reads.
        is_own: Whether a file is of this kind, where its content can show that.
    """

    kind: str
    overwrite: bool
    inputs: Sequence[Path] = ()
    is_own: Callable[[Path], bool] | None = None

    def require_free(self, paths: Iterable[Path]) -> None:
        for path in filter(os.path.lexists, paths):
            if files.is_among(path, self.inputs):
                raise StorageError(f"{path} is one of the files being read. Write to another name.")
            if not (self.is_own or self._is_listed)(path):
                raise StorageError(
                    f"{path} exists, and is not what diffxi wrote there as {self.kind}, so it is "
                    "never replaced. Write to another name, or move that file."
                )
            if not self.overwrite:
                raise StorageError(f"{path} exists. Choose another name, or pass --overwrite.")

    def write(self, contents: Mapping[Path, bytes | str | pd.DataFrame]) -> None:
        """Write all of the files, or none if any is in the way. A table keeps its index."""
        self.require_free(contents)
        for path, content in contents.items():
            if isinstance(content, pd.DataFrame):
                content = files.table_bytes(content, path.suffix)
            content = content.encode() if isinstance(content, str) else content
            if not self.is_own:  # first, so that no stop can leave a file that is not listed
                self._list(path, hashlib.sha256(content).hexdigest())
            files.write_atomically(path, content)

    def _entry(self, path: Path, digest: str) -> bytes:
        return f"{digest} {self.kind}: {path.name!a}\n".encode()

    def _list(self, path: Path, digest: str) -> None:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.with_name(LEDGER).open("ab") as ledger:
                ledger.write(self._entry(path, digest))
        except OSError as error:
            raise files.write_failure(path, error) from None

    def _is_listed(self, path: Path) -> bool:
        if not (path.is_file() and (ledger := path.with_name(LEDGER)).is_file()):
            return False
        try:
            with path.open("rb") as file:
                digest = hashlib.file_digest(file, "sha256").hexdigest()
            return self._entry(path, digest) in ledger.read_bytes()
        except OSError as error:
            raise files.write_failure(path, error) from None
