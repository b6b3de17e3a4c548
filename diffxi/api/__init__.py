"""Settings in, objects and files out. Nothing above this package knows of settings."""
