"""A stand-in for CUDA's driver, which NVIDIA's real bindings load and call.

It knows each PTX by the optimised IR that it was written from, and runs that IR on an emulated
warp. It holds callers to the driver's rules on contexts and on each warp's memory.
"""

import ctypes
import re
import subprocess
import tempfile
import threading
import traceback
from ctypes import POINTER, c_char_p, c_int, c_uint, c_void_p
from functools import cache
from pathlib import Path

import numpy as np
from llvmlite import binding

from diffxi.solvers.compiler import builds
from diffxi.solvers.compiler.simd import Simd
from diffxi.solvers.cuda_backend import solver

ARCHITECTURE, CONTEXT, VERSION = "sm_90", 0xC0, 13000
INVALID_VALUE, INVALID_CONTEXT, INVALID_PTX, NOT_FOUND, LAUNCH_FAILED = 1, 201, 218, 500, 719
INSTRUCTIONS = {
    "read.ptx.sreg.laneid": "thread_index",
    "read.ptx.sreg.ctaid.x": "block_index",
    "bar.warp.sync": "barrier",
    "shfl.sync.idx.i32": "shuffle",
    "vote.ballot.sync": "ballot",
}
OUT = POINTER(c_void_p)


@cache
def emulator():
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(__file__).with_name("emulator.c"), Path(folder, "emulator.so")
        # Under the driver's own name, which later calls of dlopen then find already loaded.
        flags = "-O2", "-shared", "-fPIC", "-fcf-protection=none", "-Wl,-soname,libcuda.so.1"
        flags += ("-fno-optimize-sibling-calls", "-Wl,-Bsymbolic")
        subprocess.run(["gcc", *flags, "-o", library, source], check=True)
        loaded = ctypes.CDLL(str(library))
    for name in (*INSTRUCTIONS.values(), "branch"):
        binding.add_symbol(name, ctypes.cast(loaded[name], c_void_p).value)
    return loaded


def _for_the_host(text):
    """Object code that tells the emulator of each branch, which all threads must take alike."""
    for instruction, name in INSTRUCTIONS.items():
        text = text.replace(f"@llvm.nvvm.{instruction}(", f"@{name}(")
    text = re.sub(r"\n  br i1 (%[^,]+),", r"\n  call void @branch(i1 zeroext \1)\g<0>", text)
    text = re.sub(r"\bmemory\([^)]*\)", "", text) + "\ndeclare void @branch(i1 zeroext)"
    module, machine = binding.parse_assembly(text.replace(" ptx_kernel ", " ")), Simd().machine()
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    return machine.emit_object(module)


@cache
def _assembled(ptx):
    """The code, and the entries that the PTX declares with one address as their parameter."""
    (unit,) = (each for each in builds.UNITS if solver.ptx(each, ARCHITECTURE) == ptx)
    entries = re.findall(r"\.entry (\w+)\(\s*\.param \.[ub]64 \w+\s*\)", ptx.decode())
    name = f"{builds.file_name(builds.WARP, unit)}-emulated-{builds.fingerprint(builds.SIMD)}"
    if (code := builds.recalled(name)) is None:
        builds.keep(name, code := _for_the_host(builds.built(builds.WARP, unit).decode()))
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), Simd().machine())
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine, entries


class Driver:
    """Each method is the function of that name, and returns its error if it has one."""

    SIGNATURES = {  # noqa: RUF012
        "cuInit": [c_uint],
        "cuDriverGetVersion": [POINTER(c_int)],
        "cuDeviceGet": [POINTER(c_int), c_int],
        "cuDevicePrimaryCtxRetain": [OUT, c_int],
        "cuCtxPushCurrent": [c_void_p],
        "cuCtxPopCurrent": [OUT],
        "cuModuleLoadData": [OUT, c_char_p],
        "cuModuleGetFunction": [OUT, c_void_p, c_char_p],
        "cuOccupancyMaxActiveBlocksPerMultiprocessor": [POINTER(c_int), c_void_p, c_int, c_void_p],
        "cuLaunchKernel": [c_void_p, *[c_uint] * 7, c_void_p, OUT, OUT],
    }

    def __init__(self):
        self.handles, self.launches, self.errors, self._local = [None], [], {}, threading.local()
        self.jobs, self.allocations = [], {}  # of each launch, and the last one's working memory
        self._functions = {
            name.encode(): ctypes.CFUNCTYPE(c_int, *kinds)(self._guarded(name))
            for name, kinds in self.SIGNATURES.items()
        }
        self._finder = ctypes.CFUNCTYPE(c_int, c_char_p, OUT)(self._find)
        finder = c_void_p.in_dll(emulator(), "find_function")
        finder.value = ctypes.cast(self._finder, c_void_p).value

    def _find(self, name, into):
        into[0] = ctypes.cast(self._functions.get(name), c_void_p)
        return 0

    def _guarded(self, name):
        def function(*arguments):
            if name.startswith(("cuModule", "cuOccupancy", "cuLaunch")) and not self.contexts:
                return INVALID_CONTEXT
            try:
                return self.errors.get(name) or getattr(self, name)(*arguments) or 0
            except Exception:  # ctypes would swallow it
                traceback.print_exc()
                return INVALID_VALUE

        return function

    @property
    def contexts(self):
        return vars(self._local).setdefault("contexts", [])

    def _handle(self, value):
        self.handles.append(value)
        return len(self.handles) - 1

    def cuInit(self, flags):
        assert flags == 0

    def cuDriverGetVersion(self, into):
        into[0] = VERSION

    def cuDeviceGet(self, into, ordinal):
        into[0] = ordinal

    def cuDevicePrimaryCtxRetain(self, into, device):
        into[0] = CONTEXT + device

    def cuCtxPushCurrent(self, context):
        assert context == CONTEXT
        self.contexts.append(context)

    def cuCtxPopCurrent(self, into):
        into[0] = self.contexts.pop()

    def cuModuleLoadData(self, into, ptx):
        into[0] = self._handle(_assembled(ptx))

    def cuModuleGetFunction(self, into, module, name):
        (engine, entries), name = self.handles[module], name.decode()
        assert name in entries
        into[0] = self._handle((name, engine.get_function_address(name)))

    def cuOccupancyMaxActiveBlocksPerMultiprocessor(self, into, function, threads, shared):
        into[0] = 1

    def cuLaunchKernel(self, function, warps, *others):
        (name, address), (*shape, stream, parameters, extra) = self.handles[function], others
        assert (shape, bool(extra)) == ([1, 1, 32, 1, 1, 0], False)
        table = c_void_p.from_address(parameters[0]).value
        places, memories = (
            np.frombuffer(ctypes.string_at(table, 16 * warps), np.int64).reshape(-1, 2).T
        )
        self.launches.append((name, warps, stream))
        # A GPU's fresh memory holds anything. This is NaN as a number, and −1 as an integer.
        whole = self.allocations[memories[0]]
        whole[:], edges = 255, np.r_[memories - memories[0], len(whole)]
        # The warp that runs first takes every ticket of its job, and must keep to its own memory.
        first = len(self.launches) % warps
        for warp in (first, *set(range(warps)) - {first}):
            if emulator().run_warp(c_void_p(address), c_void_p(table), warp):
                return LAUNCH_FAILED
            if warp == first:
                assert (np.delete(whole, slice(edges[first], edges[first + 1])) == 255).all()
        self.jobs.append(len(set(places)))
        return None


installed = cache(Driver)
