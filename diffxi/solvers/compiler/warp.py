"""Lanes as the 32 threads of a warp, each of which holds one of the numbers.

Every thread runs all of a kernel, and holds its own copy of each plain number. The copies are
equal to the bit, so the threads never branch apart. CUDA still lets one run ahead of the others,
so each store stands between two barriers: all have read before any writes, and all have written
before any reads again.
"""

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


def ptx_of(optimised: bytes, architecture: str) -> bytes:
    """From what `Warp.emit` gave, which is the same for every architecture."""
    module = binding.parse_assembly(optimised.decode())
    return _machine(architecture).emit_assembly(module).encode()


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
        """It takes all the words as one parameter. A block is one warp."""
        entry = ir.Function(module, ir.FunctionType(VOID, [ir.ArrayType(INT64, words + 3)]), name)
        entry.calling_convention = "ptx_kernel"
        builder = ir.IRBuilder(entry.append_basic_block())
        *arguments, tickets, memory, size = (
            builder.extract_value(entry.args[0], k) for k in range(words + 3)
        )
        warp = builder.zext(intrinsic(builder, "llvm.nvvm.read.ptx.sreg.ctaid.x", INT32), INT64)
        call(builder, [*arguments, tickets, builder.add(memory, builder.mul(warp, size))])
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

    def lane_max(self, builder: Builder, value: Value) -> Value:
        return self._folded(builder, value, lambda a, b: self.maximum(builder, a, b))

    def gather(self, builder: Builder, base: Value, indices: Value) -> Value:
        return builder.load(builder.gep(base, [builder.fptosi(indices, INT32)]))

    def scatter(self, builder: Builder, base: Value, indices: Value, value: Value) -> None:
        self.store_number(builder, builder.gep(base, [builder.fptosi(indices, INT32)]), value)

    def compress(self, builder: Builder, base: Value, condition: Value, value: Value) -> Value:
        marked = self._ballot(builder, condition)
        earlier = builder.sub(builder.shl(INT32(1), self._thread(builder)), INT32(1))
        address = builder.gep(base, [builder.ctpop(builder.and_(marked, earlier))])
        self._barrier(builder)
        with builder.if_then(condition):
            builder.store(value, address)
        self._barrier(builder)
        return builder.zext(builder.ctpop(marked), INT64)

    def take_ticket(self, builder: Builder, address: Value) -> Value:
        """The first thread adds one, and tells the others what it found."""
        one = builder.zext(builder.icmp_signed("==", self._thread(builder), INT32(0)), INT64)
        held = builder.atomic_rmw("add", self.integers_at(builder, address), one, "monotonic")
        return self._from_thread(builder, held, INT32(0))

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
