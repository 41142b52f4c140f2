"""Any `M`, by one call of its solver for each gradient that has changed."""

import numpy as np

from rons_fem._algebra.direction import Correction, Explicit
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.roster import Roster
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._directions.tolerances import FIXED, INDEFINITE
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import fingerprint


class Solver(Explicit):
    """`W = M^-1 G`."""

    name = "solver"

    def __init__(self, mass: MassMatrix, roster: Roster) -> None:
        self._mass, self._roster, self.total = mass, roster, mass.total
        self.W = np.zeros((len(roster.names), mass.sparsity.weights.size))
        self._solved: dict[int, tuple] = {}

    def aim(self, G: np.ndarray, usable: list[int]) -> Gram:
        sparsity, solver, W = self._mass.sparsity, self._mass.solver, self.W
        settings = solver.settings
        setting = object() if solver.factored else settings.key()
        seen = [(digest, sparsity.studies, setting) for digest in fingerprint(G)]
        stale = [self._solved.get(k) != key for k, key in enumerate(seen)]
        sums = self.total(np.array([*(G @ (sparsity.weights * g) for g in G), stale]))
        self._products, sizes = sums[:-1], sums.diagonal()
        usable = [k for k in usable if sizes[k] > 0]
        wanted = [k for k in usable if sums[-1, k]]
        # What a hook adds, such as a source or boundary data, belongs to the rate alone.
        added = solver.inverse(0 * W[0]) if wanted and settings.has_hooks() else 0.0
        for k in wanted:
            # At unit length the solver's absolute tolerance means the same for every scale.
            g = np.where(sparsity.weights > 0, G[k], 0)
            length = float(self.total(np.array([g @ g]))[0]) ** 0.5
            np.multiply(self._inverse(g / length, added), length, out=W[k])
            W[k, sparsity.frozen] = 0
            self._solved[k] = seen[k]
        C = self.total(np.vecdot(G[:, None], W))
        for k in usable:
            if not C[k, k] > INDEFINITE * sizes[k]:
                raise RONSError(
                    "The operator of ksp is not positive along the gradient of "
                    f"{self._roster.names[k]!r}. Pass a solver for a mass-like matrix, or leave "
                    "ksp out."
                )
        free = [k for k in usable if C[k, k] > FIXED * sizes[k]]
        usable = free if free == usable or self._has_scale() else usable
        self.G, self.C = G, Gram(C, usable, self._roster.inequality)
        return self.C

    def _inverse(self, g: np.ndarray, added: np.ndarray | float) -> np.ndarray:
        """`M^-1 g`, for a `g` of unit length, without what is `added` to every solution."""
        solver = self._mass.solver
        try:
            return solver.inverse(g) - added
        except RONSError:
            # The gradient of a mass is an eigenvector of Jacobi's iteration, on which some Krylov
            # methods break down. Neither part of this sum is one.
            part = g * np.random.default_rng(solver.comm.rank).uniform(size=g.size)
            return solver.inverse(part) + solver.inverse(g - part) - 2 * added

    def _has_scale(self) -> bool:
        """Whether a small `C` can be put down to constraints, and not to an overwritten `M`."""
        solver, constraints = self._mass.solver, self._mass.sparsity.constraints
        overwritten = solver.factored or solver.settings.is_scaled()
        return not overwritten or bool(self.total(np.array([constraints.size]))[0])

    def correct(
        self, G: np.ndarray, usable: list[int], S: np.ndarray, x: np.ndarray, f: np.ndarray | None
    ) -> Correction:
        mass, C = self._mass, self.aim(G, usable)
        (force,) = mass.lengths([mass.solver.apply(x) if f is None else f])
        x = x if f is None else mass.solver.inverse(f, x)
        growth = self.total(G.dot(x))
        return Correction(x, self.constrain(x, growth, S), C, growth, self._products, force**2)

    def step(self, r: np.ndarray, accuracy: float) -> np.ndarray:
        dx = super().step(r, accuracy)
        dx[self._mass.sparsity.constraints] = 0  # a pressure belongs to a rate, not to a move
        return dx
