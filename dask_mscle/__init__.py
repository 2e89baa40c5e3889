"""Regression on Parquet lakes too large for memory."""
