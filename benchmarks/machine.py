"""The machine that the figures come from."""

import os
import platform

from benchmarks.report import table
from pdd.cli.doctor import processor


def description() -> str:
    name, vectors, _ = processor()
    row = [f"`{name}`", vectors, os.cpu_count(), platform.python_version()]
    return table(["Processor, by LLVM's name", "Vector instructions", "Cores", "Python"], [row])
