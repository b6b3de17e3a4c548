"""Lanes as a vector of eight: one instruction under AVX-512, and two or four elsewhere."""

from collections.abc import Callable

from llvmlite import binding, ir

from diffxi.solvers.compiler.target import (
    BIT,
    DOUBLE,
    INT32,
    INT64,
    VOID,
    Builder,
    Call,
    Target,
    Value,
)
from diffxi.solvers.kernels.lanes import SIMD_WIDTH


def host_processor() -> tuple[str, str]:
    """Its name and its features."""
    return binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten()


class Simd(Target):
    width, suffix = SIMD_WIDTH, f"v{SIMD_WIDTH}f64"
    lanes, mask = ir.VectorType(DOUBLE, width), ir.VectorType(BIT, width)
    unrolls_loops = True
    has_32_registers = "+avx512f" in host_processor()[1]

    def machine(self) -> binding.TargetMachine:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        relocation = "static" if target.name.startswith("x86") else "default"
        return target.create_target_machine(*host_processor(), opt=3, reloc=relocation, jit=True)

    def define_entry(self, module: ir.Module, name: str, words: int, call: Call) -> None:
        """It takes one pointer, as a task of OpenMP does. Threads count off on a second counter.

        Three words follow the arguments: the counters' address, the memory's, and a worker's bytes.
        """
        entry = ir.Function(module, ir.FunctionType(VOID, [INT64.as_pointer()]), name)
        builder = ir.IRBuilder(entry.append_basic_block())
        *arguments, tickets, memory, size = (
            builder.load(builder.gep(entry.args[0], [INT64(k)])) for k in range(words + 3)
        )
        thread = self.take_ticket(builder, builder.add(tickets, INT64(8)))
        call(builder, [*arguments, tickets, builder.add(memory, builder.mul(thread, size))])
        builder.ret_void()

    def emit(self, module: binding.ModuleRef) -> bytes:
        return self.machine().emit_object(module)

    def broadcast(self, builder: Builder, number: Value) -> Value:
        empty = ir.Constant(ir.VectorType(number.type, self.width), ir.Undefined)
        single = builder.insert_element(empty, number, INT32(0))
        return builder.shuffle_vector(single, single, self._indices([0] * self.width))

    def load(self, builder: Builder, base: Value, align: int = 8) -> Value:
        return builder.load(builder.bitcast(base, self.lanes.as_pointer()), align=align)

    def store(self, builder: Builder, base: Value, value: Value, align: int = 8) -> None:
        builder.store(value, builder.bitcast(base, self.lanes.as_pointer()), align=align)

    def store_number(self, builder: Builder, address: Value, number: Value) -> None:
        builder.store(number, address)

    def any_lane(self, builder: Builder, condition: Value) -> Value:
        bits = ir.IntType(self.width)
        return builder.icmp_unsigned("!=", builder.bitcast(condition, bits), bits(0))

    def lane(self, builder: Builder, value: Value, index: Value) -> Value:
        return builder.extract_element(value, index)

    def lane_numbers(self, builder: Builder) -> Value:
        return ir.Constant(self.lanes, [float(index) for index in range(self.width)])

    def lane_sum(self, builder: Builder, value: Value) -> Value:
        return self._folded(builder, value, builder.fadd)

    def subtract_sums(self, builder: Builder, base: Value, *values: Value) -> None:
        """The four are folded together, in a third of the instructions."""

        def folded(first: Value, second: Value, length: int, count: int) -> Value:
            """Runs of `length` lanes in the two, each with its second half added to its first."""
            picks = [k for k in range(2 * count) if k % length < length // 2]
            halves = (self._indices([k + shift for k in picks]) for shift in (0, length // 2))
            return builder.fadd(*[builder.shuffle_vector(first, second, half) for half in halves])

        a, b, c, d = values
        pairs = folded(folded(a, b, 8, 8), folded(c, d, 8, 8), 4, 8)
        sums = folded(pairs, pairs, 2, 4)
        address = builder.bitcast(base, sums.type.as_pointer())
        builder.store(builder.fsub(builder.load(address, align=8), sums), address, align=8)

    def lane_max(self, builder: Builder, value: Value) -> Value:
        return self._folded(builder, value, lambda a, b: self.maximum(builder, a, b))

    def gather(self, builder: Builder, base: Value, indices: Value) -> Value:
        value = ir.Constant(self.lanes, ir.Undefined)
        for k, address in enumerate(self._addresses(builder, base, indices)):
            value = builder.insert_element(value, builder.load(address), INT32(k))
        return value

    def scatter(self, builder: Builder, base: Value, indices: Value, value: Value) -> None:
        for k, address in enumerate(self._addresses(builder, base, indices)):
            builder.store(builder.extract_element(value, INT32(k)), address)

    def compress(self, builder: Builder, base: Value, condition: Value, value: Value) -> Value:
        count = INT64(0)
        for k in map(INT32, range(self.width)):
            builder.store(builder.extract_element(value, k), builder.gep(base, [count]))
            count = builder.add(count, builder.zext(builder.extract_element(condition, k), INT64))
        return count

    def take_ticket(self, builder: Builder, address: Value) -> Value:
        return builder.atomic_rmw("add", self.integers_at(builder, address), INT64(1), "monotonic")

    def _indices(self, picks: list[int]) -> Value:
        return ir.Constant(ir.VectorType(INT32, len(picks)), picks)

    def _folded(self, builder: Builder, value: Value, combine: Callable[..., Value]) -> Value:
        width = self.width
        while width := width // 2:
            halves = (self._indices(list(range(first, first + width))) for first in (0, width))
            value = combine(*[builder.shuffle_vector(value, value, half) for half in halves])
        return builder.extract_element(value, INT32(0))

    def _addresses(self, builder: Builder, base: Value, indices: Value) -> list[Value]:
        whole = builder.fptosi(indices, ir.VectorType(INT32, self.width))
        picked = (builder.extract_element(whole, INT32(k)) for k in range(self.width))
        return [builder.gep(base, [index]) for index in picked]
