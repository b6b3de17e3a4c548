"""What a table of weights earns, once they drift with returns and trades are paid for."""

import numpy as np


def book(weights: np.ndarray, returns: np.ndarray, cost: float) -> tuple[np.ndarray, np.ndarray]:
    """Net returns and the value traded, each (T,), of weights (T, n) held over returns (T, n).

    The first portfolio is bought from cash. An asset whose return is missing while it is held
    counts as sold at its last price. `cost` is a fraction of the value traded.
    """
    growth = weights * (1 + np.nan_to_num(returns))
    wealth = growth.sum(1, keepdims=True)
    drifted = np.divide(growth, wealth, out=np.zeros_like(growth), where=wealth > 0)
    before = np.vstack([np.zeros(weights.shape[1]), drifted[:-1]])
    traded = np.abs(weights - before).sum(1)
    return (weights * np.nan_to_num(returns)).sum(1) - cost * traded, traded
