"""Spreads work over ranks and merges what comes back. Knows nothing of PDEs."""
