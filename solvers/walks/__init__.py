"""Random walks: on patches for the residual rounds, and by Euler steps for the published methods."""
