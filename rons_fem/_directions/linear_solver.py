"""A PETSc solver and its matrix, as operations on flat real arrays."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from rons_fem._collective import together
from rons_fem._errors import RONSError
from rons_fem._state.layout import State

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class LinearSolver:
    """Wraps a `PETSc.KSP`, of which `close` destroys this reference.

    Attributes:
        solves: How often the solver has been called.
        iterations: How many Krylov iterations have been taken.
    """

    def __init__(self, state: State, ksp: PETSc.KSP) -> None:
        self._state, self.comm, self.ksp = state, state.comm, ksp
        self._owned: list[PETSc.Object] = [ksp]
        self.solves = self.iterations = 0
        self.vectors: list[PETSc.Vec] = []
        self._plain: list[PETSc.Vec] = []
        self.M = PETSc.Mat()

    def version(self) -> object:
        """Something that changes when the solver's matrix does."""
        return _version(self.ksp.getOperators()[0])

    def is_assembled(self) -> bool:
        M = self.ksp.getOperators()[0]
        return M.getType() is not None and M.assembled

    def is_nest(self) -> bool:
        return self.ksp.getOperators()[0].getType() == "nest"

    def adopt(self) -> None:
        """Take the solver's present matrix."""
        self.M = self.ksp.getOperators()[0]
        with together(self.comm):
            self._check(self.M)
        self._allocate()

    def _check(self, M: PETSc.Mat) -> None:
        if not self.is_assembled():
            raise RONSError(
                "ksp has no assembled operator. Assemble the mass matrix and call "
                "ksp.setOperators(M), or leave ksp out to use the L2 mass matrix."
            )
        if M.getLocalSize() != (self._state.size,) * 2:
            raise RONSError(
                f"The operator of ksp has the size {M.getSize()}, or is split otherwise over the "
                f"ranks, and u has {self._state.global_size} dofs. Assemble it on u's space; if "
                "it has more fields, list them all in u."
            )

    def _allocate(self) -> None:
        """Make the work vectors, in the kind that the solver wants."""
        self._nested = nest = self.is_nest()
        if nest:  # a solver keeps to the kind of its first solve, and Jacobi cannot take nests
            last = self.ksp.getSolution()
            nest = last.getType() == "nest" if last else self.ksp.getPC().getType() != "jacobi"
        if self.vectors and (self.vectors[0].getType() == "nest") == nest:
            return
        if nest:
            parts = [[self._vector(size) for size in self._state.sizes] for _ in range(2)]
            self.vectors = [PETSc.Vec().createNest(p, comm=self.comm) for p in parts]
            self._owned += self.vectors
        else:
            self.vectors = [vector for vector, _ in self.work(2)]

    def _vector(self, size: int) -> PETSc.Vec:
        array = np.zeros(size, PETSc.ScalarType)
        self._owned.append(PETSc.Vec().createWithArray(array, comm=self.comm))
        return self._owned[-1]

    def work(self, count: int) -> list[tuple[PETSc.Vec, np.ndarray]]:
        """Work vectors, the first two shared with `apply` and `inverse`, and their real views."""
        while len(self._plain) < count:
            self._plain.append(self._vector(self._state.size))
        return [(v, v.getAttr("__array__").view(float)) for v in self._plain[:count]]

    def _through(self, action: Callable, x: np.ndarray, guess: np.ndarray | None) -> np.ndarray:
        """Apply a PETSc action to the real view of a state, in two halves if PETSc is real."""
        state, (source, result) = self._state, self.vectors
        out = np.zeros_like(x) if guess is None else guess.copy()
        halves = [(x.view(state.dtype), out.view(state.dtype))]
        if not np.can_cast(state.dtype, PETSc.ScalarType):
            halves = [(x[0::2], out[0::2]), (x[1::2], out[1::2])]
        for given, wanted in halves:
            source.array_w[:], result.array_w[:] = given, wanted
            action(source, result)
            wanted[:] = result.array_r if wanted.dtype.kind == "c" else result.array_r.real
        return out

    def diagonal(self) -> np.ndarray:
        """The real part of the diagonal, one entry for each entry of the real view."""
        try:
            self.M.getDiagonal(self.vectors[0])
        except PETSc.Error:  # a matrix-free operator need not have one
            self.vectors[0].set(1.0)
        return self._state.real_view(self.vectors[0].array_r.real.copy())

    def apply(self, x: np.ndarray) -> np.ndarray:
        """`M x`."""
        return self._through(self.M.mult, x, None)

    def inverse(self, f: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """`M^-1 f`, by the solver, which uses `guess` if it is set to."""
        if self._nested:
            self._allocate()
        return self._through(self._solve, f, guess)

    def _solve(self, f: PETSc.Vec, x: PETSc.Vec) -> None:
        try:
            self.ksp.solve(f, x)
        except PETSc.Error as error:
            raise self.failure(str(error)) from error
        self.solves += 1
        self.iterations += self.ksp.getIterationNumber()
        if self.ksp.getConvergedReason() <= 0:
            raise self.failure()

    def conclude(
        self, iterations: int, reason: int = PETSc.KSP.ConvergedReason.CONVERGED_RTOL
    ) -> None:
        """Record a solve that was done in the solver's place, where the user would look for it."""
        self.iterations += iterations
        self.ksp.setIterationNumber(iterations)
        self.ksp.setConvergedReason(reason)
        if reason < 0:
            raise self.failure()

    def failure(self, cause: str | None = None) -> RONSError:
        """The error for a solve that has failed."""
        reason = _REASONS.get(self.ksp.getConvergedReason())
        cause = cause or f"{reason} after {self.ksp.getIterationNumber()} iterations"
        return RONSError(
            f"The solver for the mass matrix did not converge ({cause}). Check that the matrix "
            "is regular and the vectors finite; then allow more iterations or choose a stronger "
            "preconditioner."
        )

    def close(self) -> None:
        """Destroy the PETSc objects that are ours. Collective."""
        self.M.destroy()  # only our reference to it, if it is the user's
        while self._owned:
            self._owned.pop().destroy()


def _version(M: PETSc.Mat) -> object:
    kind = M.getType()
    if kind in ("python", "shell"):
        return object()  # it may act differently with no sign of it
    if kind != "nest":
        return M.id, M.stateGet()
    blocks = (M.getNestSubMatrix(i, j) for i, j in np.ndindex(M.getNestSize()))
    return [M.id, *(_version(block) for block in blocks if block)]
