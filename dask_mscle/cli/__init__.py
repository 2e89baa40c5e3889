"""The `dask-mscle` command. Heavy imports wait until a command runs."""

from .commands import cli as main

__all__ = ["main"]
