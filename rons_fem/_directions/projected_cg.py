"""Fast path: the corrected rate in one solve, by the projected conjugate gradient method.

Gould, Hribar and Nocedal (SIAM J. Sci. Comput. 23, 2001) keep every iterate on `G^T x = S` by
projecting the preconditioned residual. The result conserves to round-off at any tolerance, and
takes about as many iterations as the plain solve. The user's matrix, preconditioner and
tolerances are used as they are.
"""

import numpy as np
from petsc4py import PETSc

from rons_fem._algebra.direction import Correction, Direction, finite
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.roster import Roster
from rons_fem._algebra.tolerances import WEAK
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._directions.sweeps import NORMS, JacobiSweeps, Sweeps, jacobi_source
from rons_fem._invariants.assembly import Assembler
from rons_fem._jit import load

_Reason = PETSc.KSP.ConvergedReason


class ProjectedCG(Direction):
    """`W = M^-1 G`, which is never formed. Its `C` is that of the preconditioner `P`."""

    name = "projected CG"

    def __init__(self, mass: MassMatrix, assembler: Assembler, m: int) -> None:
        self._mass, self._solver, self.total = mass, mass.solver, mass.total
        vectors, arrays = map(list, zip(*mass.solver.work(3), strict=True))
        self._general = self._jacobi = Sweeps(vectors, arrays)
        library = load(assembler.state.comm, jacobi_source(m), assembler.jit_options)
        if library is not None:
            self._jacobi = JacobiSweeps(vectors, arrays, library)

    @staticmethod
    def suits(mass: MassMatrix, assembler: Assembler, roster: Roster) -> bool:
        """Whether the solver, as it is set now, is plain preconditioned CG."""
        ksp, M = mass.solver.ksp, mass.solver.M
        return (
            mass.sparsity.symmetric
            and set(roster.inequality) == {False}  # which are active follows from the true C alone
            and assembler.state.dtype == PETSc.ScalarType
            and ksp.getType() == "cg"
            and ksp.getNormType() != PETSc.KSP.NormType.NONE
            and M.getType() != "nest"
            and not M.getNullSpace()
        )

    def correct(
        self, G: np.ndarray, usable: list[int], S: np.ndarray, x: np.ndarray, f: np.ndarray | None
    ) -> Correction:
        C = self.aim(G, usable)
        if f is None:
            f = self._solver.apply(x)
        else:
            if not self._solver.ksp.getInitialGuessNonzero():
                x[:] = 0
            self._mass.solve_frozen(f, x)
        return Correction(x, self._solve(f, x, S), C, None, self._products, self._force)

    def aim(self, G: np.ndarray, usable: list[int]) -> Gram:
        sparsity = self._mass.sparsity
        ksp = self._solver.ksp
        try:
            ksp.setUp()
            jacobi = ksp.getPC().getType() == "jacobi"
            self.G, self._sweeps = G, self._jacobi if jacobi else self._general
            self._sweeps.take(G, ksp, sparsity.frozen, sparsity.weights)
            C = self.total(self._sweeps.gram())
        except PETSc.Error as error:
            raise self._solver.failure(str(error)) from error
        if not all(0 < C[k, k] < np.inf for k in usable):
            self._solver.conclude(0, _Reason.DIVERGED_INDEFINITE_PC)
        self._products, self.C = C, Gram(C, usable, [False] * len(G))
        self._passes = 1 if self.C.margin > WEAK else 2  # a projection errs by eps / margin
        return self.C

    def step(self, r: np.ndarray, accuracy: float) -> np.ndarray:
        dx = np.zeros(self.G.shape[1])
        self._solve(None, dx, -r, accuracy)
        return dx

    def _enforce(self, x: np.ndarray, S: np.ndarray) -> None:
        """Move `x` onto `G^T x = S` along `P^-1 G`."""
        sweeps = self._sweeps
        for _ in range(self._passes):
            np.dot(self.C.again(finite(self.total(self.G @ x) - S)), self.G, out=sweeps.r)
            sweeps.precondition()
            x -= sweeps.z

    def _norms(self) -> np.ndarray:
        """The squares of `NORMS` for the residual."""
        sweeps = self._sweeps
        sweeps.precondition()
        r, z = sweeps.r, sweeps.z
        r *= z != 0
        return finite(self.total(np.array([r @ z, z @ z, r @ r])))

    def _solve(
        self, f: np.ndarray | None, x: np.ndarray, S: np.ndarray, accuracy: float = 0.0
    ) -> np.ndarray:
        """Solve `M x = f - G lam` and `G^T x = S`, in place from the guess `x`. Return `lam`.

        Without `f` the right-hand side is zero, and the tolerance, no finer than `accuracy`,
        is relative to the first residual.
        """
        solver, sweeps, total = self._solver, self._sweeps, self.total
        r, z, p = sweeps.r, sweeps.z, sweeps.p
        kind = NORMS.index(solver.ksp.getNormType())
        rtol, atol, _, max_it = solver.ksp.getTolerances()
        reference = 0.0
        if f is not None:
            r[:] = f
            norms = self._norms()
            reference, self._force = norms[kind], norms[0]
        if S.any() or total(np.array([float(x.any())]))[0]:
            self._enforce(x, S)
            p[:] = x
            sweeps.multiply(solver.M)
            np.subtract(0.0 if f is None else f, z, out=r)
        elif f is None:
            r[:] = 0
        reference = reference or self._norms()[kind]
        limit = max(max(rtol, accuracy) * reference**0.5, 0.0 if f is None else atol)

        lam, alpha, rz, iterations = np.zeros(len(S)), 0.0, np.inf, 0
        p[:] = 0
        sums = total(sweeps.descend(0.0))
        while True:
            # The part along G is taken out of the residual itself, not only out of P^-1 r.
            # Left in, it would drown the rest in rounding error.
            more = self.C.again(sums[:-1])
            cancels = iterations == 0 and more @ sums[:-1] > sums[-1] / 2
            for _ in range(self._passes - 1 + cancels):
                r -= np.dot(more, self.G, out=z)
                lam += more
                sums = total(sweeps.descend(0.0))
                more = self.C.again(sums[:-1])
            lam += more
            beta = max(sums[-1] - more @ sums[:-1], 0.0) / rz
            norms = total(sweeps.redirect(x, alpha, more, beta))
            rz = norms[0]
            if abs(norms[kind]) ** 0.5 <= limit:
                break
            if not rz > 0:
                solver.conclude(iterations, _Reason.DIVERGED_INDEFINITE_PC)
            if iterations >= max_it:
                solver.conclude(iterations, _Reason.DIVERGED_MAX_IT)
            sweeps.multiply(solver.M)
            alpha, sums = sweeps.step(rz, total, defer=self._passes == 1)
            if not alpha > 0:
                solver.conclude(iterations, _Reason.DIVERGED_INDEFINITE_MAT)
            iterations += 1
        self._enforce(x, S)
        solver.solves += 1
        solver.conclude(iterations)
        return lam
