"""Files and named data sets, read as labelled returns."""

from diffxi.data.desk.bounds import read_bounds
from diffxi.data.desk.costs import read_borrow_fees, read_costs, read_prices, read_volumes
from diffxi.data.desk.holdings import Holdings, read_holdings
from diffxi.data.desk.risk_free import read_risk_free
from diffxi.data.desk.risk_model import RiskModelTables, read_risk_model
from diffxi.data.desk.sectors import read_sectors
from diffxi.data.desk.weights import read_benchmark, read_weights
from diffxi.data.reader import (
    Forecasts,
    Parsed,
    parse_returns,
    read_estimates,
    read_exposures,
    read_features,
    read_forecasts,
    read_matrix,
    read_returns,
    read_signals,
    read_xi,
)

__all__ = [
    "Forecasts",
    "Holdings",
    "Parsed",
    "RiskModelTables",
    "parse_returns",
    "read_benchmark",
    "read_borrow_fees",
    "read_bounds",
    "read_costs",
    "read_estimates",
    "read_exposures",
    "read_features",
    "read_forecasts",
    "read_holdings",
    "read_matrix",
    "read_prices",
    "read_returns",
    "read_risk_free",
    "read_risk_model",
    "read_sectors",
    "read_signals",
    "read_volumes",
    "read_weights",
    "read_xi",
]
