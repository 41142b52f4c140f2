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
        self._solved: dict[int, tuple[int, int]] = {}

    def aim(self, G: np.ndarray, usable: list[int]) -> Gram:
        sparsity, W = self._mass.sparsity, self.W
        seen = [(digest, sparsity.studies) for digest in fingerprint(G)]
        stale = [self._solved.get(k) != key for k, key in enumerate(seen)]
        sums = self.total(np.array([*(G @ (sparsity.weights * g) for g in G), stale]))
        self._products, sizes = sums[:-1], sums.diagonal()
        usable = [k for k in usable if sizes[k] > 0]
        for k in usable:
            if sums[-1, k]:
                # At unit length the solver's absolute tolerance means the same for every scale.
                g = np.where(sparsity.weights > 0, G[k], 0)
                length = float(self.total(np.array([g @ g]))[0]) ** 0.5
                np.multiply(self._mass.inverse(g / length), length, out=W[k])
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
        usable = [k for k in usable if C[k, k] > FIXED * sizes[k]]
        self.G, self.C = G, Gram(C, usable, self._roster.inequality)
        return self.C

    def correct(
        self, G: np.ndarray, usable: list[int], S: np.ndarray, x: np.ndarray, f: np.ndarray | None
    ) -> Correction:
        mass, C = self._mass, self.aim(G, usable)
        (force,) = mass.lengths([mass.solver.apply(x) if f is None else f])
        x = x if f is None else mass.inverse(f, x)
        growth = self.total(G.dot(x))
        return Correction(x, self.constrain(x, growth, S), C, growth, self._products, force**2)

    def step(self, r: np.ndarray, accuracy: float) -> np.ndarray:
        dx = super().step(r, accuracy)
        dx[self._mass.sparsity.constraints] = 0  # a pressure belongs to a rate, not to a move
        return dx
