"""The next period's weights and trades, from a learned Ξ and whatever is fresh. Start at `run`.

Fresh inputs are read into a panel as training's were, and `stored` fills in the rest. The policy
then builds the period's problem, as it does on each date of a backtest.
"""
