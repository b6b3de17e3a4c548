"""Compiled units, from the cache or else from the compiler.

Each unit is compiled in a process of its own: numba compiles on one core at a time, and for one
width of Lanes. A process that finds the cache full never imports numba.
"""

import contextlib
import hashlib
import logging
import os
import subprocess
import sys
import threading
from collections.abc import Iterator, Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import filelock
import platformdirs

from diffxi import constants, progress
from diffxi.errors import SolverError
from diffxi.solvers.compiler.simd import host_processor

logger = logging.getLogger(__name__)

SIMD, WARP = "simd", "warp"
FORWARD, BACKWARD, SIMPLEX = "forward", "backward", "simplex.batch"
UNITS = {
    FORWARD: "the general method",
    BACKWARD: "its backward pass",
    SIMPLEX: "the paper's kernels",
}
_SOLVERS = Path(__file__).parent.parent
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_lock = threading.RLock()
_built: dict[str, bytes] = {}


def folders() -> list[Path]:
    """Where the cache may be. It is written to the first that allows it."""
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        return [Path(chosen, "diffxi")]
    return [_SOLVERS / "compiler/__pycache__", platformdirs.user_cache_path("diffxi") / "kernels"]


@cache
def fingerprint(target: str) -> str:
    """Of all that compiled code depends on."""
    sources = [*_SOLVERS.glob("kernels/**/*.py"), *_SOLVERS.glob("compiler/*.py")]
    sources += [_SOLVERS / "tuning.py", Path(constants.__file__)]
    tools = version("numba"), version("llvmlite"), host_processor() if target == SIMD else None
    contents = b"".join(path.read_bytes() for path in sorted(sources))
    return hashlib.sha256(contents + repr(tools).encode()).hexdigest()[:16]


def recalled(name: str) -> bytes | None:
    """What `keep` stored, unless it is missing or damaged."""
    # What was stored last is in a folder that can be written.
    for folder in sorted(folders(), key=lambda folder: not os.access(folder, os.W_OK)):
        with contextlib.suppress(OSError):
            stored = (folder / name).read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if stored[:_CHECKSUM_BYTES] == hashlib.sha256(content).digest():
                return content
    return None


def keep(name: str, content: bytes) -> None:
    """A cache that cannot be written only costs time. Its checksum exposes a partial file."""
    for folder in folders():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (folder / name).write_bytes(hashlib.sha256(content).digest() + content)
            return
        except OSError as error:
            reason = error.strerror
    _warn_of_no_cache(reason)


@cache
def _warn_of_no_cache(reason: str) -> None:
    logger.warning(
        "No cache folder is writable (%s), so the next run will compile again. Free some space, "
        "or set NUMBA_CACHE_DIR to keep the result.",
        reason,
    )


def file_name(target: str, unit: str) -> str:
    return f"{unit}-{target}-{fingerprint(target)}"


def built(target: str, unit: str, beside: Sequence[str] = ()) -> bytes:
    """A unit's object code, or for a warp its IR. If it must be compiled, so are those `beside`."""
    with _lock:
        if _missing(target, [unit]):
            with _one_process_at_a_time(target):
                if units := _missing(target, [unit, *beside]):
                    _compile(target, units)
        return _built[file_name(target, unit)]


def _missing(target: str, units: Sequence[str]) -> list[str]:
    names = {unit: file_name(target, unit) for unit in units}
    for name in names.values():
        if name not in _built and (content := recalled(name)):
            _built[name] = content
    return [unit for unit, name in names.items() if name not in _built]


@contextlib.contextmanager
def _one_process_at_a_time(target: str) -> Iterator[None]:
    """The ranks or workers of one job wait for the first, and then find its result."""
    with contextlib.ExitStack() as held:
        held.enter_context(progress.aside("Compiling the solver"))
        with contextlib.suppress(OSError, NotImplementedError):
            held.enter_context(filelock.FileLock(folders()[0] / f"{target}.lock"))
        yield


def _compile(target: str, units: Sequence[str]) -> None:
    processor = "this processor" if target == SIMD else "CUDA"
    logger.warning("Compiling for %s: %s.", processor, ", ".join(UNITS[unit] for unit in units))
    with contextlib.ExitStack() as held:
        running = {unit: held.enter_context(_compiler(target, unit)) for unit in units}
        for unit, process in running.items():
            content, errors = process.communicate()
            if process.returncode:
                raise SolverError(
                    f"Compiling {UNITS[unit]} failed, with the status {process.returncode}. The "
                    f"backend 'torch' needs no compiler.\n{errors.decode(errors='replace')[-2000:]}"
                )
            _built[file_name(target, unit)] = content
            keep(file_name(target, unit), content)


@contextlib.contextmanager
def _compiler(target: str, unit: str) -> Iterator[subprocess.Popen]:
    command = [sys.executable, "-P", "-m", "diffxi.solvers.compiler", target, unit]
    pipes: dict[str, Any] = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=child_environment(), **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def child_environment() -> dict[str, str]:
    """For a Python that imports what this one does, whatever numba is set to do for others."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    kept |= {name: os.environ[name] for name in ("NUMBA_CACHE_DIR",) if name in os.environ}
    return kept | {"PYTHONPATH": os.pathsep.join(map(str, [_SOLVERS.parent.parent, *sys.path]))}
