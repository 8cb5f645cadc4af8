"""Quadratic elements for many samples of one equation on one mesh."""
