"""Domains, their partitions, quadtrees and meshes."""
