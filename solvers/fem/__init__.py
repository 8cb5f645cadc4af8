"""Finite elements: assembly, elimination, refinement, and functions on a mesh."""
