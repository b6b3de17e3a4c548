"""What the two kinds of processor have in common, as LLVM instructions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import binding, ir

# llvmlite has no annotations.
Builder = Any
Value = Any
VOID, BIT, INT32, INT64 = ir.VoidType(), ir.IntType(1), ir.IntType(32), ir.IntType(64)
DOUBLE = ir.DoubleType()
# Calls an entry point on the words of its arguments, a counter's address and a worker's memory.
Call = Callable[[Builder, Sequence[Value]], None]


def intrinsic(builder: Builder, name: str, result: ir.Type, *values: Value) -> Value:
    kind = ir.FunctionType(result, [value.type for value in values])
    declared = builder.module.globals.get(name) or ir.Function(builder.module, kind, name)
    return builder.call(declared, values)


class Target(ABC):
    """A subclass adds the operations of `kernels/lanes.py` that depend on the processor."""

    width: int
    lanes: ir.Type
    mask: ir.Type
    suffix: str  # of LLVM's intrinsics on Lanes
    unrolls_loops: bool
    has_32_registers = True
    attributes: tuple[str, ...] = ()  # of every function

    @abstractmethod
    def machine(self) -> binding.TargetMachine: ...

    @abstractmethod
    def define_entry(self, module: ir.Module, name: str, words: int, call: Call) -> None:
        """The function that is launched, on so many words of arguments."""

    @abstractmethod
    def emit(self, module: binding.ModuleRef) -> bytes:
        """What is kept of an optimised module."""

    @abstractmethod
    def broadcast(self, builder: Builder, number: Value) -> Value: ...

    @abstractmethod
    def load(self, builder: Builder, base: Value, align: int = 8) -> Value: ...

    @abstractmethod
    def store(self, builder: Builder, base: Value, value: Value, align: int = 8) -> None: ...

    @abstractmethod
    def store_number(self, builder: Builder, address: Value, number: Value) -> None: ...

    def splat(self, builder: Builder, value: Value) -> Value:
        return value

    def where(self, builder: Builder, condition: Value, yes: Value, no: Value) -> Value:
        return builder.select(condition, yes, no)

    def maximum(self, builder: Builder, a: Value, b: Value) -> Value:
        return builder.select(builder.fcmp_ordered(">", a, b), a, b)

    def minimum(self, builder: Builder, a: Value, b: Value) -> Value:
        return builder.select(builder.fcmp_ordered("<", a, b), a, b)

    def sqrt(self, builder: Builder, value: Value) -> Value:
        return intrinsic(builder, f"llvm.sqrt.{self.suffix}", self.lanes, value)

    def absolute(self, builder: Builder, value: Value) -> Value:
        return intrinsic(builder, f"llvm.fabs.{self.suffix}", self.lanes, value)

    def every_lane(self, builder: Builder) -> Value:
        return self.broadcast(builder, BIT(1))

    def numbers_at(self, builder: Builder, address: Value) -> Value:
        return builder.inttoptr(address, DOUBLE.as_pointer())

    vector_at = numbers_at

    def integers_at(self, builder: Builder, address: Value) -> Value:
        return builder.inttoptr(address, INT64.as_pointer())

    def as_numbers(self, builder: Builder, pointer: Value) -> Value:
        return pointer

    def as_integers(self, builder: Builder, pointer: Value) -> Value:
        return builder.bitcast(pointer, INT64.as_pointer())
