"""The commands that compile the solver, and check it on a device."""

import enum
import platform
from pathlib import Path
from typing import Annotated

import typer

from diffxi._version import __version__
from diffxi.cli import console
from diffxi.cli.answers import Answer
from diffxi.errors import InputError, SolverError


class Device(enum.StrEnum):
    CPU, CUDA, MPS = "cpu", "cuda", "mps"


def compile(
    arch: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help="A CUDA architecture, such as sm_90, in place of this machine. It needs no GPU, "
            "and may be repeated.",
        ),
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also write each kernel's PTX there.")
    ] = None,
) -> Answer:
    """Compile the solver now, so that no later run waits for it.

    Without --arch it fills the cache for this machine's processor. On any CUDA device it also
    has the kernels assembled and tried.
    """
    with console.progress_bar():
        import torch

        from diffxi.solvers.compiler import builds
        from diffxi.solvers.cuda_backend import solver, trial
        from diffxi.storage.outputs import Outputs

        present = [torch.device("cuda", index) for index in range(torch.cuda.device_count())]
        wanted = (
            map(solver.architecture_for, arch) if arch else map(solver.architecture_of, present)
        )
        architectures = sorted(set(wanted))
        if out and not architectures:
            raise InputError(
                "--out writes PTX, and there is no GPU here. Add --arch, such as sm_90."
            )
        for target in [builds.SIMD] * (not arch) + [builds.WARP] * bool(architectures):
            for unit in builds.UNITS:
                builds.built(target, unit, list(builds.UNITS))
        for architecture in architectures:
            for unit in builds.UNITS:
                ptx = solver.ptx(unit, architecture)
                if out:
                    name = f"{unit.partition('.')[0]}.{architecture}.ptx"
                    Outputs("a kernel", overwrite=True).write({out.expanduser() / name: ptx})
        for device in () if arch else present:
            # The trial has the driver assemble the PTX, which it then keeps in its own cache.
            if fault := trial.verdict(device):
                console.notify(f"The CUDA kernels will not be used on {device}. {fault}")
    targets = ", ".join(["this processor"] * (not arch) + architectures)
    console.say(
        f"The solver is compiled for {targets}." + (f" The PTX is in {out}." if out else "")
    )
    return Answer({"processor": not arch, "architectures": architectures})


def check(
    device: Annotated[Device, typer.Option(help="Where to run.")] = Device.CPU,
    timings: Annotated[bool, typer.Option(help="Whether to time it too.")] = True,
) -> Answer:
    """Check the solver's answers and gradients on a device, and time it.

    It exits with 0 only if it ran on that device and everything agreed.
    """
    with console.progress_bar() as progress:
        import torch

        from diffxi.checking import report
        from diffxi.checking.agreement import Entrant
        from diffxi.report.tables import Table
        from diffxi.solvers import backends
        from diffxi.solvers.cuda_backend import trial
        from diffxi.training.devices import present_device

        place = present_device(device)
        entrant, name = Entrant(backends.choose_backend(backends.AUTO, place, False), place), ""
        if entrant.backend is backends.CUDA:
            name = f" ({torch.cuda.get_device_properties(place).name})"
            if fault := trial.verdict(place, afresh=True):
                raise SolverError(f"The CUDA kernels do not work on {place}{name}. {fault}")
        progress("Comparing", 0, None)
        compared = list(report.comparisons(entrant))
        agrees = all(each.agrees for each in compared)
        progress("Timing", 0, None)
        timed = list(report.timings(entrant)) if timings and agrees else []
        whole = report.timed_backtest(device) if timed and device is Device.CUDA else None

    versions = f"torch {torch.__version__}, Python {platform.python_version()}"
    console.say(f"diffxi {__version__}, {versions}, {platform.system()} on {platform.machine()}.")
    rows = [
        [case, str(reference), *(f"{x:.0e}" for x in apart), "agree" if is_near else "DIFFER"]
        for case, reference, apart, is_near in compared
    ]
    header = ["", "Against", "Weights", "Gradients", ""]
    console.show(Table(f"The largest differences of {entrant}{name}", header, rows))
    if timed:
        header = ["", "Rows", *map(str, (entrant, *report.rivals(entrant)))]
        rows = [
            [case, f"{count:,}", *(f"{1e6 * x:,.2f}" for x in each)] for case, count, each in timed
        ]
        console.show(Table("Both passes, in microseconds a row", header, rows))
    if whole:
        on_gpu, on_cpu = whole.seconds.values()
        console.say(
            f"A whole backtest of {report.BACKTEST['assets']} made-up names took {on_gpu:.1f} s "
            f"with the GPU, and {on_cpu:.1f} s without: {on_cpu / on_gpu:.2f} times as fast. Their "
            f"returns differ by {whole.apart:.0e}."
        )
        agrees = whole.apart <= report.SAME_RETURNS
    if not agrees:
        raise SolverError(f"{entrant} does not agree. Do not use it, and report the table above.")
    console.say(f"Everything agreed, with {entrant}.")
    cases = {
        each[0]: dict(zip(("weights", "gradients"), each[2], strict=True)) for each in compared
    }
    solvers = list(map(str, (entrant, *report.rivals(entrant))))
    seconds = [
        {"case": k, "rows": n, "seconds_a_row": dict(zip(solvers, x, strict=True))}
        for k, n, x in timed
    ]
    found = {"solver": entrant, "differences": cases, "timings": seconds}
    return Answer(found | {"backtest_seconds": whole and whole.seconds})
