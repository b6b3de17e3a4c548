"""Eight numbers at once: a SIMD number for numba.

A `Lanes` value holds eight float64. Arithmetic and comparisons act on all eight in one instruction
where the CPU has AVX-512, and in two or four elsewhere. Kernels are thus written as for one
number, with `where` in place of `if`. The general method puts eight assets of one problem in the
lanes, and `simplex` puts one asset of eight problems there.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

WIDTH = 8

# Names for annotations. Their values exist only inside compiled code.
Lanes = Any
Mask = Any  # one truth value a lane
Vector = Any  # a pointer to consecutive Lanes
Numbers = Any  # a pointer to consecutive float64
Integers = Any  # a pointer to consecutive int64

_DOUBLE, _BIT, _INT32 = ir.DoubleType(), ir.IntType(1), ir.IntType(32)
_LANES, _MASK = ir.VectorType(_DOUBLE, WIDTH), ir.VectorType(_BIT, WIDTH)
_BITS, _INDICES = ir.IntType(WIDTH), ir.VectorType(_INT32, WIDTH)
_STORAGE = {
    "Lanes": _LANES,
    "Mask": _MASK,
    "Vector": _LANES.as_pointer(),
    "Numbers": _DOUBLE.as_pointer(),
    "Integers": ir.IntType(64).as_pointer(),
}


class SimdType(types.Type):
    pass


@register_model(SimdType)
class _SimdModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: SimdType) -> None:
        super().__init__(manager, kind, _STORAGE[kind.name])


lanes, mask, vector, numbers, integers = map(SimdType, _STORAGE)


def _splat(builder: Any, value: Any) -> Any:
    kind = ir.VectorType(value.type, WIDTH)
    single = builder.insert_element(ir.Constant(kind, ir.Undefined), value, _INT32(0))
    return builder.shuffle_vector(single, single, ir.Constant(_INDICES, None))


def _define(key: Any, result: Any, wanted: tuple[Any, ...], emit: Callable[..., Any]) -> Any:
    """Teach numba the operation `key`. A plain number is accepted wherever Lanes are wanted."""

    def fits(given: Any, expected: Any) -> bool:
        if expected in (lanes, types.float64, types.intp) and isinstance(given, types.Number):
            return expected != types.intp or isinstance(given, types.Integer)
        return given == expected

    class Template(AbstractTemplate):
        def generic(self, given: tuple[Any, ...], _: Any) -> Any:
            plain = key.__module__ != __name__ and SimdType not in map(type, given)
            if plain or len(given) != len(wanted) or not all(map(fits, given, wanted)):
                return None
            widened = (
                types.float64 if expected == lanes and each != lanes else expected
                for each, expected in zip(given, wanted, strict=True)
            )
            return signature(result, *widened)

    def lower(context: Any, builder: Any, called: Any, values: Any) -> Any:
        values = [
            _splat(builder, value) if expected == lanes and given != lanes else value
            for value, given, expected in zip(values, called.args, wanted, strict=True)
        ]
        emitted = emit(builder, *values)
        return context.get_dummy_value() if result == types.none else emitted

    Template.key = key  # type: ignore[attr-defined]
    infer_global(key, types.Function(Template))
    if key.__module__ == __name__:
        lower_builtin(key, types.VarArg(types.Any))(lower)
    else:
        lower_builtin(key, *wanted)(lower)
        if wanted == (lanes, lanes):
            lower_builtin(key, lanes, types.float64)(lower)
            lower_builtin(key, types.float64, lanes)(lower)
    return key


def _operation(result: Any, *wanted: Any) -> Callable[[Callable[..., Any]], Any]:
    """Make a function that emits LLVM code callable from kernels, without its `builder`."""
    return lambda emit: _define(emit, result, wanted, emit)


def _llvm(builder: Any, name: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


def _define_operators() -> None:
    def arithmetic(name: str) -> Callable[..., Any]:
        return lambda builder, a, b: getattr(builder, name)(a, b, flags=("contract",))

    def comparison(symbol: str) -> Callable[..., Any]:
        return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)

    def logic(name: str) -> Callable[..., Any]:
        return lambda builder, a, b: getattr(builder, name)(a, b)

    for name, code in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
        for form in (name, f"i{name}"):
            _define(getattr(operator, form), lanes, (lanes, lanes), arithmetic(code))
    for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        _define(getattr(operator, name), mask, (lanes, lanes), comparison(symbol))
    for name in ("and", "or"):
        for form in (f"{name}_", f"i{name}"):
            _define(getattr(operator, form), mask, (mask, mask), logic(f"{name}_"))
    _define(operator.invert, mask, (mask,), lambda b, a: b.xor(a, ir.Constant(_MASK, [1] * WIDTH)))
    _define(operator.neg, lanes, (lanes,), lambda b, a: b.fneg(a))
    _define(abs, lanes, (lanes,), lambda b, a: _llvm(b, f"llvm.fabs.v{WIDTH}f64", _LANES, a))


def _define_pointer(pointer: SimdType, element: Any) -> None:
    """Indexing, and adding an offset, as in C."""

    def offset(builder: Any, base: Any, index: Any) -> Any:
        return builder.gep(base, [index], inbounds=True)

    def load(builder: Any, base: Any, index: Any) -> Any:
        return builder.load(offset(builder, base, index))

    def store(builder: Any, base: Any, index: Any, value: Any) -> None:
        builder.store(value, offset(builder, base, index))

    _define(operator.add, pointer, (pointer, types.intp), offset)
    _define(operator.iadd, pointer, (pointer, types.intp), offset)
    _define(operator.getitem, element, (pointer, types.intp), load)
    _define(operator.setitem, types.none, (pointer, types.intp, element), store)


_define_operators()
_define_pointer(vector, lanes)
_define_pointer(numbers, types.float64)
_define_pointer(integers, types.intp)


@_operation(lanes, lanes)
def splat(builder: Any, value: Any) -> Any:
    """One number in every lane."""
    return value


@_operation(lanes, mask, lanes, lanes)
def where(builder: Any, condition: Any, yes: Any, no: Any) -> Any:
    return builder.select(condition, yes, no)


@_operation(lanes, lanes, lanes)
def maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@_operation(lanes, lanes, lanes)
def minimum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", a, b), a, b)


@_operation(lanes, lanes)
def sqrt(builder: Any, value: Any) -> Any:
    return _llvm(builder, f"llvm.sqrt.v{WIDTH}f64", _LANES, value)


@_operation(mask)
def every_lane(builder: Any) -> Any:
    return ir.Constant(_MASK, [1] * WIDTH)


@_operation(types.boolean, mask)
def any_lane(builder: Any, condition: Any) -> Any:
    return builder.icmp_unsigned("!=", builder.bitcast(condition, _BITS), _BITS(0))


@_operation(types.float64, lanes, types.intp)
def lane(builder: Any, value: Any, index: Any) -> Any:
    return builder.extract_element(value, index)


@_operation(lanes, lanes, types.intp, lanes)
def with_lane(builder: Any, value: Any, index: Any, new: Any) -> Any:
    return builder.insert_element(value, builder.extract_element(new, _INT32(0)), index)


@_operation(lanes)
def lane_numbers(builder: Any) -> Any:
    return ir.Constant(_LANES, [float(index) for index in range(WIDTH)])


def _folded(builder: Any, value: Any, combine: Callable[[Any, Any], Any]) -> Any:
    """All lanes combined, half with half, in an order that is the same on every CPU."""
    width = WIDTH
    while width > 1:
        width //= 2
        picks = (list(range(first, first + width)) for first in (0, width))
        masks = (ir.Constant(ir.VectorType(_INT32, width), pick) for pick in picks)
        value = combine(*[builder.shuffle_vector(value, value, each) for each in masks])
    return builder.extract_element(value, _INT32(0))


@_operation(types.float64, lanes)
def lane_sum(builder: Any, value: Any) -> Any:
    return _folded(builder, value, builder.fadd)


@_operation(types.float64, lanes)
def lane_max(builder: Any, value: Any) -> Any:
    return _folded(builder, value, lambda a, b: maximum(builder, a, b))


@_operation(lanes, numbers)
def load(builder: Any, base: Any) -> Any:
    """Eight consecutive numbers, from any address."""
    return builder.load(builder.bitcast(base, _LANES.as_pointer()), align=8)


def _addresses(builder: Any, base: Any, indices: Any) -> list[Any]:
    whole = builder.fptosi(indices, _INDICES)
    return [builder.gep(base, [builder.extract_element(whole, _INT32(k))]) for k in range(WIDTH)]


@_operation(lanes, numbers, lanes)
def gather(builder: Any, base: Any, indices: Any) -> Any:
    """base[indices], a different element in each lane."""
    value = ir.Constant(_LANES, ir.Undefined)
    for k, address in enumerate(_addresses(builder, base, indices)):
        value = builder.insert_element(value, builder.load(address), _INT32(k))
    return value


@_operation(types.none, numbers, lanes, lanes)
def scatter(builder: Any, base: Any, indices: Any, value: Any) -> None:
    """base[indices] = value."""
    for k, address in enumerate(_addresses(builder, base, indices)):
        builder.store(builder.extract_element(value, _INT32(k)), address)


@_operation(numbers, types.intp)
def numbers_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _DOUBLE.as_pointer())


@_operation(integers, types.intp)
def integers_at(builder: Any, address: Any) -> Any:
    return builder.inttoptr(address, _STORAGE["Integers"])


@_operation(vector, types.intp)
def vector_at(builder: Any, address: Any) -> Any:
    """The address must be a multiple of the size of Lanes."""
    return builder.inttoptr(address, _LANES.as_pointer())


@_operation(numbers, vector)
def as_numbers(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _DOUBLE.as_pointer())


@_operation(integers, vector)
def as_integers(builder: Any, pointer: Any) -> Any:
    return builder.bitcast(pointer, _STORAGE["Integers"])


@_operation(types.intp, types.intp)
def take_ticket(builder: Any, address: Any) -> Any:
    """Add one to the int64 at an address that threads share, and return what it held."""
    counter = builder.inttoptr(address, address.type.as_pointer())
    return builder.atomic_rmw("add", counter, address.type(1), "monotonic")
