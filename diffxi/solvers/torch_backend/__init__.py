"""The problem in batched tensor operations, on the inputs' device. `general.py` has the outline.

Inside this package a number for each row is a column (B, 1).
"""
