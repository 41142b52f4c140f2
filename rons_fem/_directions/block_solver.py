"""A solver of our own for some fields of a symmetric, positive matrix."""

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from rons_fem._algebra.fields import compact, ratio
from rons_fem._collective import totals
from rons_fem._directions import tolerances as tol
from rons_fem._directions.shares import Shares
from rons_fem._invariants.assembly import fingerprint
from rons_fem._invariants.hessian import Sparse


class BlockSolver:
    """Factorises where that is cheap, and iterates elsewhere. All is collective.

    Args:
        shares: The layout of `A`.
        fields: Which fields to solve for. The matrix joins them to no other.
        free: The owned dofs that are not held at zero.
        stiff: Whether an iteration needs multigrid.
    """

    def __init__(self, shares: Shares, fields: np.ndarray, free: np.ndarray, stiff: bool) -> None:
        self._shares, self.fields, self._stiff, state = shares, fields, stiff, shares.state
        rows = np.flatnonzero(fields[shares.owned])
        self._dofs, self._free = compact(rows), free[rows]
        numbers = np.full(state.size, -1.0)  # PETSc skips the entries with this number
        numbers[rows] = own = (state.comm.exscan(rows.size) or 0) + np.arange(rows.size)
        self._spread = shares.ties.spread if shares.ties else shares.spread
        self._numbers = self._spread(np.where(free, numbers, -1.0)).astype(PETSc.IntType)
        self._unit = own[~self._free].astype(PETSc.IntType)
        self._is_real = not shares.ties or shares.ties.is_real
        self._mark = 0.0
        self._pattern: list[int] = []
        self._owned: list[PETSc.Object] = []

    def take(self, A: Sparse) -> None:
        """Solve with the matrix of which `A` is this rank's share."""
        shares, state = self._shares, self._shares.state
        # Each field gets a diagonal near 1, so the solver sees the same matrix in all units.
        trace, count = shares.by_field(abs(shares.collect(A.diagonal())), np.ones(state.size))
        scale = np.sqrt(ratio(count, trace)) * self.fields
        scale = scale[shares.owned]
        self._scale = scale[self._dofs] * self._free
        D = scipy.sparse.diags_array(self._spread(scale))
        A = Sparse(D @ (shares.ties.condense_share(A) if shares.ties else A) @ D)
        seen, self._pattern = self._pattern, fingerprint([A.indptr, A.indices])
        mark, self._mark = self._mark, A.data @ np.random.default_rng(0).uniform(size=A.nnz)
        changes = seen != self._pattern, not abs(mark - self._mark) <= tol.ALIKE * abs(A.data).sum()
        reshaped, changed = totals(state.comm, *changes)
        if reshaped:
            self._create(A.tocoo())
        if reshaped or changed:  # a new factor for each field needs no new factorisation
            self._A.setValuesCOO(np.r_[A.data, np.ones(self._unit.size)].astype(PETSc.ScalarType))

    def _create(self, entries: Sparse) -> None:
        self.close()
        state, numbers = self._shares.state, self._numbers
        self._A = PETSc.Mat().create(state.comm)
        self._A.setSizes([(self._free.size, None)] * 2, _block_size(state.fields, self.fields))
        self._A.setType("aij")
        self._A.setPreallocationCOO(*(np.r_[numbers[a], self._unit] for a in entries.coords))
        self._A.setOption(PETSc.Mat.Option.SYMMETRIC, self._is_real)
        self._A.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._x, self._b = self._A.createVecs()
        self._ksp = PETSc.KSP().create(state.comm)
        self._ksp.setOperators(self._A)
        self._owned = [self._A, self._x, self._b, self._ksp]
        self._configure(max(V.mesh.topology.dim for V in state.spaces), self._stiff)

    def _configure(self, dimension: int, stiff: bool) -> None:
        ksp, pc, alone = self._ksp, self._ksp.getPC(), self._ksp.comm.size == 1
        limit = tol.DIRECT[dimension] if alone else min(tol.DIRECT[dimension], tol.DIRECT_SHARED)
        self._direct = self._A.getSize()[0] <= limit and (
            alone or PETSc.Sys.hasExternalPackage("mumps")
        )
        if self._direct:
            ksp.setType("preonly")
            pc.setType("cholesky" if self._is_real else "lu")
            pc.setFactorSolverType("petsc" if alone else "mumps")
            if alone:
                pc.setFactorOrdering("nd")
            return
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        ksp.setInitialGuessNonzero(True)
        pc.setType("gamg" if stiff else "jacobi")
        rtol, iterations = tol.MULTIGRID if stiff else tol.JACOBI
        ksp.setTolerances(rtol=rtol, atol=0.0, max_it=iterations)

    def solve(self, g: np.ndarray, u: np.ndarray, out: np.ndarray) -> int:
        """Put `A^-1 g` into these fields of `out`, and return the number of iterations.

        An iteration starts from the best multiple of the state `u`, which is the direction of the
        energy's own norm. So it gives a sound direction even if it is cut short.
        """
        b, guess, iterations = self._scale * g[self._dofs], u[self._dofs], 0
        halves: list[tuple[complex, np.ndarray, np.ndarray]] = [(1, b, guess)]
        if not np.can_cast(b.dtype, PETSc.ScalarType):
            halves = [(1, b.real, guess.real), (1j, b.imag, guess.imag)]
        x = np.zeros_like(b)
        for unit, right, start in halves:
            if not self._direct:
                self._x.array_w[:] = start * ratio(1.0, self._scale)
                self._A.mult(self._x, self._b)
                square = self._b.dot(self._x).real
            self._b.array_w[:] = right
            if not self._direct:
                self._x.scale(self._b.dot(self._x) / square if square > 0 else 0.0)
            self._ksp.solve(self._b, self._x)
            x += unit * (self._x.array_r if b.dtype.kind == "c" else self._x.array_r.real)
            iterations += self._ksp.getIterationNumber()
        out[self._dofs] = self._scale * x
        return iterations

    def close(self) -> None:
        while self._owned:
            self._owned.pop().destroy()


def _block_size(all_fields: list, chosen: np.ndarray) -> int:
    """That of the one vector Function whose components are chosen, or else 1."""
    parts = [part for (_, part), wanted in zip(all_fields, chosen, strict=True) if wanted]
    functions = {i for (i, _), wanted in zip(all_fields, chosen, strict=True) if wanted}
    return len(parts) if len(functions) == 1 and parts[0].space.dofmap.bs == len(parts) else 1
