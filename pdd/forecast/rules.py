"""The scoringrules library, without the seconds that it takes to import beside numba."""

import importlib
import sys
from functools import cache
from typing import Any


@cache
def scoring_rules() -> Any:
    """Its NumPy backend is all that we use. Where it finds numba, which is optional to it, it compiles another as it is
    imported. So numba is hidden meanwhile, and this copy is kept from the user's own imports."""
    if "scoringrules" in sys.modules:
        return sys.modules["scoringrules"]
    hidden = sys.modules.get("numba")
    sys.modules["numba"] = None  # type: ignore[assignment]
    try:
        return importlib.import_module("scoringrules")
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "scoringrules" or name == "numba"]:
            del sys.modules[name]
        if hidden is not None:
            sys.modules["numba"] = hidden
