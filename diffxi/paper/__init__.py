"""The paper's theorems and experiments, in which the true μ is known."""
