"""Multi-point constraints, as dolfinx_mpc makes them: `u = P u`, where `P` fills in the slaves."""

import gc
import sys
from typing import Any

import numpy as np
import scipy.sparse
from dolfinx import la
from petsc4py import PETSc

from rons_fem._algebra.tolerances import NO_ROOM
from rons_fem._collective import require_same, together, total, totals
from rons_fem._errors import RONSError, warn
from rons_fem._state.fields import labels
from rons_fem._state.layout import State, listed


def read_ties(state: State, mpc: Any) -> "Ties | None":
    """Take the user's `mpc=`, or warn that it is missing. Collective."""
    with together(state.comm):
        given = listed(mpc) if isinstance(mpc, list | tuple) else [mpc] * len(state.spaces)
        if len(given) != len(state.spaces):
            raise RONSError(
                f"mpc= lists {len(given)} constraints, and the state {len(state.spaces)} "
                "Functions. Give one constraint, or None, for each."
            )
        for i, constraint in enumerate(given):
            if constraint is not None:
                _check(state, i, constraint)
    state.tied = [constraint is not None for constraint in given]
    require_same(state.comm, {"mpc": state.tied})
    if mpc is None and (module := sys.modules.get("dolfinx_mpc")):
        # Nothing in such a space shows where it is from, but its constraint refers to it.
        owners = gc.get_referrers(*state.spaces)
        found = any(isinstance(x, module.MultiPointConstraint) and x.finalized for x in owners)
        if totals(state.comm, found)[0]:
            warn(
                "u lies in the space of a multi-point constraint, which a correction would "
                "break. Pass that constraint as mpc=."
            )
    return Ties(state, given) if any(state.tied) else None


def _check(state: State, i: int, constraint: Any) -> None:
    try:
        V, _ = constraint.function_space, constraint.masters
    except (AttributeError, RuntimeError) as error:
        raise RONSError(
            f"mpc= must be a finalised dolfinx_mpc.MultiPointConstraint ({error}). Call its "
            "finalize() first."
        ) from None
    if V.mesh is not state.spaces[i].mesh or V.ufl_element() != state.spaces[i].ufl_element():
        raise RONSError(
            "mpc= constrains another space than that of its Function. Make the Function in "
            "mpc.function_space, and for a list of Functions give one constraint, or None, each."
        )


class Ties:
    """`P`, on each Function's dofs, its ghosts and the masters of both. All is collective.

    Attributes:
        slaves: The owned dofs that follow from others.
        averages: For each scalar field, whether its slaves are means of its own dofs.
        is_real: Whether all coefficients are.
    """

    def __init__(self, state: State, constraints: list[Any]) -> None:
        self._state = state
        pairs = list(zip(constraints, state.spaces, strict=True))
        maps = [(V if c is None else c.function_space).dofmap for c, V in pairs]
        self._work = [la.vector(m.index_map, m.index_map_bs, dtype=state.dtype) for m in maps]
        self._starts = np.cumsum([0, *(work.array.size for work in self._work)])
        blocks = [_matrix(c, w.array.size) for c, w in zip(constraints, self._work, strict=True)]
        P = scipy.sparse.block_diag(blocks, format="csr")
        self.is_real = not self._any(P.data.imag)
        if not (self.is_real or state.is_complex):
            raise RONSError("mpc= has complex coefficients, but u is real. Make u complex.")
        P = P.real if self.is_real else P
        self._owned = self._first(state.sizes)
        self._local = P[self._first([u.x.array.size for u in state.functions])]
        tied = [c.slaves + at for c, at in zip(constraints, self._starts, strict=False) if c]
        is_slave = np.isin(self._owned, np.concatenate(tied))
        self.slaves = np.flatnonzero(is_slave)
        self._rows = P[self._owned[self.slaves]]
        if self._any(abs(self._rows) @ self.spread(1.0 * is_slave) > NO_ROOM):
            raise RONSError(
                "A master of mpc= is itself a slave, which dolfinx_mpc does not resolve. Tie each "
                "slave, such as a corner of a doubly periodic box, straight to a free dof."
            )
        self.averages = self._averages()

    def _any(self, flags: np.ndarray) -> bool:
        return bool(totals(self._state.comm, bool(flags.any()))[0])

    def _first(self, sizes: list[int]) -> np.ndarray:
        return np.concatenate(
            [at + np.arange(n) for at, n in zip(self._starts, sizes, strict=False)]
        )

    def _averages(self) -> np.ndarray:
        fields, rows = labels(self._state), self._rows.tocoo()
        own = fields[self.slaves]
        inside = self.spread(1.0 * fields)[rows.col] == own[rows.row]
        means = np.bincount(rows.row, np.maximum(rows.data.real, 0) * inside, own.size)
        wrong = abs(means - 1) + abs(abs(rows).sum(axis=1) - 1) > NO_ROOM
        return total(self._state.comm, np.bincount(own, wrong, len(self._state.fields)) + 0.0) == 0

    def spread(self, x: np.ndarray) -> np.ndarray:
        """The owned entries `x`, in the layout of the columns of `P`."""
        for work, part in zip(self._work, self._state.slices, strict=True):
            work.array[: part.stop - part.start] = x[part]
            work.scatter_forward()
        spread = np.concatenate([work.array for work in self._work])
        return spread if np.iscomplexobj(x) else spread.real

    def expand(self, x: np.ndarray) -> np.ndarray:
        """`P x`, in place."""
        x[self.slaves] = self._rows @ self.spread(x)
        return x

    def mend(self, x: np.ndarray) -> bool:
        """`expand`, unless that changes `x` by rounding only. Return whether it does more."""
        spread = self.spread(x)
        gap = abs(x[self.slaves] - self._rows @ spread)
        broken = self._any(gap > NO_ROOM * (abs(self._rows) @ abs(spread)))
        if broken:
            self.expand(x)
        return broken

    def condense(self, g: np.ndarray) -> np.ndarray:
        """`P^H g`, in place."""
        shares = np.split(self._rows.T.conj() @ g[self.slaves], self._starts[1:-1])
        for work, share, part in zip(self._work, shares, self._state.slices, strict=True):
            work.array[:] = share
            work.scatter_reverse(la.InsertMode.add)
            g[part] += work.array[: part.stop - part.start]
        g[self.slaves] = 0
        return g

    def condense_share(self, A: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
        """This rank's share of `P^H A P`, from its share on the dofs and their ghosts."""
        return scipy.sparse.csr_array(self._local.T.conj() @ A @ self._local)

    def condense_matrix(self, M: PETSc.Mat) -> PETSc.Mat:
        """`P^H M P`, with room for a diagonal in the rows of the slaves."""
        state = self._state
        numbers = self.spread(np.arange(*M.getOwnershipRange(), dtype=float)).astype(PETSc.IntType)
        own, free = numbers[self._owned], np.ones(state.size)
        free[self.slaves], rows = 0, self._rows.tocoo()
        P = PETSc.Mat().createAIJ(M.getSizes(), comm=state.comm)
        P.setPreallocationCOO(np.r_[own, own[self.slaves][rows.row]], np.r_[own, numbers[rows.col]])
        P.setValuesCOO(np.r_[free, rows.data].astype(PETSc.ScalarType))
        adjoint = P.hermitianTranspose(PETSc.Mat())
        condensed = adjoint.matMatMult(M, P)
        for matrix in (P, adjoint):
            matrix.destroy()
        return condensed


def _matrix(constraint: Any, size: int) -> scipy.sparse.csr_array:
    """One Function's `P`."""
    free = np.ones(size)
    if constraint is None:
        return scipy.sparse.diags_array(free)
    free[constraint.slaves] = 0
    coefficients, offsets = constraint.coefficients()
    offsets = np.pad(offsets, (0, size + 1 - len(offsets)), "edge")  # the masters that were added
    masters = scipy.sparse.csr_array(
        (coefficients, constraint.masters.array, offsets), (size, size)
    )
    return scipy.sparse.diags_array(free) + masters
