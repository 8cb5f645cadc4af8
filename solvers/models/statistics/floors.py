"""Floors that keep the divisors of the multilevel estimators off zero, and are too small to change anything else."""

# This is near the least normal double, 2.2e-308.
TINY = 1e-300
# The floor of an error or a tolerance is the square root of TINY, because errors are squared.
TINY_ERROR = 1e-150
