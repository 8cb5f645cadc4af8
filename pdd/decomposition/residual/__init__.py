"""`control = "residual"`: rounds of fixed cost, each of which cuts the error by a constant factor."""
