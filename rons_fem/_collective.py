"""Agreement between ranks: sums, and errors that reach every rank."""

import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from types import TracebackType

from mpi4py import MPI

import numpy as np

from rons_fem._errors import RONSError

#: Seconds for which a rank that has failed waits for the others before it ends the job.
PATIENCE = 20.0
_ALONE = nullcontext()


def total(comm: MPI.Comm, local: np.ndarray) -> np.ndarray:
    """Sum a contiguous array over the ranks, in place, in one reduction."""
    if comm.size > 1 and local.size:
        comm.Allreduce(MPI.IN_PLACE, local)
    return local


def together(comm: MPI.Comm) -> AbstractContextManager[None]:
    """Run a block that may fail on some ranks only, and raise on all of them if it does.

    A rank that failed raises its own exception, the others a `RONSError` that quotes it.
    If the others never leave the block, because they wait in it for the rank that failed,
    that rank prints its exception and aborts the job.
    """
    return _ALONE if comm.size == 1 else _together(comm)


@contextmanager
def _together(comm: MPI.Comm) -> Iterator[None]:
    first = np.array([comm.size])
    try:
        yield
    except Exception as error:
        first[0] = comm.rank
        request = comm.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN)
        deadline = time.monotonic() + PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:
                traceback.print_exception(error)
                _abort()
            time.sleep(1e-3)
        kind = "" if isinstance(error, RONSError) else f"{type(error).__name__}: "
        comm.bcast(f"{kind}{error}", root=int(first[0]))
        raise
    comm.Iallreduce(MPI.IN_PLACE, first, op=MPI.MIN).Wait()
    if first[0] < comm.size:
        raise RONSError(f"On rank {first[0]}: {comm.bcast(None, root=int(first[0]))}")


def require_same(comm: MPI.Comm, arguments: dict[str, object]) -> None:
    """Refuse small arguments that differ between ranks, which would go on to hang or disagree."""
    if comm.size == 1:
        return
    first = comm.bcast(arguments)
    with together(comm):
        for what, given in arguments.items():
            if given != first[what] and repr(given) != repr(first[what]):  # NaN is like NaN
                raise RONSError(
                    f"The ranks differ in {what}: {given} against {first[what]}. Pass the same "
                    "on all. A number from assemble_scalar needs comm.allreduce first."
                )


def abort_on_uncaught(comm: MPI.Comm) -> None:
    """Make an exception that nobody catches end the whole job, as `python -m mpi4py` does.

    Without this the rank that failed waits in `MPI_Finalize`, and the others wait for it.
    """
    previous = sys.excepthook
    if comm.size == 1 or getattr(previous, "__module__", None) == __name__:
        return

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        previous(kind, error, trace)
        _abort()

    sys.excepthook = hook


def _abort() -> None:
    sys.stdout.flush()
    sys.stderr.flush()
    time.sleep(0.5)  # mpirun drops output that it has not yet forwarded
    MPI.COMM_WORLD.Abort(1)
