"""The operating systems that pdd runs on."""

import importlib.util
import sys


def unsupported() -> str | None:
    """Why it cannot run on this one. Checkpoints and the compile cache rest on POSIX locks and signals."""
    if sys.platform == "win32" or importlib.util.find_spec("fcntl") is None:
        return "Windows is not supported; run pdd under WSL 2, Linux or macOS"
    return None
