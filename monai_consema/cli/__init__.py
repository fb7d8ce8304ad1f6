"""The command line: arguments in, text out."""

from monai_consema.cli.program import main

__all__ = ["main"]
