"""Closed surfaces of triangles, for the benchmarks and tests of point values."""

import numpy as np
from scipy.spatial import ConvexHull

import pdd


def sphere(triangles: int, radius: float = 1) -> pdd.Surface:
    """With its corners on a Fibonacci spiral, and its triangles in no particular orientation."""
    k = np.arange(triangles // 2 + 2)
    z, angle = 1 - (2 * k + 1) / len(k), np.pi * (3 - 5**0.5) * k
    points = np.column_stack([np.sqrt(1 - z**2) * np.cos(angle), np.sqrt(1 - z**2) * np.sin(angle), z])
    return pdd.Surface(radius * points, ConvexHull(points).simplices)


def prism(outline: list[tuple[float, float]], height: float) -> pdd.Surface:
    """Over a polygon, all of which can be seen from its first corner."""
    count = len(outline)
    points = [(x, y, z) for z in (0, height) for x, y in outline]
    caps = [(base, base + k, base + k + 1) for base in (0, count) for k in range(1, count - 1)]
    walls = [(k, (k + 1) % count, count + k) for k in range(count)]
    walls += [((k + 1) % count, count + k, count + (k + 1) % count) for k in range(count)]
    return pdd.Surface(np.array(points, dtype=float), np.array(caps + walls))


def together(*surfaces: pdd.Surface) -> pdd.Surface:
    starts = np.cumsum([0, *(len(each.points) for each in surfaces)])
    triangles = [each.triangles + start for each, start in zip(surfaces, starts, strict=False)]
    return pdd.Surface(np.concatenate([each.points for each in surfaces]), np.concatenate(triangles))
