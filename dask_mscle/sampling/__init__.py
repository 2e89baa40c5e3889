"""Plan, pilot, scan, merge and thin: from a lake to a subsample."""
