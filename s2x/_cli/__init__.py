"""The command line: arguments in, table out."""

from s2x._cli._command import main

__all__ = ["main"]
