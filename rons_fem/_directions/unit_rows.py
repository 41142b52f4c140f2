"""Rows of the user's matrix that hold only their diagonal, though no keyword says why."""

import sys
from functools import cached_property

from mpi4py import MPI

import numpy as np
from dolfinx import la

from rons_fem._collective import total
from rons_fem._directions.linear_solver import LinearSolver
from rons_fem._errors import warn
from rons_fem._state.fields import on_facets, scalar_fields
from rons_fem._state.layout import State


class UnitRows:
    """Takes them for Dirichlet rows, and warns, once, if they may be something else."""

    def __init__(self, solver: LinearSolver, state: State) -> None:
        self._solver, self._state = solver, state
        self._warned, self._count = False, 0

    @cached_property
    def _on_facets(self) -> np.ndarray:
        return self._state.real_view(on_facets(self._state))

    def find(self, d: np.ndarray, lone: np.ndarray, held: np.ndarray) -> np.ndarray:
        """The Dirichlet rows among the `lone` ones of a matrix with the diagonal `d`."""
        state, lone = self._state, lone & self._on_facets
        unit = lone & (d == 1)
        lone[held] = False
        for field in scalar_fields(state):
            self._suspect(d[state.real_view(field) & lone & ~unit & (d > 0)])
        count, self._count = self._count, self._total(unit)
        if self._count > count and not (self._warned or any(state.tied)) and self._are_slaves(unit):
            self._warn(
                "the operator of ksp has unit rows that are not in bcs=, and looks like that of a "
                "multi-point constraint, which a correction would break. Pass the constraint as "
                "mpc=, or, if they are Dirichlet rows, the conditions as bcs=."
            )
        return unit

    def _total(self, mask: np.ndarray) -> int:
        return int(total(self._state.comm, np.array([np.count_nonzero(mask)]))[0])

    def _warn(self, text: str) -> None:
        self._warned = True
        warn(text)

    def _suspect(self, diagonal: np.ndarray) -> None:
        """Warn of lone rows that are all alike. Some elements have sound ones too."""
        ends = np.array([diagonal.max(initial=-np.inf), -diagonal.min(initial=np.inf)])
        self._state.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        if ends[0] == -ends[1] and not self._warned:
            self._warn(
                f"some rows of the operator of ksp hold only {ends[0]:.6g}, on the diagonal. If "
                "they are Dirichlet rows, pass the conditions as bcs=, or their dofs will move. "
                "If they are the slaves of a multi-point constraint, pass it as mpc=."
            )

    def _are_slaves(self, unit: np.ndarray) -> bool:
        """Whether `M` joins their neighbours to distant dofs, or two fields only near them."""
        state, rng = self._state, np.random.default_rng(0)
        if self._total(np.array(["dolfinx_mpc" in sys.modules])):
            return True
        unit = unit[:: 1 + state.is_complex]
        near = self._widen(unit)
        far = ~self._widen(self._widen(near))  # a term on facets reaches one cell further

        def joined(dofs: np.ndarray) -> np.ndarray:
            x = (dofs * rng.uniform(1, 2, state.size)).astype(state.dtype)
            return self._solver.apply(x.view(float)).view(state.dtype) != 0

        for (i, _), field in zip(state.fields, scalar_fields(state), strict=True):
            own = np.zeros(state.size, bool)
            own[state.slices[i]] = True
            if not self._total(unit & field):
                continue
            others = joined(field) & own & ~field
            if self._total(joined(near & field) & field & far):
                return True
            if self._total(others) and self._total(far & own) and not self._total(others & far):
                return True
        return False

    def _widen(self, dofs: np.ndarray) -> np.ndarray:
        """All dofs that share a cell with one of these, in the same Function."""
        wider = np.zeros_like(dofs)
        for V, part in zip(self._state.spaces, self._state.slices, strict=True):
            work, size = la.vector(V.dofmap.index_map, V.dofmap.index_map_bs), wider[part].size
            work.array[:size] = dofs[part]
            work.scatter_forward()
            blocks, cells = work.array.reshape(-1, V.dofmap.bs), V.dofmap.list
            blocks[cells[blocks.any(axis=1)[cells].any(axis=1)]] = 1
            work.scatter_reverse(la.InsertMode.add)
            wider[part] = work.array[:size] > 0
        return wider
