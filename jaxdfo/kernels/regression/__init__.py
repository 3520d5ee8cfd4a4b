"""Sparse models of values that may be noisy: from a given table, or from random points."""
