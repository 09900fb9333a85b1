"""The `mvref` command."""

from mvref.cli.commands import main, run

__all__ = ["main", "run"]
