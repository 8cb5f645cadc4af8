"""Quadratic elements for many samples of one random equation on one mesh. Samples run along the last axis of arrays."""
