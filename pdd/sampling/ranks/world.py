"""Finding the ranks, from the environment variables that launchers such as mpirun and srun set.

MPI is loaded only under a launcher, so a machine without it runs the same code on one process.

SLURM calls one srun a *step*, and each process that it starts a *task*. The shell of `srun --pty` is a task, and every
command in it inherits the variables of the whole step, although it is a single process.
"""

import os
import re
import sys
from typing import Any, NamedTuple

from solvers.errors import InputError

_STEP_SIZE = "SLURM_STEP_NUM_TASKS"
_SIZE_VARIABLES = (
    "PMI_SIZE",  # MPICH
    "OMPI_COMM_WORLD_SIZE",  # Open MPI
    "MPI_LOCALNRANKS",  # MPICH with -pmi-port; it counts only the ranks on this host
    _STEP_SIZE,
)
_RANK_VARIABLES = ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_ID", "PALS_RANKID", "SLURM_PROCID")
_HOST_SIZE_VARIABLES = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE")
_SIGNS_OF_A_LAUNCHER = ("PMIX_RANK", "PMI_PORT", "PALS_RANKID")  # from those that may give no size
_STANDARD_STREAMS = (0, 1, 2)


class Variable(NamedTuple):
    """An environment variable that holds a whole number."""

    name: str
    value: int


def world(comm: Any = None) -> Any:
    """Return the communicator to use, or None for a single process. `comm` is the user's own, if there is one."""
    if comm is None:
        comm = _launched_world()
    if comm is None or comm.size == 1:
        return None
    return comm


def is_leader(comm: Any = None) -> bool:
    """Return whether this process is rank 0, which alone prints and writes."""
    try:
        comm = world(comm)
    except InputError:
        # One of the processes that refuse must say why. The first may take itself for a shell's command, and go on.
        first_goes_on = _size_is_that_of_a_step() and not _is_the_task_itself()
        speaker = 1 if first_goes_on else 0
        return _launched_rank() == speaker
    return comm is None or bool(comm.rank == 0)


def launched_size() -> Variable | None:
    """Return the variable in which a launcher gave the number of processes, if one did."""
    return _first_variable(_SIZE_VARIABLES)


def ranks_for_each_core() -> float:
    """Return the ranks on this host over its cores, as far as mpirun tells, but at least 1."""
    variable = _first_variable(_HOST_SIZE_VARIABLES)
    ranks = variable.value if variable else 1
    return max(ranks / (os.cpu_count() or 1), 1)


def library() -> str:
    """Return the name and version of the MPI library, or else advice on getting one."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return "none found, so pdd runs on one process; load the site's MPI, or install the `mpich` extra"
    first_phrase = re.split("[\n,\0]", MPI.Get_library_version())[0]
    return " ".join(first_phrase.split())


def _launched_world() -> Any:
    """Return MPI's world, or None if MPI is not needed. Refuse a launcher that does not match the MPI library."""
    variable = launched_size()
    size = variable.value if variable else 1
    is_launched = size > 1 or any(name in os.environ for name in _SIGNS_OF_A_LAUNCHER)
    needs_mpi = is_launched and not _is_typed_in_a_shell()
    if not needs_mpi and "mpi4py.MPI" not in sys.modules:
        return None

    # If this is no shell's command after all, but the first task of a step that MPI does not see, the others refuse.
    may_be_alone = _size_is_that_of_a_step() and _may_be_in_a_shell()
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        if may_be_alone:
            return None
        reason = f"no MPI library could be loaded ({str(error).splitlines()[0]})"
        raise InputError("launcher", f"{reason}. Load the site's MPI, or install the `mpich` extra") from error

    has_siblings = size > 1 or (is_launched and _launched_rank() > 0)
    if MPI.COMM_WORLD.size == 1 and has_siblings and not may_be_alone:
        raise InputError(
            "launcher",
            f"started {size if size > 1 else 'several'} processes, but the MPI library ({library()}) sees each one "
            "alone. Use the mpirun that belongs to that library, or point MPI4PY_LIBMPI at the launcher's library",
        )
    return MPI.COMM_WORLD


def _first_variable(names: tuple[str, ...]) -> Variable | None:
    """Return the first of these environment variables that holds a whole number, or None if none does."""
    for name in names:
        text = os.environ.get(name, "")
        if text.isdigit():
            return Variable(name, int(text))
    return None


def _launched_rank() -> int:
    """Return the rank that a launcher gave this process, or 0 if none did."""
    variable = _first_variable(_RANK_VARIABLES)
    return variable.value if variable else 0


def _size_is_that_of_a_step() -> bool:
    """Return whether the number of processes is known only from SLURM's count of the tasks in a step."""
    variable = launched_size()
    return variable is not None and variable.name == _STEP_SIZE


def _is_the_task_itself() -> bool:
    """Return whether srun started this very process, and not a shell or a script above it."""
    return os.environ.get("SLURM_TASK_PID") == str(os.getpid())


def _may_be_in_a_shell() -> bool:
    """Return whether this process may be a command in the shell of `srun --pty`."""
    under_mpirun = "OMPI_COMM_WORLD_SIZE" in os.environ or "MPI_LOCALNRANKS" in os.environ
    return _STEP_SIZE in os.environ and not under_mpirun and not _is_the_task_itself() and _launched_rank() == 0


def _is_typed_in_a_shell() -> bool:
    """Return whether this process is surely a command in the shell of `srun --pty`, as it has that terminal."""
    return _may_be_in_a_shell() and "SLURM_PTY_PORT" in os.environ and any(map(os.isatty, _STANDARD_STREAMS))
