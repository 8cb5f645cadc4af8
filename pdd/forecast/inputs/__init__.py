"""Forecasts and observations as forecasters have them. What could be read in two ways is refused, not guessed.

Every source becomes a list of `Variable`s. From those come the values, and the time, lead and station of each row.
"""
