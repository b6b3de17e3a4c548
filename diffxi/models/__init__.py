"""Models of ξ, and the features that they read."""
