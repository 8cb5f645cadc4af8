"""Numerics for one process: no MPI, no files, no printing."""
