"""The problem written in cvxpy and wrapped as a `CvxpyLayer`: the definition of the layer.

`general` states it with every term. `paper` states the paper's problem, with a full Ξ or a
penalised Σ if asked, and scales each asset so that even Theorem 3's ξ can be solved. Behind both
stands diffcp, or Clarabel or Moreau (`cones`) with an exact finish (`refinement`).
"""
