"""Matrices of which each rank holds what its own cells add, on its dofs and their ghosts."""

import numpy as np
import scipy.sparse

from rons_fem._collective import total
from rons_fem._invariants.assembly import Assembler
from rons_fem._invariants.hessian import Sparse
from rons_fem._state.fields import labels


class Shares:
    """Passes vectors between the state's layout and that of such matrices. All is collective.

    Attributes:
        labels: The scalar field of each of their rows.
        owned: That of each dof of the state.
    """

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, self.state, self.ties = assembler, assembler.state, assembler.ties
        self.labels, self.owned = labels(self.state, ghosts=True), labels(self.state)
        self._ends = np.cumsum([work.array.size for work in assembler.work])[:-1]

    def spread(self, x: np.ndarray) -> np.ndarray:
        """The owned entries `x`, with their ghosts."""
        if self.state.comm.size == 1:
            return x
        for work, part in zip(self._assembler.work, self.state.slices, strict=True):
            work.array[: part.stop - part.start] = x[part]
            work.scatter_forward()
        spread = np.concatenate([work.array for work in self._assembler.work])
        return spread if np.iscomplexobj(x) else spread.real

    def collect(self, share: np.ndarray) -> np.ndarray:
        """The sum of all ranks' shares, on the owned dofs."""
        if self.state.comm.size == 1:
            return share
        out = np.empty(self.state.size, self.state.dtype)
        for i, part in enumerate(np.split(share, self._ends)):
            self._assembler.work[i].array[:] = part
            self._assembler.gather(i, out)
        return out if np.iscomplexobj(share) else out.real

    def by_field(self, *owned: np.ndarray) -> np.ndarray:
        """The sums of some real vectors over each field."""
        count = len(self.state.fields)
        return total(
            self.state.comm, np.array([np.bincount(self.owned, a, count) for a in owned], float)
        )

    def squares(self, A: Sparse, x: np.ndarray) -> np.ndarray:
        """`x^H A x`, by the field of the row."""
        return self.by_field((x.conj() * self.collect(A @ self.spread(x))).real)[0]

    def scaled(self, A: Sparse, factors: np.ndarray) -> Sparse:
        """`A`, with each block between two fields times its factor."""
        rows = np.repeat(self.labels, np.diff(A.indptr))
        data = A.data * factors[rows, self.labels[A.indices]]
        result = Sparse((data, A.indices.copy(), A.indptr.copy()), A.shape)
        result.eliminate_zeros()
        return result

    def groups(self, A: Sparse) -> np.ndarray:
        """For each two fields, whether `A` joins them, if only through others."""
        count = len(self.state.fields)
        joined = np.eye(count)
        joined[np.repeat(self.labels, np.diff(A.indptr)), self.labels[A.indices]] = 1
        group = scipy.sparse.csgraph.connected_components(total(self.state.comm, joined))[1]
        return group[:, None] == group
