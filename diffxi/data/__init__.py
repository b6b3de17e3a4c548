"""Files and named data sets, read as labelled returns."""

from diffxi.data.reader import read_estimates, read_matrix, read_returns

__all__ = ["read_estimates", "read_matrix", "read_returns"]
