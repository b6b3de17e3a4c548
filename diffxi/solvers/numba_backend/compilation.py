"""How kernels are compiled and cached."""

import hashlib
import logging
import threading
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core import event

from diffxi.problem import optimality, solution, statement
from diffxi.solvers import tuning
from diffxi.solvers.numba_backend import lanes

logger = logging.getLogger(__name__)

# Kernels allocate nothing, so they need no reference counting, and they never raise.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "_nrt": False}

kernel: Any = numba.njit(no_cpython_wrapper=True, **_OPTIONS)  # type: ignore[call-overload]


@cache
def _source_digest(folder: Path) -> str:
    """Of a folder's kernels, and of the modules that are compiled into them."""
    shared = (lanes, optimality, solution, statement, tuning)
    sources = [*sorted(folder.glob("*.py")), *(Path(str(module.__file__)) for module in shared)]
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:12]


class _Announcer(event.Listener):
    """Tells the user once that the wait is a compilation, which a cache hit never is."""

    def __init__(self) -> None:
        self.cached = True
        self._unsaid = threading.Lock()

    def on_start(self, compilation: Any) -> None:
        ours = compilation.data["dispatcher"].py_func.__module__.startswith(__package__)
        if ours and self._unsaid.acquire(blocking=False):
            logger.warning(
                "Compiling diffxi's solver, which takes up to a minute. %s",
                "This happens once."
                if self.cached
                else "No cache folder is writable; set NUMBA_CACHE_DIR to keep the result.",
            )

    def on_end(self, compilation: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def entry_point(function: Callable[..., Any]) -> Any:
    """A kernel that Python calls. It releases the GIL, and is cached on disk where it can be."""
    # numba's cache watches only the entry point's own file, so name it after all of them.
    function.__qualname__ += f"_{_source_digest(Path(function.__code__.co_filename).parent)}"
    try:
        return numba.njit(function, cache=True, nogil=True, **_OPTIONS)
    except RuntimeError:
        _announcer.cached = False
        return numba.njit(function, nogil=True, **_OPTIONS)
