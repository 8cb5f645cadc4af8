"""Ensemble forecasts from a multilevel hierarchy, and their calibration against observations."""
