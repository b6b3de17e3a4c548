"""Sizes past which input is refused, before any memory is allocated for it."""

from collections.abc import Iterator
from contextlib import contextmanager

from diffxi.errors import InputError

MAX_ASSETS = 10_000
MAX_ROWS = 50_000_000
MAX_TRIALS = 10_000_000
MAX_COMBINATIONS = 1_000
MAX_CELLS = 500_000_000
MAX_FILE_BYTES = 4 * 2**30
SURELY_PERCENT = 5  # no mandate has a weight of 500%


def require_within(count: int, limit: int, what: str, remedy: str) -> None:
    if count > limit:
        raise InputError(f"{what}: {count:,} is past diffxi's limit of {limit:,}. {remedy}")


@contextmanager
def memory_explained() -> Iterator[None]:
    """Input within the limits may still be too large for the machine. Say what to do then."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        # torch reports it as a RuntimeError, in other words on the CPU than on a GPU.
        words = "can't allocate memory", "out of memory"
        if not isinstance(error, MemoryError) and not any(each in str(error) for each in words):
            raise
        raise InputError(
            "There is not enough memory for this job. A dense Σ takes memory as the square of "
            "the assets, so use a factor model (--covariance factor, or diffxi.FactorCovariance). "
            "Or give fewer assets or dates, or a smaller batch (--batch-size)."
        ) from None
