"""Models of each date's terms: their interface, their inputs, and the built-in one."""
