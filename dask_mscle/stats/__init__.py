"""Families, designs, estimators and inference: arrays in, arrays out.

Per-row arrays put rows last. A model has one *output* (linear predictor), or one per class
other than the baseline; a family with a dispersion has one further score row for its logarithm.
"""
