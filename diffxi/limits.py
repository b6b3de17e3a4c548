"""Sizes past which input is refused before any memory is allocated for it."""

from diffxi.errors import InputError

MAX_ASSETS = 10_000
MAX_ROWS = 50_000_000
MAX_TRIALS = 10_000_000
MAX_CELLS = 500_000_000
MAX_FILE_BYTES = 4 * 2**30


def require_within(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,} is past diffxi's limit of {limit:,}. {remedy}")
