"""Elliptic problems in the plane, on triangles."""
