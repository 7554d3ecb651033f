"""The command line, with one module for each command."""

from .entry import main

__all__ = ["main"]
