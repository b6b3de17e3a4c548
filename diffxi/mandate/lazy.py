"""NumPy, loaded on first use, so that `--help` does not wait for it."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    import numpy as np
else:
    np = lazy_loader.load("numpy")

__all__ = ["np"]
