"""The L2 mass matrix, or only its diagonal, for users who pass no solver."""

from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from rons_fem._invariants.assembly import Assembler, fingerprint


class OwnMatrix:
    """Compiles and assembles only what is asked for. The dofs in `unit` get unit rows.

    Attributes:
        has_diagonal: Whether the diagonal can be had without the matrix.
    """

    def __init__(self, assembler: Assembler, unit: np.ndarray) -> None:
        self._assembler, self._unit = assembler, np.flatnonzero(unit).astype(PETSc.IntType)
        state = assembler.state
        self._masses = [
            ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx for V in state.spaces
        ]
        self._geometry = list({id(V.mesh): V.mesh.geometry.x for V in state.spaces}.values())
        self._seen: dict[bool, list[int]] = {}
        self.has_diagonal = not assembler.ties and all(
            part.is_nodal() and len(part.space.value_shape) < 2 for _, part in state.fields
        )

    def has_moved(self, diagonal: bool = False) -> bool:
        """Whether this rank's mesh is not that of the last matrix, or `diagonal`."""
        return fingerprint(self._geometry) != self._seen.get(diagonal)

    @cached_property
    def _form(self) -> Any:
        forms = [self._assembler.form(mass, PETSc.ScalarType) for mass in self._masses]
        return (
            forms[0] if len(forms) == 1 else [[a if a is b else None for b in forms] for a in forms]
        )

    @cached_property
    def _diagonals(self) -> list:
        assembler = self._assembler
        return [[assembler.form(a, assembler.state.dtype, part="diagonal")] for a in self._masses]

    def assemble(self, ksp: PETSc.KSP) -> None:
        """Make the matrix the operator of `ksp`."""
        M = petsc.assemble_matrix(self._form)
        M.assemble()
        if self._assembler.ties:
            plain, M = M, self._assembler.ties.condense_matrix(M)
            plain.destroy()
        M.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        M.zeroRowsColumns(self._unit + M.getOwnershipRange()[0], 1.0)
        ksp.setOperators(M)
        M.destroy()  # the solver holds it
        self._seen[False] = fingerprint(self._geometry)

    def diagonal(self) -> np.ndarray:
        """One entry for each entry of the state's real view."""
        state = self._assembler.state
        d = np.empty(state.size, state.dtype)
        self._assembler.vector(self._diagonals, d)
        self._seen[True] = fingerprint(self._geometry)
        return state.real_view(d.real.copy())
