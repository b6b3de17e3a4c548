"""The compiled CPU backend. `general.py` runs the general method, and `simplex/` the paper's."""
