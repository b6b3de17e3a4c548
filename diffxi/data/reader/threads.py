"""Arrow's kernels release the GIL, so a large table's columns can be worked on side by side."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")

_THREADED_FROM = 200_000  # cells
_ITEMS_A_TASK = 16


def mapped(work: Callable[[T], R], items: Sequence[T], cells: int) -> Iterator[R]:
    """`map(work, items)`, in several threads if the table has enough cells to repay them.

    With a plain `pool.map`, a small file or one of 3,000 columns took up to 1.5 times as long.
    """
    import pyarrow as pa

    if cells < _THREADED_FROM or pa.cpu_count() == 1:
        yield from map(work, items)
        return
    size = max(min(_ITEMS_A_TASK, len(items) // pa.cpu_count()), 1)
    shares = [items[first : first + size] for first in range(0, len(items), size)]
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        for results in pool.map(lambda share: list(map(work, share)), shares):
            yield from results
