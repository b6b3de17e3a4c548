"""From what is known on a date to weights, and from weights to returns and costs."""
