"""The matrix `M`: the operator of the user's solver, or else the L2 mass matrix."""

from collections.abc import Iterable
from copy import copy
from itertools import count

import numpy as np
import ufl
from dolfinx.fem import petsc
from petsc4py import PETSc

from rons_fem._algebra.direction import finite
from rons_fem._collective import total
from rons_fem._directions.linear_solver import LinearSolver
from rons_fem._directions.sparsity import Sparsity
from rons_fem._directions.tolerances import OWN_TOLERANCE
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import Assembler, fingerprint

_numbers = count()


class MassMatrix:
    """Holds the `solver` for `M`, and its `sparsity`, which is studied whenever `M` has changed.

    Args:
        assembler: For the state.
        ksp: The user's solver. Without one, `M` has unit rows for the Dirichlet dofs.
        dirichlet: A mask of the dofs that the conditions in `bcs` fix.
        held: A mask of other dofs that no correction may change.
    """

    def __init__(
        self, assembler: Assembler, ksp: PETSc.KSP | None, dirichlet: np.ndarray, held: np.ndarray
    ) -> None:
        self._state = state = assembler.state
        self._geometry: list[np.ndarray] = []
        self.is_own, self._ties = ksp is None, assembler.ties
        slaves = np.isin(np.arange(state.size), self._ties.slaves if self._ties else ())
        # A reference of our own: a LinearProblem destroys its solver when it goes out of scope.
        ksp = self._own_solver(assembler, dirichlet | slaves) if ksp is None else copy(ksp)
        self.solver = LinearSolver(state, ksp)
        self.sparsity = Sparsity(self.solver, state, dirichlet, held, slaves, self.is_own)

    def _own_solver(self, assembler: Assembler, dirichlet: np.ndarray) -> PETSc.KSP:
        spaces = self._state.spaces
        masses = [ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx for V in spaces]
        forms = [assembler.form(mass, PETSc.ScalarType) for mass in masses]
        blocks = [[a if a is b else None for b in forms] for a in forms]
        self._form = forms[0] if len(forms) == 1 else blocks
        self._unit_rows = np.flatnonzero(dirichlet).astype(PETSc.IntType)
        self._geometry = list({id(V.mesh): V.mesh.geometry.x for V in spaces}.values())
        ksp = PETSc.KSP().create(self._state.comm)
        self._assemble(ksp)
        ksp.setType("cg")
        ksp.getPC().setType("jacobi")
        ksp.setTolerances(rtol=OWN_TOLERANCE, atol=0.0, max_it=10000)
        return ksp

    def _assemble(self, ksp: PETSc.KSP) -> None:
        M = petsc.assemble_matrix(self._form)
        M.assemble()
        if self._ties:
            plain, M = M, self._ties.condense_matrix(M)
            plain.destroy()
        M.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        M.zeroRowsColumns(self._unit_rows + M.getOwnershipRange()[0], 1.0)
        ksp.setOperators(M)
        M.destroy()  # the solver holds it
        self._assembled_for = fingerprint(self._geometry)

    def configure(self, options: dict, prefix: str | None) -> None:
        """Apply options as `LinearProblem` does, and leave PETSc's database as it was."""
        ksp, prefix = self.solver.ksp, prefix or f"rons_fem_{next(_numbers)}_"
        ksp.setOptionsPrefix(prefix)
        database = PETSc.Options(prefix)
        try:
            for key, value in options.items():
                database[key] = value
            ksp.setFromOptions()
            ksp.setUp()
        except PETSc.Error as error:
            raise RONSError(
                f"PETSc refuses petsc_options={options}. Check them: {error}"
            ) from error
        finally:
            for key in options:
                del database[key]

    def total(self, local: np.ndarray) -> np.ndarray:
        return total(self._state.comm, local)

    def refresh(self, probe: bool = True) -> None:
        """Notice a change of the mesh or of the matrix: with a `probe`, even one of its memory."""
        solver, probe = self.solver, probe and not self.is_own
        moved = bool(self._geometry) and fingerprint(self._geometry) != self._assembled_for
        changes = [moved, *solver.changes(probe)]
        if solver.comm.size > 1:
            changes = self.total(np.array(changes, float)).tolist()
        if not any(changes):
            return
        moved, openly, unnoticed = map(bool, changes)
        if moved:
            self._assemble(solver.ksp)
        solver.adopt(announce=unnoticed and not openly)
        if not (solver.factored and self.sparsity.studies):  # factors tell nothing new
            self.sparsity.study()
        solver.remember(probe)

    def is_diagonal(self) -> bool:
        """Whether a solve is just a division by the diagonal."""
        return not self.sparsity.coupled and self.solver.is_plain(diagonal=True)

    def inverse(self, f: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """The uncorrected rate `M^-1 f`."""
        return self.divide(f) if self.is_diagonal() else self.solver.inverse(f, guess)

    def divide(self, f: np.ndarray) -> np.ndarray:
        """`M^-1 f` if `is_diagonal`."""
        self.solver.conclude(0)
        return self.solve_frozen(f, f * self.sparsity.weights)

    def solve_frozen(self, f: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Make `x` right on the frozen dofs, whose rows have only their diagonal."""
        frozen = self.sparsity.frozen
        x[frozen] = f[frozen] / self.sparsity.frozen_diagonal
        return x

    def norm(self, x: np.ndarray) -> float:
        """The norm with the diagonal of `M`, over the entries that may move."""
        return float(self.total(np.array([x.dot(x * self.sparsity.diagonal)]))[0]) ** 0.5

    def lengths(self, G: Iterable[np.ndarray]) -> np.ndarray:
        """The dual norms of gradients or right-hand sides, which must be finite."""
        return finite(self.total(np.array([g @ (self.sparsity.weights * g) for g in G]))) ** 0.5
