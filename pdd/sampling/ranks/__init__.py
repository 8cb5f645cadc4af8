"""Finding the ranks, and messages between them. No other code imports mpi4py."""
