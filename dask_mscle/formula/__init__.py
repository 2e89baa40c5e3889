"""From formula text to a frozen encoding, and from Arrow batches to model matrices."""
