"""Lanes as the 32 threads of a warp, each of which holds one of the numbers.

Every thread runs all of a kernel, and holds its own copy of each plain number. The copies are
equal to the bit, so the threads never branch apart. CUDA still lets one run ahead of the others,
so each store stands between two barriers: all have read before any writes, and all have written
before any reads again.
"""

import re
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
    intrinsic,
)
from diffxi.solvers.kernels.lanes import WARP_WIDTH

# The generations that PTX is written for. A later GPU runs that of the last one before it.
ARCHITECTURES = {"sm_70": "+ptx63", "sm_75": "+ptx63", "sm_80": "+ptx70", "sm_90": "+ptx78"}
ALL_THREADS = INT32(-1)
NO_TICKET = INT64(2**31)  # past any batch's rows, and no overflow when a kernel multiplies it


def ptx_of(optimised: bytes, architecture: str) -> bytes:
    """From what `Warp.emit` gave, which is the same for every architecture."""
    module = binding.parse_assembly(optimised.decode())
    # LLVM cannot see that threads never branch apart. Told so, NVIDIA's assembler leaves out the
    # code that would bring them together again.
    ptx = _machine(architecture).emit_assembly(module)
    return re.sub(r"(@!?%p\d+ bra)(?=\s)", r"\1.uni", ptx).encode()


def _machine(architecture: str) -> binding.TargetMachine:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    target = binding.Target.from_triple("nvptx64-nvidia-cuda")
    return target.create_target_machine(architecture, ARCHITECTURES[architecture], opt=3)


class Warp(Target):
    width, suffix, lanes, mask = WARP_WIDTH, "f64", DOUBLE, BIT
    attributes = ("convergent",)  # or LLVM might move a call that holds a barrier into a branch
    unrolls_loops = False  # NVIDIA's assembler does, and takes longer the more that it is given

    def machine(self) -> binding.TargetMachine:
        return _machine(min(ARCHITECTURES))

    def define_entry(self, module: ir.Module, name: str, words: int, call: Call) -> None:
        """It takes the address of a table, so that one launch can serve many batches.

        A block is one warp, and has two words there: where in the table its batch's arguments
        begin, and its memory's address. A counter and its limit follow the arguments.
        """
        entry = ir.Function(module, ir.FunctionType(VOID, [INT64]), name)
        entry.calling_convention = "ptx_kernel"
        builder = ir.IRBuilder(entry.append_basic_block())
        table = self.integers_at(builder, entry.args[0])
        warp = builder.zext(intrinsic(builder, "llvm.nvvm.read.ptx.sreg.ctaid.x", INT32), INT64)

        def read(first: Value, count: int) -> list[Value]:
            return [builder.load(builder.gep(first, [INT64(k)])) for k in range(count)]

        place, memory = read(builder.gep(table, [builder.mul(warp, INT64(2))]), 2)
        arguments = builder.gep(table, [place])
        tickets = builder.ptrtoint(builder.gep(arguments, [INT64(words)]), INT64)
        call(builder, [*read(arguments, words), tickets, memory])
        builder.ret_void()

    def emit(self, module: binding.ModuleRef) -> bytes:
        # Inlining joins functions' names into labels, which can be too long for LLVM to read back.
        for function in module.functions:
            for block in () if function.is_declaration else function.blocks:
                block.name = ""
        return str(module).encode()

    def broadcast(self, builder: Builder, number: Value) -> Value:
        return number

    def load(self, builder: Builder, base: Value, align: int = 8) -> Value:
        return builder.load(builder.gep(base, [self._thread(builder)]))

    def store(self, builder: Builder, base: Value, value: Value, align: int = 8) -> None:
        self.store_number(builder, builder.gep(base, [self._thread(builder)]), value)

    def store_number(self, builder: Builder, address: Value, number: Value) -> None:
        self._barrier(builder)
        builder.store(number, address)
        self._barrier(builder)

    def any_lane(self, builder: Builder, condition: Value) -> Value:
        return builder.icmp_unsigned("!=", self._ballot(builder, condition), INT32(0))

    def lane(self, builder: Builder, value: Value, index: Value) -> Value:
        return self._from_thread(builder, value, builder.trunc(index, INT32))

    def lane_numbers(self, builder: Builder) -> Value:
        return builder.sitofp(self._thread(builder), DOUBLE)

    def lane_sum(self, builder: Builder, value: Value) -> Value:
        return self._folded(builder, value, builder.fadd)

    def subtract_sums(self, builder: Builder, base: Value, *values: Value) -> None:
        for k, value in enumerate(values):
            address = builder.gep(base, [INT64(k)])
            rest = builder.fsub(builder.load(address), self.lane_sum(builder, value))
            self.store_number(builder, address, rest)

    def lane_max(self, builder: Builder, value: Value) -> Value:
        return self._folded(builder, value, lambda a, b: self.maximum(builder, a, b))

    def gather(self, builder: Builder, base: Value, indices: Value) -> Value:
        return builder.load(builder.gep(base, [builder.fptosi(indices, INT32)]))

    def scatter(self, builder: Builder, base: Value, indices: Value, value: Value) -> None:
        self.store_number(builder, builder.gep(base, [builder.fptosi(indices, INT32)]), value)

    def compress(self, builder: Builder, base: Value, condition: Value, value: Value) -> Value:
        marked = self._ballot(builder, condition)
        earlier = builder.sub(builder.shl(INT32(1), self._thread(builder)), INT32(1))
        count = builder.ctpop(marked)
        place = builder.select(condition, builder.ctpop(builder.and_(marked, earlier)), count)
        self.store_number(builder, builder.gep(base, [place]), value)
        return builder.zext(count, INT64)

    def take_ticket(self, builder: Builder, address: Value) -> Value:
        """The first thread adds one, and tells the others what it found."""
        counter = self.integers_at(builder, address)
        one = builder.zext(builder.icmp_signed("==", self._thread(builder), INT32(0)), INT64)
        held = builder.atomic_rmw("add", counter, one, "monotonic")
        held = self._from_thread(builder, held, INT32(0))
        limit = builder.load(builder.gep(counter, [INT64(1)]))
        return builder.select(builder.icmp_signed("<", held, limit), held, NO_TICKET)

    def _thread(self, builder: Builder) -> Value:
        return intrinsic(builder, "llvm.nvvm.read.ptx.sreg.laneid", INT32)

    def _barrier(self, builder: Builder) -> None:
        intrinsic(builder, "llvm.nvvm.bar.warp.sync", VOID, ALL_THREADS)

    def _ballot(self, builder: Builder, condition: Value) -> Value:
        return intrinsic(builder, "llvm.nvvm.vote.ballot.sync", INT32, ALL_THREADS, condition)

    def _from_thread(self, builder: Builder, value: Value, source: Value) -> Value:
        """Another thread's 64 bits, which travel in two halves."""
        halves, last = builder.bitcast(value, ir.VectorType(INT32, 2)), INT32(self.width - 1)
        for k in map(INT32, range(2)):
            given = ALL_THREADS, builder.extract_element(halves, k), source, last
            half = intrinsic(builder, "llvm.nvvm.shfl.sync.idx.i32", INT32, *given)
            halves = builder.insert_element(halves, half, k)
        return builder.bitcast(halves, value.type)

    def _folded(self, builder: Builder, value: Value, combine: Callable[..., Value]) -> Value:
        distance = self.width
        while distance := distance // 2:
            partner = builder.xor(self._thread(builder), INT32(distance))
            value = combine(value, self._from_thread(builder, value, partner))
        # A NaN or a fused multiply-add could leave the threads with different results.
        return self._from_thread(builder, value, INT32(0))
