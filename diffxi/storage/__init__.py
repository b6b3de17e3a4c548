"""Exports, checkpoints and run folders."""
