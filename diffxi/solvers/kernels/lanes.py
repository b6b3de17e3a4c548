"""Many numbers at once: the types and the operations in which kernels are written.

A `Lanes` value holds `WIDTH` float64: a SIMD register on the CPU, and one number in each thread of
a warp on a GPU. Arithmetic and comparisons act on all lanes, so kernels are written as for one
number, with `where` in place of `if`. A plain number is accepted wherever Lanes are wanted, and is
the same in every lane, as is every branch. The general method puts assets of one problem in the
lanes, and `simplex` puts one asset of many problems there.

Pointers are indexed and offset as in C. `compiler/simd.py` and `compiler/warp.py` implement the
operations below, each under its own name.
"""

# mypy: disable-error-code="empty-body"
from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

F = TypeVar("F", bound=Callable[..., Any])

SIMD_WIDTH, WARP_WIDTH = 8, 32
# The compiler's process sets these, before it imports any kernel.
WIDTH, HAS_32_REGISTERS = SIMD_WIDTH, True  # that each hold whole Lanes

# Names for annotations. Their values exist only inside compiled code.
Lanes = Any
Mask = Any  # one truth value a lane
Vector = Any  # a pointer to consecutive Lanes
Numbers = Any  # a pointer to consecutive float64
Integers = Any  # a pointer to consecutive int64

OPERATIONS: list[Callable[..., Any]] = []
KERNELS: list[Callable[..., Any]] = []
ENTRY_POINTS: list[Callable[..., Any]] = []


def kernel(function: F) -> F:
    """Let compiled code call a function. It may allocate nothing, and never raise."""
    KERNELS.append(function)
    return function


def entry_point(function: F) -> F:
    """A kernel that each worker, a thread or a warp, is launched on.

    Its parameters are numbers, or named tuples of them. The last two are the address of a counter
    that all workers share, and that of the worker's own memory, aligned for Lanes.
    """
    ENTRY_POINTS.append(function)
    return function


def _operation(function: F) -> F:
    OPERATIONS.append(function)
    return function


@_operation
def splat(value: Lanes) -> Lanes:
    """One number in every lane."""


@_operation
def where(condition: Mask, yes: Lanes, no: Lanes) -> Lanes: ...


@_operation
def maximum(a: Lanes, b: Lanes) -> Lanes:
    """b where either is NaN."""


@_operation
def minimum(a: Lanes, b: Lanes) -> Lanes:
    """b where either is NaN."""


@_operation
def sqrt(value: Lanes) -> Lanes: ...


@_operation
def every_lane() -> Mask: ...


@_operation
def any_lane(condition: Mask) -> bool: ...


@_operation
def lane(value: Lanes, index: int) -> float: ...


@_operation
def lane_numbers() -> Lanes:
    """0, 1, 2 and so on."""


@_operation
def lane_sum(value: Lanes) -> float:
    """Half is added to half, in an order that is the same on every processor of a kind."""


@_operation
def subtract_sums(base: Numbers, a: Lanes, b: Lanes, c: Lanes, d: Lanes) -> None:
    """Take the `lane_sum` of each from one of four consecutive numbers."""


@_operation
def lane_max(value: Lanes) -> float: ...


@_operation
def load(base: Numbers) -> Lanes:
    """Consecutive numbers, from any address."""


@_operation
def store(base: Numbers, value: Lanes) -> None:
    """Consecutive numbers, to any address."""


@_operation
def gather(base: Numbers, indices: Lanes) -> Lanes:
    """base[indices], a different element in each lane."""


@_operation
def scatter(base: Numbers, indices: Lanes, value: Lanes) -> None:
    """base[indices] = value. Lanes that share an index must share the value."""


@_operation
def compress(base: Numbers, condition: Mask, value: Lanes) -> int:
    """Store the marked lanes side by side, and return how many. The next place may be spoiled."""


@_operation
def numbers_at(address: int) -> Numbers: ...


@_operation
def integers_at(address: int) -> Integers: ...


@_operation
def vector_at(address: int) -> Vector:
    """The address must be a multiple of the size of Lanes."""


@_operation
def as_numbers(pointer: Vector) -> Numbers: ...


@_operation
def as_integers(pointer: Vector) -> Integers: ...


@_operation
def take_ticket(address: int) -> int:
    """The next number from a counter that workers share, or a huge one if the launch is over."""
