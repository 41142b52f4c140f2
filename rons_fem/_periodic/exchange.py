"""Rows of arrays sent between ranks, so that gluing a mesh gathers nothing on one of them."""

from mpi4py import MPI

import numpy as np
from dolfinx.common import IndexMap


class Route:
    """Carries row i of an array to rank `ranks[i]`, and an answer to each row back."""

    def __init__(self, comm: MPI.Comm, ranks: np.ndarray) -> None:
        self._comm = comm
        self._order = np.argsort(ranks, kind="stable")
        self._sent = np.bincount(ranks, minlength=comm.size)
        self._received = np.empty_like(self._sent)
        comm.Alltoall(self._sent, self._received)

    def send(self, rows: np.ndarray) -> np.ndarray:
        """The rows that all ranks address to this one."""
        return self._swap(rows[self._order], self._sent, self._received)

    def reply(self, rows: np.ndarray) -> np.ndarray:
        """The answers to this rank's rows, given its answers to the rows that it received."""
        answers = self._swap(rows, self._received, self._sent)
        answers[self._order] = answers.copy()
        return answers

    def _swap(self, rows: np.ndarray, sent: np.ndarray, received: np.ndarray) -> np.ndarray:
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((received.sum(), *rows.shape[1:]), rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result


class Owners(Route):
    """The route from global indices of an index map to the ranks that own them."""

    def __init__(self, comm: MPI.Comm, index_map: IndexMap, indices: np.ndarray) -> None:
        start, end = index_map.local_range
        self.ranks = np.searchsorted(comm.allgather(end), indices, side="right")
        super().__init__(comm, self.ranks)
        #: The local index of each row that this rank receives.
        self.asked = self.send(indices) - start

    def fetch(self, owned: np.ndarray) -> np.ndarray:
        """The owners' rows of a distributed array."""
        return self.reply(owned[self.asked])


def global_indices(index_map: IndexMap) -> np.ndarray:
    """The global index of each local one, ghosts included."""
    return np.concatenate([np.arange(*index_map.local_range), index_map.ghosts])


def partners(comm: MPI.Comm, keys: np.ndarray, data: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each set of integers in `keys`: how often it occurs on all ranks, and the next's data.

    The occurrences of a set form a cycle, so a pair swaps its data and a single keeps its own.
    """
    keys = np.sort(keys, axis=1)
    route = Route(comm, keys[:, 0] % comm.size)
    keys, data = route.send(keys), route.send(data)
    order = np.lexsort(keys.T)
    starts = np.flatnonzero(np.diff(keys[order], axis=0, prepend=-1).any(axis=1))
    sizes = np.diff(starts, append=len(keys))
    following = np.arange(len(keys)) + 1
    following[starts + sizes - 1] = starts
    back = np.argsort(order)
    return route.reply(np.repeat(sizes, sizes)[back]), route.reply(data[order[following]][back])
