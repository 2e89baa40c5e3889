"""Runnable jobs on public data. They use the public API alone."""
