"""The patch walker as a plain scalar numba loop, for walls that absorb: the baseline of its speed, and a reference."""

import math
from typing import Any

import numba
import numpy as np

from solvers.arrays import Floats
from solvers.walks.endings import SHIFT
from solvers.walks.patch_walker import FADED, GROWTH, PatchGrid, add_to_hats


@numba.njit(fastmath=True, error_model="numpy")
def _walk(
    grid: PatchGrid, table: Floats, walls: Floats, panels: Any, start: Floats, shortest: float, rng: Any, tally: Floats
) -> int:
    """One walk. A row of `walls` has the inward normal, the offset, the two ends along the wall, and its grid line."""
    x, y, log_weight, steps = start[0], start[1], 0.0, 0
    columns, lines = int(grid.cells_x * grid.table_cells), int(grid.cells_y * grid.table_cells)
    while log_weight >= FADED:
        i = min(max(int((x - grid.left) / grid.width * grid.table_cells), 0), columns - 1)
        row = i * lines + min(max(int((y - grid.bottom) / grid.height * grid.table_cells), 0), lines - 1)
        scale = min((shortest + GROWTH * math.sqrt((x - start[0]) ** 2 + (y - start[1]) ** 2)) / table[row, 7], 1)
        s11, s21, s22, share = table[row, 0] * scale, table[row, 1] * scale, table[row, 2] * scale, scale * scale
        first, second = rng.standard_normal(), rng.standard_normal()
        x1, y1 = x + table[row, 3] * share + s11 * first, y + table[row, 4] * share + s21 * first + s22 * second
        wall, part = -1, 2.0
        for k in range(len(walls)):
            normal_x, normal_y = walls[k, 0], walls[k, 1]
            before, after = normal_x * x + normal_y * y - walls[k, 2], normal_x * x1 + normal_y * y1 - walls[k, 2]
            if before > 0 and after * abs(after) < SHIFT**2 * (
                (s11 * normal_x + s21 * normal_y) ** 2 + (s22 * normal_y) ** 2
            ):
                t = before / (before - after) if after < 0 else 1.0
                if (
                    walls[k, 3] <= normal_y * (x + t * (x1 - x)) - normal_x * (y + t * (y1 - y)) <= walls[k, 4]
                    and t < part
                ):
                    wall, part = k, t
        x1, y1 = x + min(part, 1) * (x1 - x), y + min(part, 1) * (y1 - y)
        exponential = rng.standard_exponential()
        for n0, n1, t0, t1, variance, cell, cells, first_line in (
            (x - grid.left, x1 - grid.left, y, y1, s11 * s11, grid.width, grid.cells_x, 0),
            (
                y - grid.bottom,
                y1 - grid.bottom,
                x,
                x1,
                s21 * s21 + s22 * s22,
                grid.height,
                grid.cells_y,
                int(grid.cells_x) + 1,
            ),
        ):
            line = round((n0 + n1) / 2 / cell)
            before, after = n0 - line * cell, n1 - line * cell
            if 0 < line < cells and 2 * before * after <= variance * exponential:
                gap, weight = abs(before) + abs(after), math.exp(log_weight + 0.5 * table[row, 5] * share)
                density = math.pi / ((math.pi - 1) * gap + math.sqrt(gap * gap + 2 * math.pi * variance))
                add_to_hats(
                    tally,
                    panels,
                    first_line + line,
                    t0 + abs(before) / gap * (t1 - t0),
                    weight * table[row, 6] * share * density,
                )
        x, y, log_weight, steps = x1, y1, log_weight + table[row, 5] * share, steps + 1
        if wall >= 0:
            if walls[wall, 5] >= 0:
                add_to_hats(
                    tally, panels, int(walls[wall, 5]), y if walls[wall, 5] <= grid.cells_x else x, math.exp(log_weight)
                )
            break
    return steps


@numba.njit
def _walks(
    grid: PatchGrid,
    table: Floats,
    walls: Floats,
    panels: Any,
    start: Floats,
    shortest: float,
    rng: Any,
    tally: Floats,
    count: int,
) -> int:
    steps = 0
    for _ in range(count):
        steps += _walk(grid, table, walls, panels, start, shortest, rng, tally)
    return steps


def scalar_walk_patch(*arguments: Any) -> int:
    """What `walk_patch` does with the same arguments, on NumPy's random numbers."""
    grid, table, walls, panels, starts, spacings, seed, count, _, tallies = arguments
    first, last = walls[:, :2] @ [1, 1j], walls[:, 2:4] @ [1, 1j]
    along, rng, steps = (last - first) / np.abs(last - first), np.random.default_rng(seed), 0
    lines = np.column_stack(
        [-along.imag, along.real, (first / along).imag, (first / along).real, (last / along).real, walls[:, 5]]
    )
    for start, spacing, tally in zip(starts, spacings, tallies, strict=True):
        seen = (start @ [1, 1j]) / along
        clear = np.hypot(seen.imag - lines[:, 2], seen.real - np.clip(seen.real, lines[:, 3], lines[:, 4])).min()
        steps += _walks(grid, table, lines, panels, start, min(spacing, clear) / 2, rng, tally, count)
    tallies /= count
    return steps
