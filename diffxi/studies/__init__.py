"""Studies that train many times: backtests, frontiers and the paper's tables."""
