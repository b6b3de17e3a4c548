"""The next period's weights and trades, from a learned Ξ and whatever is fresh. Start at `run`.

`from_returns` and `from_export` each build the period's problem: the first from a panel, as
training does, and the second from what the export stored.
`book` reads today's holdings, and `mandate` today's limits.
"""
