"""The command line: flags, wiring and printing. Heavy imports wait until a command runs."""

from diffxi.cli.app import main

__all__ = ["main"]
