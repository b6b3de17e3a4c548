"""Problem (4), its checks and gradient rule, and one backend for each way to solve it."""
