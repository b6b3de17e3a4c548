"""What a portfolio may hold and what it pays. Start at `term`, and then `mandate`.

The flags are derived from these modules, so none but `files` imports NumPy, pandas or torch.
"""
