"""Watch finished corrections."""

from dataclasses import dataclass

import numpy as np

from rons_fem._algebra.direction import Correction
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.problem import Gradients, Problem
from rons_fem._diagnostics import tolerances as tol
from rons_fem._diagnostics.suspicions import NO_RATE, NOT_ENFORCED, WRONG_SIGN, Suspicions
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._errors import warn


@dataclass(slots=True, eq=False)
class Finished:
    """What is kept of a correction."""

    lam: np.ndarray
    C: Gram


class CorrectionWatch:
    """Keeps the `last` correction, and its `size` as a share of the rate."""

    def __init__(self, mass: MassMatrix, suspicions: Suspicions) -> None:
        self._mass, self._suspicions = mass, suspicions
        self.last: Finished | None = None
        self.size = self._largest_force = 0.0
        self._signs_wanted = tol.REPEATS

    def __call__(
        self, problem: Problem, done: Correction, at: Gradients, S: np.ndarray, f: np.ndarray | None
    ) -> None:
        """Take the correction of `M^-1 f`, or of a given rate, to the rates `S`."""
        if self._signs_wanted and any(S.tolist()):
            self._signs(done, at.G, S)
        self._measure(done, at.G)
        missed = self._missed(problem, done, at, S) if len(done.C.active) < len(S) else []
        if missed or self._suspicions.open:
            self._suspicions.note(NOT_ENFORCED, missed)
        if self.last is None and f is not None and self.size > tol.NOTABLE:
            self._next_state(problem, done, at.G, S, f)
        self.last = Finished(done.lam, done.C)

    def _growth(self, done: Correction, G: np.ndarray, S: np.ndarray) -> np.ndarray:
        """`G^T x` for the uncorrected rate."""
        mass = self._mass
        if done.growth is not None:
            return done.growth
        return S + mass.total(G @ mass.inverse(done.lam @ G * (mass.sparsity.weights > 0)))

    def _next_state(
        self, problem: Problem, done: Correction, G: np.ndarray, S: np.ndarray, f: np.ndarray
    ) -> None:
        """A true rate may be close to `u` too, but what is taken out of it is not that of `u`."""
        gap, size = self._mass.lengths([f - self._mass.solver.apply(problem.x), f])
        if gap < tol.NEXT_STATE * size:
            b, own = self._growth(done, G, S) - S, problem.total(G @ problem.x)
            if (abs(b - own) < tol.NEXT_STATE * abs(own)).any():
                warn(NO_RATE)

    def _signs(self, done: Correction, G: np.ndarray, S: np.ndarray) -> None:
        growth = self._growth(done, G, S)
        self._signs_wanted -= 1
        self._suspicions.note(WRONG_SIGN, np.flatnonzero(abs(growth + S) < tol.MIRRORED * abs(S)))

    def _measure(self, done: Correction, G: np.ndarray) -> None:
        mass, products, force, self.size = self._mass, done.products, done.force**0.5, 0.0
        self._largest_force = max(self._largest_force, force)
        if not force:
            return
        if done.taken is not None:
            square = done.taken
        elif products is None:
            taken = done.lam.dot(G)
            (square,) = mass.totals(taken.dot(taken * mass.sparsity.weights))
        else:
            square = products.dot(done.lam).dot(done.lam)
        self.size = abs(float(square)) ** 0.5 / force
        # No leak is larger than the whole correction.
        notable = self.size > tol.LARGE or self._suspicions.open
        if notable and force > tol.STEADY * self._largest_force:
            if products is None:
                products = mass.total(np.array([G @ (g * mass.sparsity.weights) for g in G]))
            leaks, b = [0.0] * len(G), products @ done.lam
            for k in done.C.active:
                leaks[k] = abs(b[k]) / (products[k, k] ** 0.5 * force)
            self._suspicions.leaks("rate", leaks)

    def _missed(self, problem: Problem, done: Correction, at: Gradients, S: np.ndarray) -> list:
        x, G = done.rate, at.G
        *growth, square = problem.total(np.array([*(G @ x), x @ x]))
        reach = np.sqrt(problem.total(np.vecdot(G, G)) * square) + abs(S)
        broken = problem.roster.excess(np.array(growth) - S) > tol.MISSED * reach
        return np.flatnonzero(broken & ~at.noise).tolist()
