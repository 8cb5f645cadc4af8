"""Domains, their partitions and meshes."""
