"""Multilevel Monte Carlo: estimators, the allocation of samples, and diagnostics."""
