"""The paper's constructions and optimality systems, each checked by solving."""

from diffxi.theory.theorems import theorem1_xi, theorem2_xi, theorem3_xi

__all__ = ["theorem1_xi", "theorem2_xi", "theorem3_xi"]
