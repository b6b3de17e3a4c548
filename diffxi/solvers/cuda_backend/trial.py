"""Whether the kernels work on a GPU, found out where a crash or a hang can do no harm.

Before their first use on a kind of device, another process compares them with the CPU's, under a
time limit. The verdict is kept in the cache, for that device, driver and code.
"""

import hashlib
import logging
import subprocess
import sys
from pathlib import Path

import torch

from diffxi import progress
from diffxi.errors import DiffxiError, printable
from diffxi.solvers.compiler import builds
from diffxi.solvers.cuda_backend import driver, solver

logger = logging.getLogger(__name__)

COMMAND = [sys.executable, "-P", "-m", "diffxi.checking"]
TIME_LIMIT = 600  # seconds, most of which are for the driver to assemble the kernels
PASSED = ""  # any other verdict says what went wrong
verdicts: dict[torch.device, str] = {}


def has_passed(device: torch.device) -> bool:
    """The first time that the answer is no, a warning says why."""
    if device not in verdicts and (fault := verdict(device)):
        logger.warning(
            "diffxi's CUDA kernels will not be used on %s, so the CPU or the torch backend "
            "serves. %s `diffxi check --device cuda` tries them again.",
            device,
            fault,
        )
    return verdicts[device] == PASSED


def known_verdict(device: torch.device) -> str | None:
    """The verdict, unless it would take compiling and a trial to find."""
    try:
        is_known = device in verdicts or builds.recalled(_file_name(device)) is not None
    except DiffxiError as error:
        return str(error)
    return (verdicts[device] if device in verdicts else verdict(device)) if is_known else None


def verdict(device: torch.device, *, afresh: bool = False) -> str:
    try:
        name = _file_name(device)
        if afresh or (stored := builds.recalled(name)) is None:
            builds.keep(name, stored := _tried(device).encode())
        verdicts[device] = stored.decode()
    except DiffxiError as error:
        verdicts[device] = str(error)
    return verdicts[device]


def _file_name(device: torch.device) -> str:
    here, model = Path(__file__).parent, torch.cuda.get_device_properties(device).name
    launcher = [
        path.read_bytes() for path in (*sorted(here.glob("*.py")), here.parent / "compiled.py")
    ]
    facts = model, solver.architecture_of(device), driver.version(), torch.__version__, launcher
    digest = hashlib.sha256(repr(facts).encode()).hexdigest()[:16]
    return f"{builds.file_name(builds.WARP, 'verdict')}-{digest}"


def _tried(device: torch.device) -> str:
    # Compiled here, so that the time limit is the GPU's alone.
    for unit in builds.UNITS:
        builds.built(builds.SIMD, unit, solver.BESIDE[unit])
        solver.ptx(unit, solver.architecture_of(device))
    logger.warning("Trying the CUDA kernels on %s against the CPU, before their first use.", device)
    command, environment = [*COMMAND, str(device)], builds.child_environment()
    try:
        with progress.aside("Trying the CUDA kernels"):
            ended = subprocess.run(
                command, env=environment, capture_output=True, timeout=TIME_LIMIT
            )
    except subprocess.TimeoutExpired:
        return f"Their trial did not end within {TIME_LIMIT} seconds."
    if ended.returncode == 0:
        return PASSED
    *_, last_words = ["", *ended.stderr.decode(errors="replace").strip().splitlines()]
    return f"Their trial ended with the status {ended.returncode}. {printable(last_words)}".strip()
