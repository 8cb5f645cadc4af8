"""Walks on spheres and Euler walks, and what they do at a wall."""
