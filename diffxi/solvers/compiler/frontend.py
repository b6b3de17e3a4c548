"""From a module of kernels to one optimised LLVM module.

Left to itself, numba optimises and assembles each function with all that it calls, and so the
innermost ones many times over. Here it only infers types and writes IR, which is optimised once.
"""

from collections.abc import Callable, Sequence
from functools import cache
from importlib import import_module
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import codegen, compiler, typed_passes, untyped_passes
from numba.core.compiler_lock import global_compiler_lock
from numba.core.compiler_machinery import PassManager
from numba.core.registry import cpu_target
from numba.extending import lower_builtin

from diffxi.solvers.compiler import operations
from diffxi.solvers.compiler.target import Builder, Target, Value
from diffxi.solvers.kernels import lanes

_FLAGS = {
    "no_compile": True,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}
_PASSES = (
    untyped_passes.TranslateByteCode,
    untyped_passes.FixupArgs,
    untyped_passes.IRProcessing,
    untyped_passes.GenericRewrites,
    untyped_passes.ReconstructSSA,
    typed_passes.NopythonTypeInference,
    typed_passes.PreLowerStripPhis,
    typed_passes.IRLegalization,
    typed_passes.AnnotateTypes,
    typed_passes.NativeLowering,
    typed_passes.NoPythonBackend,
)


class _Pipeline(compiler.CompilerBase):
    """Without numba's passes for arrays, closures and exceptions, which kernels do not use."""

    def define_pipelines(self) -> list[PassManager]:
        manager = PassManager("kernel")
        for each in _PASSES:
            manager.add_pass(each)
        manager.finalize()
        return [manager]


class _Library(codegen.CPUCodeLibrary):
    """Collects each function's IR, and that of the helpers in numba that it calls."""

    def __init__(self) -> None:
        super().__init__(cpu_target.target_context.codegen(), "kernels")
        self.modules: list[ir.Module] = []
        self.helpers: set[codegen.CodeLibrary] = set()

    def add_ir_module(self, module: ir.Module) -> None:
        self.modules.append(module)

    def add_linking_library(self, library: codegen.CodeLibrary) -> None:
        self.helpers.add(library)


class _Compiler:
    def __init__(self) -> None:
        self.library = _Library()
        self._flags = compiler.Flags()
        for name, value in _FLAGS.items():
            setattr(self._flags, name, value)
        self.compiled = cache(self._compile)

    def _compile(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
        contexts = cpu_target.typing_context, cpu_target.target_context
        options: tuple[Any, ...] = None, self._flags, {}, self.library, _Pipeline
        return compiler.compile_extra(*contexts, function, arguments, *options)

    def declare(self, kernel: Callable[..., Any]) -> None:
        """Compile a kernel for each set of types that it is called on."""

        def signature_for(given: tuple[Any, ...]) -> Any:
            return self.compiled(kernel, tuple(map(types.unliteral, given))).signature

        def lower(context: Any, builder: Builder, called: Any, values: Sequence[Value]) -> Value:
            described = self.compiled(kernel, called.args).fndesc
            return context.call_internal_no_propagate(builder, described, called, values)[1]

        operations.type_calls(kernel, signature_for)
        lower_builtin(kernel, types.VarArg(types.Any))(lower)

    def define_entry(self, function: Callable[..., None], target: Target) -> None:
        *given, _ = function.__annotations__.values()
        found, context = (
            self.compiled(function, tuple(map(_type_of, given))),
            cpu_target.target_context,
        )
        module = context.create_module(function.__name__)
        callee = context.declare_function(module, found.fndesc)
        # numba passes a place for the result and one for an exception, and then flattens tuples.
        places, parameters = callee.args[:2], callee.args[2:]

        def call(builder: Builder, words: Sequence[Value]) -> None:
            room = builder.alloca(ir.IntType(64))
            values = [builder.bitcast(room, place.type) for place in places]
            values += [builder.bitcast(w, p.type) for w, p in zip(words, parameters, strict=True)]
            builder.call(callee, values)

        target.define_entry(module, function.__name__, len(parameters) - 2, call)
        self.library.add_ir_module(module)


def _type_of(annotation: Any) -> Any:
    if annotation in (int, float):
        return types.intp if annotation is int else types.float64
    fields = [_type_of(each) for each in annotation.__annotations__.values()]
    return types.BaseTuple.from_types(fields, annotation)


@global_compiler_lock
def compiled(unit: str, target: Target) -> bytes:
    """The entry points of one module in `kernels/`. A process can compile only one."""
    lanes.WIDTH, lanes.HAS_32_REGISTERS = target.width, target.has_32_registers
    module = import_module(f"diffxi.solvers.kernels.{unit}")
    entries = [each for each in lanes.ENTRY_POINTS if each.__module__ == module.__name__]
    operations.define_language(target)
    own = _Compiler()
    for kernel in lanes.KERNELS:
        own.declare(kernel)
    for entry in entries:
        own.define_entry(entry, target)
    machine = target.machine()
    whole = _linked(own.library, target, machine)
    for symbol in (*whole.functions, *whole.global_variables):
        if not symbol.is_declaration and symbol.name not in (each.__name__ for each in entries):
            symbol.linkage = "internal"
    options = binding.create_pipeline_tuning_options(3)
    options.loop_unrolling = target.unrolls_loops
    # Kernels are vectorised by hand.
    options.loop_vectorization = options.slp_vectorization = False
    builder = binding.create_pass_builder(machine, options)
    builder.getModulePassManager().run(whole, builder)
    whole.verify()
    return target.emit(whole)


def _linked(library: _Library, target: Target, machine: binding.TargetMachine) -> binding.ModuleRef:
    for module in library.modules:
        for function in module.functions:
            for attribute in () if function.is_declaration else target.attributes:
                function.attributes.add(attribute)
    parts = [binding.parse_assembly(str(module)) for module in library.modules]
    parts += [binding.parse_assembly(helper.get_llvm_str()) for helper in library.helpers]
    for part in parts:
        part.triple, part.data_layout = machine.triple, str(machine.target_data)
    whole, *rest = parts
    for part in rest:
        whole.link_in(part)
    return whole
