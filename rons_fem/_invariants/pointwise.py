"""Fast path: all invariants of fields and their first derivatives, in one compiled loop."""

import ctypes

import numpy as np
import ufl
from dolfinx import la

from rons_fem._invariants.assembly import Assembler
from rons_fem._invariants.codegen import Source
from rons_fem._invariants.rewrite import multiply_out
from rons_fem._jit import load


class PointwiseKernel:
    """Fills some entries of `values` and rows of `G`. It keeps nothing that can go stale.

    Attributes:
        loaded: False, on every rank, if any could not compile or load the code.
    """

    def __init__(
        self,
        assembler: Assembler,
        forms: dict[int, tuple[ufl.Form, list[ufl.Form]]],
        values: np.ndarray,
        G: np.ndarray,
    ) -> None:
        self._assembler, self._rows, self._G = assembler, list(forms), G
        state = assembler.state
        pairs = zip(assembler.work, state.sizes, strict=True)
        self._ghosts = [np.zeros((len(G), work.array.size - n)) for work, n in pairs]
        source = Source(state.spaces[0].mesh)
        source.values({k: multiply_out(form) for k, (form, _) in forms.items()}, values)
        gradients = {k: [multiply_out(g) for g in blocks] for k, (_, blocks) in forms.items()}
        source.gradients(gradients, G, state, self._ghosts)
        self._inputs = forms, source.inputs  # these own the memory that the table points to
        table = [x.ctypes.data if isinstance(x, np.ndarray) else x for x in source.inputs]
        self._table = (ctypes.c_int64 * len(table))(*table)

        library = load(state.comm, source.text(), assembler.jit_options)
        self.loaded = library is not None
        if library is not None:
            self._values, self._gradients = library.values, library.gradients
        self._shared = {
            i: self._shared_dofs(i)
            for i, V in enumerate(state.spaces)
            if state.comm.size > 1 and not V.ufl_element().discontinuous
        }

    def _shared_dofs(self, i: int) -> np.ndarray:
        """The owned dofs of Function `i` that are ghosts on some other rank."""
        work, n = self._assembler.work[i], self._assembler.state.sizes[i]
        work.array[:n], work.array[n:] = 0, 1
        work.scatter_reverse(la.InsertMode.add)
        return np.flatnonzero(work.array[:n])

    def values(self) -> None:
        self._values(self._table)

    def gradients(self) -> None:
        self._gradients(self._table)
        state = self._assembler.state
        for i, shared in self._shared.items():
            work = self._assembler.work[i]
            for k in self._rows:
                work.array[shared], work.array[state.sizes[i] :] = 0, self._ghosts[i][k]
                work.scatter_reverse(la.InsertMode.add)
                self._G[k, state.slices[i]][shared] += work.array[shared]
