"""Limits on the number of names and on the least sizes, which are not convex.

Under them each weight lies in one of a few intervals, its `pieces`. A choice of pieces is only a
row of bounds, so `search` tries many at once on an ordinary solver, in the order that `moves`
expects them to gain. `feasibility` finds a first choice where that fails, or names the conflict.
"""
