"""Elliptic problems in three dimensions, on boxes."""
