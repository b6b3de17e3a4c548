"""Estimates that the backtests of a sweep have in common, worked out once in each process."""

import functools
import hashlib
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
R = TypeVar("R")

_MOST_BYTES = 2**29


@dataclass
class _Store:
    results: dict[Hashable, Any] = field(default_factory=dict)
    size: int = 0


_store: ContextVar[_Store | None] = ContextVar("store", default=None)


@functools.lru_cache(maxsize=1)
def _store_of(sweep: Hashable) -> _Store:
    return _Store()


forget = _store_of.cache_clear


@contextmanager
def sharing(sweep: Hashable) -> Iterator[None]:
    """Let `shared` functions keep their results, until this process works for another sweep."""
    token = _store.set(_store_of(sweep))
    try:
        yield
    finally:
        _store.reset(token)


def shared(function: Callable[P, R]) -> Callable[P, R]:
    """For a pure function that returns arrays, which its callers must never change."""

    @functools.wraps(function)
    def recalled(*arguments: P.args, **keywords: P.kwargs) -> R:
        if keywords or (store := _store.get()) is None:
            return function(*arguments, **keywords)
        key = function.__name__, *map(_key, arguments)
        if key not in store.results:
            result: Any = function(*arguments, **keywords)
            # A full store keeps what it has. Each backtest reads in the same order, so to drop
            # the oldest would always lose the next that is wanted.
            if store.size > _MOST_BYTES:
                return result
            store.size += sum(x.nbytes for x in (result if isinstance(result, tuple) else [result]))
            store.results[key] = result
        return store.results[key]

    return recalled


def _key(value: Any) -> Hashable:
    if not isinstance(value, np.ndarray):
        return value
    content = np.ascontiguousarray(value).data
    return value.shape, hashlib.sha1(content, usedforsecurity=False).digest()
