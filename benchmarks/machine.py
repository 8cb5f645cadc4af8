"""The machine that the figures come from."""

import os
import platform

import llvmlite.binding as llvm

from benchmarks.report import table

_VECTORS = {"avx512f": "AVX-512", "avx2": "AVX2", "neon": "NEON"}  # the widest first


def description() -> str:
    features = llvm.get_host_cpu_features()
    vectors = next((name for key, name in _VECTORS.items() if features.get(key)), "other")
    row = [f"`{llvm.get_host_cpu_name()}`", vectors, os.cpu_count(), platform.python_version()]
    return table(["Processor, by LLVM's name", "Vector instructions", "Cores", "Python"], [row])
