"""Forecasts and observations in delimited text, or in a pandas table."""
