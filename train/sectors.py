"""Learn from trailing means of sector returns, then see whether that would have paid.

python train/sectors.py [RETURNS]
"""

import sys

import diffxi

returns = diffxi.read_returns(sys.argv[1] if sys.argv[1:] else "paper-sectors")
mandate = {"window": 12, "max_weight": 0.3}

learned = diffxi.fit(returns, **mandate)
print(learned.verdict, diffxi.allocate(learned).weights.round(3), sep="\n\n", end="\n\n")

backtest = diffxi.backtest(returns, refit_every=36, cost_bps=10, **mandate)
print(backtest.summary[["return", "volatility", "sharpe", "turnover"]].round(3), end="\n\n")
print(backtest.verdict)
