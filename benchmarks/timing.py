"""Times of rival actions, taken in turns so that both meet the same machine."""

import time
from collections.abc import Callable

from mpi4py import MPI

import numpy as np


def race(
    comm: MPI.Comm,
    actions: dict[str, Callable[[], object]],
    rounds: int,
    repeats: int = 1,
    average: Callable = np.median,
) -> dict[str, float]:
    """The average time of each action in seconds, on the slowest rank, after one warm-up round."""
    times = np.zeros((rounds + 1, len(actions)))
    for row in times:
        for i, action in enumerate(actions.values()):
            comm.Barrier()
            start = time.perf_counter()
            for _ in range(repeats):
                action()
            row[i] = (time.perf_counter() - start) / repeats
    comm.Allreduce(MPI.IN_PLACE, times, op=MPI.MAX)
    return dict(zip(actions, average(times[1:], axis=0).tolist(), strict=True))
