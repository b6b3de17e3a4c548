"""Solving the problem: one folder for each backend, and what they share.

`call` turns terms into weights, through `autograd`. `routes` sends each row to the fastest method
that takes it, `recovery` handles the rows that are left, and `gradients` holds the gradient rule.
"""
