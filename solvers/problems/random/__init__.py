"""Uncertain inputs, and equations that have them."""
