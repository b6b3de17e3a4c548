"""A learned Ξ inside other libraries. Each library is imported only by its own module."""
