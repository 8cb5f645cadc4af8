"""The operating systems that pdd runs on."""

import importlib.util
import sys


def unsupported() -> str | None:
    """Return why pdd cannot run on this system, or None if it can. It needs POSIX locks and signals."""
    if sys.platform == "win32" or importlib.util.find_spec("fcntl") is None:
        return "Windows is not supported; run pdd under WSL 2, Linux or macOS"
    return None
