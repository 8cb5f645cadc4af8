"""The `pdd` command."""

import os

# Before NumPy is imported, which would start on each rank a pool of threads that it does not use.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
