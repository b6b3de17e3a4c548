"""The robust portfolio problem: its terms, their checks, and its optimality conditions.

With d = x − benchmark and z = x − holdings,

    maximise    μ̂ᵀx − √(dᵀΞd) − ½·risk_aversion·dᵀΣd
                − Σᵢ (costᵢ·|zᵢ| + impactᵢ·|zᵢ|^impact_power + borrowᵢ·max(−xᵢ, 0))
    subject to  dᵀΣd ≤ v,   Σᵢxᵢ = budget,   min_weight ≤ x ≤ max_weight,   lower ≤ Ax ≤ upper,
                Σᵢ|zᵢ| ≤ max_turnover,   Σᵢ|xᵢ| ≤ max_gross.
"""

from diffxi.constants import Route, Status
from diffxi.problem.covariance import FactorCovariance
from diffxi.problem.solution import Charges, LimitMultipliers, Solution
from diffxi.problem.terms import Constraints, Exposures

__all__ = [
    "Charges",
    "Constraints",
    "Exposures",
    "FactorCovariance",
    "LimitMultipliers",
    "Route",
    "Solution",
    "Status",
]
