"""The paper's problem, a row to each lane.

Rows are first solved without the cap (`cap_free`). Those that break it go to Newton's method on
their support (`capped`). No lane ever reads another, so no row's answer depends on its neighbours.
"""
