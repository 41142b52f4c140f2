"""Ends a job that cannot go on, without losing what the ranks have written to their files.

Time alone cannot tell a slow rank from one that waits for a rank that has failed. So each rank
has a thread that listens to the others, and says so if the program is in such a wait. It cannot
run during a call of DOLFINx or PETSc, which hold the GIL: a wait in there is only reported.
"""

import atexit
import ctypes
import dis
import gc
import io
import signal
import sys
import threading
import time
import traceback
from contextlib import suppress
from functools import reduce
from types import FrameType, TracebackType

from mpi4py import MPI

#: Seconds after which a rank that has failed says so, and asks what keeps the others.
PATIENCE = 5.0
#: Seconds that the other ranks get to fail as well, or to flush, after an uncaught exception.
GRACE = 3.0
#: Seconds for Python's shutdown after that, since a destructor may be collective and hang.
SHUTDOWN = 120
#: No rank returns from these methods of a communicator until all have called them.
_BLOCKING = ("barrier", "allreduce", "allgather", "alltoall")
_DEAD, _ASK, _STUCK = range(3)


class _Listener:
    """Exchanges messages with the other ranks of the job, whatever the program is doing.

    Attributes:
        dead: The ranks that have had an uncaught exception.
        question: Numbers the waits of this rank, since an answer may come too late.
        stuck: The last question to which a rank answered that it waits for this one.
    """

    def __init__(self, comm: MPI.Comm) -> None:
        self._comm, self._sent = comm.Dup(), list[MPI.Request]()
        self.dead: set[int] = set()
        self.question, self.stuck = 0, -1
        self._stopped, self._lock = threading.Event(), threading.Lock()
        self._thread = threading.Thread(target=self._run, name="rons_fem", daemon=True)
        if MPI.Query_thread() == MPI.THREAD_MULTIPLE:
            self._thread.start()
            atexit.register(self._stop)
            # An explicit MPI.Finalize() begins by deleting the attributes of COMM_SELF.
            MPI.COMM_SELF.Set_attr(MPI.Comm.Create_keyval(delete_fn=self._stop), None)

    def _run(self) -> None:
        while not self._stopped.wait(0.1):
            self.listen()
            if self.dead - {self._comm.rank}:
                flush_files()

    def _stop(self, *_: object) -> None:
        self._stopped.set()
        self._thread.join()

    def tell(self, tag: int) -> None:
        """Send a message to every rank."""
        self._sent += [self._comm.isend(self.question, to, tag) for to in range(self._comm.size)]

    def listen(self) -> None:
        """Deal with the messages that have come."""
        status = MPI.Status()
        with self._lock:
            # A probe that finds nothing may only have fetched what the next one finds.
            while any(self._comm.Iprobe(status=status) for _ in range(8)):
                question = self._comm.recv(source=status.source, tag=status.tag)
                if status.tag == _DEAD:
                    self.dead.add(status.source)
                elif status.tag == _STUCK:
                    self.stuck = max(self.stuck, question)
                else:
                    flush_files()  # if this is a deadlock, the job will be killed
                    if self._waits_for(status.source):
                        self._sent.append(self._comm.isend(question, status.source, _STUCK))

    def _waits_for(self, rank: int) -> bool:
        """Whether the program is in a call of mpi4py that cannot return without that rank."""
        with suppress(Exception):  # a call that cannot be identified proves nothing
            owner, method = _call(sys._current_frames()[threading.main_thread().ident or 0])
            if isinstance(owner, MPI.Intracomm) and method.lower().startswith(_BLOCKING):
                return MPI.UNDEFINED not in self._comm.group.Translate_ranks([rank], owner.group)
        return False


_listener: _Listener | None = None


def _call(frame: FrameType) -> tuple[object, str]:
    """The object and the name of the method, if a frame is in a call such as `a.b.method(...)`."""
    *before, call = (i for i in dis.get_instructions(frame.f_code) if i.offset <= frame.f_lasti)

    def start(i: dis.Instruction) -> tuple | None:
        return i.positions and (i.positions.lineno, i.positions.col_offset)

    loads = (i for i in before if start(i) == start(call) and i.opname.startswith("LOAD_"))
    name, *attributes, method = (i.argval for i in loads)
    return reduce(getattr, attributes, {**frame.f_globals, **frame.f_locals}[name]), method


def wait_after(error: BaseException, request: MPI.Request) -> None:
    """Wait for the other ranks, as one that has failed. Abort only if they wait for this one."""
    deadline, said = time.monotonic() + PATIENCE, False
    if _listener:
        _listener.question += 1
    while not request.Test():
        time.sleep(1e-3)
        if _listener and _listener.stuck == _listener.question:
            print("Another rank waits for this one, so the job is aborted.", file=sys.stderr)
            abort()
        if time.monotonic() < deadline:
            continue
        if not said:
            print(
                *traceback.format_exception(error),
                f"Rank {MPI.COMM_WORLD.rank} has failed as above, and waits for the others to "
                "leave the same function. If they wait for it in a collective call, end the job.",
                sep="",
                file=sys.stderr,
            )
            flush_files()
        if _listener:
            _listener.tell(_ASK)
        deadline, said = time.monotonic() + PATIENCE, True


def abort_on_uncaught(comm: MPI.Comm) -> None:
    """Make an exception that nobody catches end the whole job. Collective.

    Without this the rank that failed waits in `MPI_Finalize`, and the others wait for it.
    """
    global _listener
    if _listener is None and comm.size == MPI.COMM_WORLD.size > 1:
        _listener = _Listener(comm)
    previous = sys.excepthook
    if comm.size == 1 or getattr(previous, "__module__", None) == __name__:
        return

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        try:
            previous(kind, error, trace)
        finally:
            flush_files()
            if not MPI.Is_finalized() and not _all_fail():
                abort()
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(SHUTDOWN)

    sys.excepthook = hook


def _all_fail() -> bool:
    """Whether every rank has an uncaught exception, so that Python can shut down as usual."""
    if _listener is None:
        time.sleep(GRACE)
        return False
    _listener.tell(_DEAD)
    deadline = time.monotonic() + GRACE
    while len(_listener.dead) < MPI.COMM_WORLD.size and time.monotonic() < deadline:
        time.sleep(1e-2)
        _listener.listen()
    return len(_listener.dead) == MPI.COMM_WORLD.size


def _files() -> list[io.IOBase]:
    """Python's file objects, each before those that it may write to."""
    everything = gc.get_objects()
    kinds = {kind for kind in set(map(type, everything)) if issubclass(kind, io.IOBase)}
    files = [thing for thing in everything if type(thing) in kinds]
    plain = io.BufferedWriter | io.BufferedRandom | io.RawIOBase | io.BytesIO
    return sorted(files, key=lambda f: (isinstance(f, plain), not isinstance(f, io.TextIOBase)))


def flush_files() -> None:
    """Hand what Python and C have buffered to the operating system."""
    for file in (sys.stdout, sys.stderr, *_files()):
        with suppress(Exception):
            if file.writable():  # another thread may be blocked in reading the others
                file.flush()
    ctypes.CDLL(None).fflush(None)


def abort() -> None:
    """End the job now."""
    gc.unfreeze()
    flush_files()
    for file in _files():
        if type(file).__module__ in ("gzip", "bz2", "lzma"):  # unreadable until they are closed
            with suppress(Exception):
                file.close()
    flush_files()
    time.sleep(0.5)  # mpirun drops output that it has not yet forwarded
    MPI.COMM_WORLD.Abort(1)
