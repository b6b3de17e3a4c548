"""The problem written in cvxpy and wrapped as a `CvxpyLayer`: the definition of the layer.

`program` states it, `scaling` brings each row to unit size, and `solver` tries ever tighter routes
until an answer passes the check. Behind the layer stands diffcp, or else Clarabel or Moreau
(`cones`) with an exact finish (`refinement`).
"""
