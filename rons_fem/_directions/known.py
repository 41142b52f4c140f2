"""Directions that need no solve: with the L2 matrix, 1 for `u dx`, and `2 u` for `u^2 dx`."""

import numpy as np

from rons_fem._algebra.fields import ratio
from rons_fem._algebra.problem import Problem
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._directions.tolerances import KNOWN
from rons_fem._invariants.assembly import fingerprint
from rons_fem._invariants.functionals import Functionals


class Known:
    """Tries a constant for each linear invariant, and the state for each quadratic one.

    A product with `M` at a random state tells whether that is right at every state, with some
    factor for each field. It is repeated only when `M`, the mesh or a coefficient has changed.

    Attributes:
        factors: For each invariant whose direction is known.
        plain: Whether the solver does nothing but invert `M`.
        version: Changes when they may have.
    """

    def __init__(
        self, problem: Problem, mass: MassMatrix, functionals: Functionals, fast: bool
    ) -> None:
        self._problem, self._mass, self._functionals = problem, mass, functionals
        self.degrees, self.version = [d if fast else np.inf for d in functionals.degrees], 0
        self.factors: dict[int, list[float]] = {}
        self.plain = False
        self._key: object = None
        self._origin = problem.origin
        self._inputs: list[np.ndarray] = []
        self._seen: list[int] = []

    def covers(self) -> bool:
        """Whether each gradient is constant, or needs no solve."""
        return all(degree <= 1 or k in self.factors for k, degree in enumerate(self.degrees))

    def _fingerprint(self) -> list[int]:
        fixed = self._mass.sparsity.dirichlet
        return fingerprint([*self._inputs, self._problem.x[fixed]] if fixed.size else self._inputs)

    def refresh(self, key: object) -> None:
        """Follow the solver, which has this `key`, and all else but the state. Collective."""
        if key != self._key or self._origin is not self._problem.origin:
            self._key, self._origin = key, self._problem.origin
            self.plain = self._mass.solver.is_plain()
            self._try([k for k, degree in enumerate(self.degrees) if self.plain and degree <= 2])
        elif self.factors and self._mass.totals(self._fingerprint() != self._seen)[0]:
            self._try(list(self.factors))

    def _try(self, candidates: list[int]) -> None:
        problem, mass, fields = self._problem, self._mass, self._problem.fields
        self.factors, self.version = {}, self.version + 1
        if not candidates:
            return
        x = np.random.default_rng(mass.solver.comm.rank).uniform(1, 2, problem.x.size)
        x[mass.sparsity.dirichlet] = problem.x[mass.sparsity.dirichlet]
        G = self._functionals.gradients_at(problem.expand(x))
        for k in candidates:
            self.factors[k] = [1.0] * fields.count
            self.factors[k] = ratio(*self._sums(k, x, G[k], less=False)[:2]).tolist()
        self._sift(x, G)
        # A constant part of a gradient may show only at the state's own size. This also puts back
        # the gradients, which a direction that hands over to this one holds.
        self._sift(problem.x, self._functionals.gradients())
        self._inputs = self._functionals.inputs(self.factors)
        self._seen = self._fingerprint()

    def _sums(self, k: int, x: np.ndarray, g: np.ndarray, less: bool) -> np.ndarray:
        """On each field `g . e`, `e . e` and `g . g`, where `e` is `M w`, or that `less` `g`."""
        frozen, dots = self._mass.sparsity.frozen, self._problem.fields.dots
        e, held = self._mass.solver.apply(self.fill(k, x, np.empty(x.size))), g[frozen]
        g[frozen] = 0
        if less:
            e -= g
        sums = np.array([dots(g, e), dots(e, e), dots(g, g)])
        g[frozen] = held
        return self._mass.total(sums)

    def _sift(self, x: np.ndarray, G: np.ndarray) -> None:
        for k in list(self.factors):
            _, gap, size = self._sums(k, x, G[k], less=True)
            if not (gap <= KNOWN**2 * size).all():
                del self.factors[k]

    def fill(self, k: int, x: np.ndarray, w: np.ndarray) -> np.ndarray:
        """Put the direction of invariant `k` at the state `x` into `w`."""
        factors, frozen = self.factors[k], self._mass.sparsity.frozen
        if self.degrees[k] == 2 and len(factors) == 1:
            np.multiply(x, factors[0], out=w)
        else:
            w.view(self._mass.dtype)[:] = x.view(self._mass.dtype) if self.degrees[k] == 2 else 1
            self._problem.fields.scale(w, factors)
        if frozen.size:
            w[frozen] = 0
        return w
