"""The paper's constructions and optimality systems, each checked by solving."""

from diffxi.paper.theory.optimality import (
    Certificate,
    Multipliers,
    certificate,
    multipliers,
    worst_case_mu,
)
from diffxi.paper.theory.theorems import theorem1_xi, theorem2_xi, theorem3_xi

__all__ = [
    "Certificate",
    "Multipliers",
    "certificate",
    "multipliers",
    "theorem1_xi",
    "theorem2_xi",
    "theorem3_xi",
    "worst_case_mu",
]
