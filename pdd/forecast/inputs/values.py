"""The numbers that stand for no value, and the units of those that are one."""

import re

import numpy as np

from solvers.arrays import Floats

_NINES = (999, 999.9, 9999, 9999.9, 99999)
_CODES = (*_NINES, *(-each for each in _NINES), -99, -99.9, -99.99, -999.99, -999999, -32767, -32768, 1e20, 9.96921e36)
_FAR = 1, 10  # ranges of the other values, beyond which a negative code, and a positive one, is taken for such
_FEWEST_OTHERS = 8
# The factor and the offset to the first unit of each kind.
_UNITS: list[dict[str, tuple[float, float]]] = [
    {
        "k|kelvins?|deg(rees?)?k": (1, 0),
        "(deg(rees?)?)?c(elsius)?": (1, 273.15),
        "(deg(rees?)?)?f(ahrenheit)?": (5 / 9, 459.67 * 5 / 9),
    },
    {"pa|pascals?": (1, 0), "hpa|mb(ar)?|millibars?": (100, 0), "kpa": (1000, 0)},
    {
        "m|met(re|er)s?": (1, 0),
        "cm": (0.01, 0),
        "mm|kg(m-2|/m2)": (0.001, 0),
        "km": (1000, 0),
        "in(ch(es)?)?": (0.0254, 0),
        "ft|feet": (0.3048, 0),
    },
    {"m/s|ms-1": (1, 0), "km/h|kmh-1": (1 / 3.6, 0), "kts?|kn|knots?": (1852 / 3600, 0), "mph": (0.44704, 0)},
    {"m3/s|m3s-1|cumecs?": (1, 0), "l/s": (0.001, 0), "cfs|ft3/s|ft3s-1": (0.3048**3, 0)},
]


def _equal(values: Floats, code: float) -> np.ndarray:
    """In single precision too."""
    return np.abs(values - code) <= 1e-7 * abs(code)


def without_codes(values: Floats, missing: float | None, found: set[float]) -> Floats:
    """With NaN for `missing`. If that is not given, also for a usual code of missing values that lies far from all the
    others; it is added to those `found`."""
    if missing is not None:
        return np.where(_equal(values, missing), np.nan, values)
    while values.size:
        ends = np.array([np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)])
        if not (codes := [code for code in _CODES if _equal(ends, code).any() and _is_code(values, code, found)]):
            break
        found.add(codes[0])
        values = np.where(_equal(values, codes[0]), np.nan, values)
    return values


def _is_code(values: Floats, code: float, found: set[float]) -> bool:
    others = values[np.isfinite(values) & ~np.any([_equal(values, each) for each in _CODES], axis=0)]
    if code in found or len(others) < _FEWEST_OTHERS:
        return code in found
    low, high = others.min(), others.max()
    return bool(code < 0 <= low or max(low - code, code - high) > _FAR[code > 0] * (high - low))


def _plain(unit: str) -> str:
    return re.sub("[\\s_*^.°º]", "", unit.casefold().replace("²", "2").replace("³", "3"))


def conversion(unit: str, wanted: str) -> tuple[float, float] | None:
    """The factor and the offset from one unit to another; None if they differ and no conversion is known."""
    if not unit or not wanted or _plain(unit) == _plain(wanted):
        return 1, 0
    for kind in _UNITS:
        found = [each for name in (unit, wanted) for key, each in kind.items() if re.fullmatch(key, _plain(name))]
        if len(found) == 2:
            return found[0][0] / found[1][0], (found[0][1] - found[1][1]) / found[1][0]
    return None
