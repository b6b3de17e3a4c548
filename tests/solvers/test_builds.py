"""The cache of compiled kernels, with a quick stand-in for the compiler where that will do."""

import errno
import subprocess
import sys
from pathlib import Path

import pytest

from diffxi.errors import SolverError
from diffxi.solvers.compiler import builds
from diffxi.solvers.compiler.builds import BACKWARD, FORWARD, SIMD
from tests.support import ROOT, run_python


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """An empty cache. The result lists the units that are compiled."""
    units, start = [], subprocess.Popen

    def compiler(command, **options):
        units.append(command[-1])
        return start([sys.executable, "-c", f"print(9 * {command[-1]!r})"], **options)

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(builds, "_built", {})
    monkeypatch.setattr(sys, "path", [*sys.path, tmp_path])  # not text, as notebooks often have it
    monkeypatch.setattr(subprocess, "Popen", compiler)
    builds._warn_of_no_cache.cache_clear()
    return units


def in_a_new_process(unit=FORWARD, beside=()):
    builds._built.clear()
    assert builds.built(SIMD, unit, beside).decode().strip() == 9 * unit


def test_a_unit_is_compiled_once_with_those_beside_it(compiled, caplog):
    in_a_new_process(FORWARD, [BACKWARD])
    in_a_new_process(BACKWARD)
    in_a_new_process(FORWARD, list(builds.UNITS))
    assert compiled == [FORWARD, BACKWARD]
    assert caplog.text.count("Compiling") == 1


@pytest.mark.parametrize("spoil", [lambda b: b[:-5], lambda b: b"", lambda b: b[:-1] + b"?"])
def test_a_damaged_file_is_compiled_again(compiled, spoil):
    in_a_new_process()
    path = builds.folders()[0] / builds.file_name(SIMD, FORWARD)
    path.write_bytes(spoil(path.read_bytes()))
    in_a_new_process(), in_a_new_process()
    assert compiled == [FORWARD, FORWARD]


def test_a_full_disk_costs_only_time(compiled, monkeypatch, caplog):
    def fill_up(path, content, write=Path.write_bytes):
        write(path, content[:40])
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    in_a_new_process(), in_a_new_process()
    assert compiled == [FORWARD, FORWARD]
    assert caplog.text.count("No space left on device") == 1


def test_it_goes_on_and_says_so_with_nowhere_to_cache(compiled, tmp_path, caplog):
    (tmp_path / "diffxi").touch()  # which stops even the superuser from making that folder
    in_a_new_process()
    assert "No cache folder is writable" in caplog.text


def test_a_compiler_that_fails_is_an_error_with_a_way_out(compiled, monkeypatch):
    monkeypatch.undo()
    monkeypatch.setitem(builds.UNITS, "absent", "nothing")
    with pytest.raises(SolverError, match=r"(?s)'torch' needs no compiler.*No module named"):
        builds.built(SIMD, "absent")


def test_the_fingerprint_covers_every_module_that_is_compiled(monkeypatch):
    code = (
        "import sys, diffxi.solvers.compiler.frontend\n"
        f"for unit in {list(builds.UNITS)}: __import__(f'diffxi.solvers.kernels.{{unit}}')\n"
        "assert 'torch' not in sys.modules\n"
        "print(*(m.__file__ for k, m in sys.modules.items() if k.startswith('diffxi.')))"
    )
    read = set()
    monkeypatch.setattr(Path, "read_bytes", lambda path: read.add(path) or b"")
    builds.fingerprint.__wrapped__(SIMD)
    unread = {
        str(Path(each).relative_to(ROOT))
        for each in run_python("-c", code)[0].split()
        if Path(each) not in read
    }
    assert unread == {"diffxi/_version.py", "diffxi/solvers/__init__.py"}


def test_a_full_cache_needs_no_numba():
    code = "import sys, diffxi; diffxi.solve([1, 0], 1, [[1, 0], [0, 1]], 1); print(*sys.modules)"
    assert "numba" not in run_python("-c", code)[0].split()


@pytest.mark.slow
def test_the_first_demo_says_what_it_is_doing(tmp_path):
    command = "-m", "diffxi.train", "--out", tmp_path / "run"
    # With one thread, the units are compiled and announced in turn.
    said = run_python(*command, env={"NUMBA_CACHE_DIR": str(tmp_path), "OMP_NUM_THREADS": "2"})[1]
    assert "Compiling the solver, after" in said
    assert "Reading, after" not in said
    assert said.count("Note: Compiling") == 1
