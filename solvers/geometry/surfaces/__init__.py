"""Closed surfaces of triangles, and the search for the nearest of them."""
