"""The estimators: each decides how many samples to draw on which levels."""
