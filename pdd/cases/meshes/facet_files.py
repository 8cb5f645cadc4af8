"""STL and OBJ files. meshio refuses many that CAD programs write, drops their groups, and is slow on large ones."""

import re
from collections import defaultdict

import numpy as np

from solvers.arrays import Floats, Integers

Faces = tuple[Floats, list[tuple[Integers, list[str]]]]  # the points; and runs of like faces, each with its tags
_HEADER, _FACET = 84, np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])


def is_binary_stl(data: bytes) -> bool:
    """Its header may begin with "solid" too."""
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    return count > 0 and 0 <= len(data) - _HEADER - count * _FACET.itemsize < _FACET.itemsize


def binary_stl(data: bytes) -> Faces:
    corners = np.frombuffer(data, _FACET, (len(data) - _HEADER) // _FACET.itemsize, _HEADER)["corners"].reshape(-1, 3)
    return as_typed(corners), [(np.arange(len(corners)).reshape(-1, 3), [])]


def as_typed(points: Floats) -> Floats:
    """In double precision. A single-precision 0.7 becomes 0.7 and not 0.699999988, so that z >= 0.7 holds there."""
    if points.dtype != np.float32:
        return points.astype(float)
    with np.errstate(all="ignore"):
        wide = points.astype(float)
        scales = 10.0 ** np.arange(23)
        scale = scales[np.clip(np.nan_to_num(6 - np.floor(np.log10(np.abs(wide)))), 0, 22).astype(int)]
        short = np.round(wide * scale) / scale
        return np.where(short.astype(np.float32) == points, short, wide)


def text_stl(text: str) -> Faces:
    """The name of each solid is a tag."""
    parts = re.split(r"(?im)^[ \t]*solid\b(.*)$", text)
    points, runs, count = [], [], 0
    for name, body in zip(["", *parts[1::2]], map(str.lower, parts[::2]), strict=True):
        if rows := re.findall(r"^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)[ \t]*$", body, re.MULTILINE):
            if len(rows) != 3 * body.count("endloop"):
                raise ValueError("a facet does not have three corners of three numbers")
            points.append(np.array(rows, dtype=float))
            runs.append((count + np.arange(len(rows)).reshape(-1, 3), [name.strip()] * bool(name.strip())))
            count += len(rows)
    if not runs:
        raise ValueError("it holds no facets, or is cut short")
    return np.concatenate(points), runs


def obj(text: str) -> Faces:
    """The names of groups, objects and materials are tags."""
    points, names, runs = list[list[float]](), dict[str, list[str]](), defaultdict(list)
    for line in text.replace("\\\n", " ").splitlines():
        word, *rest = line.partition("#")[0].split() or [""]
        if word == "v":
            x, y, z = map(float, rest[:3])
            points.append([x, y, z])
        elif word == "f" and len(rest) > 2:
            numbers = [int(each.partition("/")[0]) for each in rest]
            tags = (tag for own in names.values() for tag in own)
            runs[len(numbers), tuple(tags)].append([each - 1 if each >= 0 else len(points) + each for each in numbers])
        elif word in ("g", "o", "usemtl"):
            names[word] = rest if word == "g" else [" ".join(rest)]
    return np.array(points).reshape(-1, 3), [(np.array(faces), list(key[1])) for key, faces in runs.items()]
