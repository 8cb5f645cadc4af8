"""Finding the ranks. MPI is loaded only under a launcher, so a machine without it runs the same code on one."""

import os
import re
import sys
from typing import Any

from solvers.errors import InputError

# What launchers set: MPICH, Open MPI, and srun with or without PMIx.
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "SLURM_PROCID")


def launched_size() -> tuple[str, int] | None:
    """The variable in which a launcher gave the number of processes, and that number."""
    return next(((name, int(os.environ[name])) for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()), None)


def library() -> str:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return "none found, so pdd runs on one process; load the site's MPI, or install the `mpich` extra"
    return " ".join(re.split("[\n,\0]", MPI.Get_library_version())[0].split())


def world(comm: Any = None) -> Any:
    """The communicator to use, or None for a single process."""
    if comm is None:
        launched = (launched_size() or ("", 1))[1]
        if launched == 1 and "mpi4py.MPI" not in sys.modules and "PMIX_RANK" not in os.environ:
            return None
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            reason = f"no MPI library could be loaded ({str(error).splitlines()[0]})"
            raise InputError("launcher", f"{reason}. Load the site's MPI, or install the `mpich` extra") from error
        comm = MPI.COMM_WORLD
        if comm.size == 1 and launched > 1:
            raise InputError(
                "launcher",
                f"started {launched} processes, but the MPI library ({library()}) sees each one alone. "
                "Use the mpirun that belongs to that library, or point MPI4PY_LIBMPI at the launcher's library",
            )
    return comm if comm.size > 1 else None


def is_leader(comm: Any = None) -> bool:
    """Whether this process is rank 0, which alone prints and writes."""
    try:
        comm = world(comm)
    except InputError:
        return next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), "0") == "0"
    return comm is None or bool(comm.rank == 0)
