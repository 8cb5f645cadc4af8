"""Mesh and surface files."""
