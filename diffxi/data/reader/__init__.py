"""Returns as people have them, read by a pipeline of small steps. Start at `pipeline.py`."""

from diffxi.data.reader.pipeline import read_estimates, read_matrix, read_returns

__all__ = ["read_estimates", "read_matrix", "read_returns"]
