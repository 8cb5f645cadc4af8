"""Importing the scoringrules library, which computes the CRPS and the Brier score, without its numba backend."""

import importlib
import sys
from functools import cache
from typing import Any


@cache
def scoring_rules() -> Any:
    """Return the module `scoringrules`, of which only the NumPy backend may be used.

    If the library finds numba, it spends seconds of its import on compiling a second backend. So numba is hidden while
    it is imported. This copy is then removed from `sys.modules`, so that the user's own import gets a complete one.
    """
    if "scoringrules" in sys.modules:
        return sys.modules["scoringrules"]
    numba = sys.modules.get("numba")
    sys.modules["numba"] = None  # type: ignore[assignment]  # `import numba` now raises ImportError
    try:
        return importlib.import_module("scoringrules")
    finally:
        for name in list(sys.modules):
            package = name.partition(".")[0]
            if package == "scoringrules" or name == "numba":
                del sys.modules[name]
        if numba is not None:
            sys.modules["numba"] = numba
