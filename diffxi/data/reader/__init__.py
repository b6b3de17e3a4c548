"""Tables as people have them, read by a pipeline of small steps. Start at `pipeline.py`."""

from diffxi.data.reader.forecasts import (
    Forecasts,
    read_estimates,
    read_exposures,
    read_features,
    read_forecasts,
    read_signals,
    read_xi,
)
from diffxi.data.reader.pipeline import parse_returns, read_matrix, read_returns
from diffxi.data.reader.result import Parsed

__all__ = [
    "Forecasts",
    "Parsed",
    "parse_returns",
    "read_estimates",
    "read_exposures",
    "read_features",
    "read_forecasts",
    "read_matrix",
    "read_returns",
    "read_signals",
    "read_xi",
]
