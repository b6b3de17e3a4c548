"""Teaching numba the language of `kernels/lanes.py`, for one target."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

from llvmlite import ir
from numba import types
from numba.core.typing.templates import AbstractTemplate, infer_global, signature
from numba.extending import lower_builtin, models, register_model

from diffxi.solvers.compiler.target import DOUBLE, INT64, Builder, Target, Value, intrinsic
from diffxi.solvers.kernels.lanes import OPERATIONS


class LaneType(types.Type):
    pass


lanes, mask, vector, numbers, integers = _OWN_TYPES = tuple(
    map(LaneType, ("Lanes", "Mask", "Vector", "Numbers", "Integers"))
)
_ANNOTATED = {"int": types.intp, "float": types.float64, "bool": types.boolean, "None": types.none}
_ANNOTATED |= {kind.name: kind for kind in _OWN_TYPES}


def type_calls(function: Any, signature_for: Callable[[tuple[Any, ...]], Any]) -> None:
    """Have numba ask `signature_for` about each call of a function. None declines it."""

    class Template(AbstractTemplate):
        key = function

        def generic(self, given: tuple[Any, ...], keywords: Any) -> Any:
            return None if keywords else signature_for(given)

    infer_global(function, types.Function(Template))


def define_language(target: Target) -> None:
    pointer = DOUBLE.as_pointer()
    storage = {lanes: target.lanes, mask: target.mask, vector: pointer, numbers: pointer}
    storage[integers] = INT64.as_pointer()

    @register_model(LaneType)
    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, kind: LaneType) -> None:
            super().__init__(manager, kind, storage[kind])

    for function in OPERATIONS:
        *wanted, result = (_ANNOTATED[name] for name in function.__annotations__.values())
        _define(target, function, result, tuple(wanted), getattr(target, function.__name__))
    _define_arithmetic(target)
    _define_pointers(target)

    @lower_builtin(math.sqrt, types.float64)
    def _(context: Any, builder: Builder, called: Any, values: Any) -> Value:
        """numba would call the C library, which a GPU lacks."""
        return intrinsic(builder, "llvm.sqrt.f64", DOUBLE, *values)


def _fits(given: Any, wanted: Any) -> bool:
    if wanted in (lanes, types.float64, types.intp) and isinstance(given, types.Number):
        return wanted != types.intp or isinstance(given, types.Integer)
    return given == wanted


def _define(
    target: Target, key: Any, result: Any, wanted: tuple[Any, ...], emit: Callable[..., Value]
) -> None:
    is_pythons = key not in OPERATIONS

    def signature_for(given: tuple[Any, ...]) -> Any:
        if is_pythons and LaneType not in map(type, given):
            return None
        if len(given) != len(wanted) or not all(map(_fits, given, wanted)):
            return None
        pairs = zip(given, wanted, strict=True)
        return signature(result, *(types.float64 if w == lanes != g else w for g, w in pairs))

    def lower(context: Any, builder: Builder, called: Any, values: Any) -> Value:
        values = [
            target.broadcast(builder, value) if expected == lanes != given else value
            for value, given, expected in zip(values, called.args, wanted, strict=True)
        ]
        emitted = emit(builder, *values)
        return context.get_dummy_value() if result == types.none else emitted

    type_calls(key, signature_for)
    forms = [wanted if is_pythons else (types.VarArg(types.Any),)]
    if is_pythons and wanted == (lanes, lanes):
        forms += [(lanes, types.float64), (types.float64, lanes)]
    for form in forms:
        lower_builtin(key, *form)(lower)


def _define_arithmetic(target: Target) -> None:
    define, build = partial(_define, target), ir.IRBuilder
    arithmetic = {"add": build.fadd, "sub": build.fsub, "mul": build.fmul, "truediv": build.fdiv}
    for name, emit in arithmetic.items():
        for form in (name, f"i{name}"):
            fused = partial(emit, flags=("contract",))
            define(getattr(operator, form), lanes, (lanes, lanes), fused)
    for name, symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "=="}.items():
        define(getattr(operator, name), mask, (lanes, lanes), partial(_compare, symbol))
    for name in ("and", "or"):
        for form in (f"{name}_", f"i{name}"):
            define(getattr(operator, form), mask, (mask, mask), getattr(build, f"{name}_"))
    define(operator.invert, mask, (mask,), lambda b, a: b.xor(a, target.every_lane(b)))
    define(operator.neg, lanes, (lanes,), build.fneg)
    define(abs, lanes, (lanes,), target.absolute)


def _compare(symbol: str, builder: Builder, a: Value, b: Value) -> Value:
    return builder.fcmp_ordered(symbol, a, b)


def _define_pointers(target: Target) -> None:
    def define(pointer: Any, element: Any, stride: int, load: Any, store: Any) -> None:
        def at(builder: Builder, base: Value, index: Value) -> Value:
            return builder.gep(base, [builder.mul(index, INT64(stride))], inbounds=True)

        def get(builder: Builder, base: Value, index: Value) -> Value:
            return load(builder, at(builder, base, index))

        def put(builder: Builder, base: Value, index: Value, value: Value) -> None:
            store(builder, at(builder, base, index), value)

        for form in (operator.add, operator.iadd):
            _define(target, form, pointer, (pointer, types.intp), at)
        _define(target, operator.getitem, element, (pointer, types.intp), get)
        _define(target, operator.setitem, types.none, (pointer, types.intp, element), put)

    aligned = (partial(access, align=8 * target.width) for access in (target.load, target.store))
    define(vector, lanes, target.width, *aligned)
    define(numbers, types.float64, 1, ir.IRBuilder.load, target.store_number)
    define(integers, types.intp, 1, ir.IRBuilder.load, target.store_number)
