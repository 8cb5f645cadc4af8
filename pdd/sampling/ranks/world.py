"""Finding the ranks. MPI is loaded only under a launcher, so a machine without it runs the same code on one."""

import os
import re
import sys
from typing import Any

from solvers.errors import InputError

# What launchers set: MPICH, Open MPI, MPICH with -pmi-port (the ranks on this host), and srun.
_STEP_SIZE = "SLURM_STEP_NUM_TASKS"
_SIZE_VARIABLES = ("PMI_SIZE", "OMPI_COMM_WORLD_SIZE", "MPI_LOCALNRANKS", _STEP_SIZE)
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_ID", "PALS_RANKID", "SLURM_PROCID")
_WITHOUT_SIZE = ("PMIX_RANK", "PMI_PORT", "PALS_RANKID")


def _first(names: tuple[str, ...]) -> tuple[str, int] | None:
    return next(((name, int(os.environ[name])) for name in names if os.environ.get(name, "").isdigit()), None)


def _launched_rank() -> int:
    return (_first(_RANK_VARIABLES) or ("", 0))[1]


def _may_be_in_a_shell() -> bool:
    """Whether this may be one command in the shell of `srun --pty`, which keeps the variables of its whole step."""
    mpirun = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    is_the_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return _STEP_SIZE in os.environ and not mpirun and not is_the_task and _launched_rank() == 0


def launched_size() -> tuple[str, int] | None:
    """The variable in which a launcher gave the number of processes, and that number."""
    return _first(_SIZE_VARIABLES)


def ranks_for_each_core() -> float:
    """On this host, as far as mpirun tells; at least 1."""
    ranks = (_first(("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")) or ("", 1))[1]
    return max(ranks / (os.cpu_count() or 1), 1)


def library() -> str:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return "none found, so pdd runs on one process; load the site's MPI, or install the `mpich` extra"
    return " ".join(re.split("[\n,\0]", MPI.Get_library_version())[0].split())


def world(comm: Any = None) -> Any:
    """The communicator to use, or None for a single process."""
    if comm is None:
        variable, launched = launched_size() or ("", 1)
        expected = launched > 1 or any(name in os.environ for name in _WITHOUT_SIZE)
        in_terminal = _may_be_in_a_shell() and "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, range(3)))
        if (in_terminal or not expected) and "mpi4py.MPI" not in sys.modules:
            return None
        # If it is the first task of a step that MPI does not see, and not a shell, then the other tasks refuse.
        may_be_alone = variable == _STEP_SIZE and _may_be_in_a_shell()
        try:
            from mpi4py import MPI
        except (ImportError, RuntimeError) as error:
            if may_be_alone:
                return None
            reason = f"no MPI library could be loaded ({str(error).splitlines()[0]})"
            raise InputError("launcher", f"{reason}. Load the site's MPI, or install the `mpich` extra") from error
        comm = MPI.COMM_WORLD
        if comm.size == 1 and (launched > 1 or (expected and _launched_rank())) and not may_be_alone:
            raise InputError(
                "launcher",
                f"started {launched if launched > 1 else 'several'} processes, but the MPI library ({library()}) sees "
                "each one alone. Use the mpirun that belongs to that library, or point MPI4PY_LIBMPI at the launcher's "
                "library",
            )
    return comm if comm.size > 1 else None


def is_leader(comm: Any = None) -> bool:
    """Whether this process is rank 0, which alone prints and writes."""
    try:
        comm = world(comm)
    except InputError:
        first_runs_alone = (launched_size() or ("",))[0] == _STEP_SIZE and os.environ.get("SLURM_TASK_PID") != str(
            os.getpid()
        )
        return _launched_rank() == first_runs_alone
    return comm is None or bool(comm.rank == 0)
