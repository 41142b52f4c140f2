"""Any `M`, by one call of its solver for each gradient that has changed and is not `Known`."""

from itertools import compress

import numpy as np

from rons_fem._algebra.direction import Correction, Explicit, require_finite
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.problem import Problem
from rons_fem._directions.known import Known
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._directions.tolerances import FIXED, INDEFINITE
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import fingerprint


class Solver(Explicit):
    """`W = M^-1 G`. Whoever chooses it has refreshed what is `known`."""

    name = "solver"

    def __init__(self, mass: MassMatrix, problem: Problem, known: Known) -> None:
        self._mass, self._problem, self._known, self.total = mass, problem, known, mass.total
        m = len(problem.roster.names)
        self.W = np.zeros((m, problem.x.size))
        #: For each direction that was solved for, its gradient's fingerprint and `g diag(M)^-1 g`.
        self._marks: dict[int, int] = {}
        self._sizes: dict[int, float] = {}
        self._version = -1

    def find(self, G: np.ndarray, usable: list[int]) -> None:
        """Bring `W` up to date."""
        known, W = self._known, self.W
        fresh, self._version = self._version != known.version, known.version
        if fresh:
            self._marks, self._sizes = {}, {}
        for k in known.factors:
            if fresh or known.degrees[k] == 2:
                known.fill(k, self._problem.x, W[k])
        if others := [k for k in usable if k not in known.factors]:
            self._solve(G, others)

    def aim(self, G: np.ndarray, usable: list[int]) -> Gram:
        self.find(G, usable)
        return self._factor(G, usable)

    def _factor(self, G: np.ndarray, usable: list[int]) -> Gram:
        C, roster = self.total(G.dot(self.W.T)), self._problem.roster
        diagonal = C.ravel().tolist()[:: len(G) + 1]
        sizes = self._sizes
        if weak := [k for k in usable if not diagonal[k] > FIXED * sizes.get(k, 0)]:
            for k in weak:
                if sizes.get(k) and not diagonal[k] > INDEFINITE * sizes[k]:
                    raise RONSError(
                        "The operator of ksp is not positive along the gradient of "
                        f"{roster.names[k]!r}. Pass a solver for a mass-like matrix, or leave "
                        "ksp out."
                    )
            drop = self._has_scale()
            usable = [k for k in usable if k not in weak or (diagonal[k] > 0 and not drop)]
        self.G, self.C = G, Gram(C, usable, roster.inequality)
        return self.C

    def _solve(self, G: np.ndarray, wanted: list[int]) -> None:
        """Solve for those of the `wanted` gradients that have changed on any rank."""
        mass, solver, W = self._mass, self._mass.solver, self.W
        sparsity = mass.sparsity
        weights, frozen, constraints = sparsity.weights, sparsity.frozen, sparsity.constraints
        marks = fingerprint([G[k] for k in wanted])
        (stale,) = mass.totals(
            [self._marks.get(k) != mark for k, mark in zip(wanted, marks, strict=True)]
        )
        # What a hook adds, such as a source or boundary data, belongs to the rate alone.
        added = solver.inverse(0 * G[0]) if solver.settings.has_hooks() else None
        for k, mark in compress(zip(wanted, marks, strict=True), stale):
            self._marks.pop(k, None)
            g = G[k] * (weights > 0) if frozen.size or constraints.size else G[k]
            square, size = mass.totals(g.dot(g), g.dot(g * weights))
            # At unit length the solver's absolute tolerance means the same for every scale.
            length = float(square) ** 0.5
            np.multiply(self._inverse(g * (1 / length), added) if length else g, length, out=W[k])
            if frozen.size:
                W[k, frozen] = 0
            self._marks[k], self._sizes[k] = mark, size

    def _inverse(self, g: np.ndarray, added: np.ndarray | None) -> np.ndarray:
        """`M^-1 g`, for a `g` of unit length, without what is `added` to every solution."""
        solver = self._mass.solver
        try:
            return solver.inverse(g) if added is None else solver.inverse(g) - added
        except RONSError:
            # The gradient of a mass is an eigenvector of Jacobi's iteration, on which some Krylov
            # methods break down. Neither part of this sum is one.
            part = g * np.random.default_rng(solver.comm.rank).uniform(size=g.size)
            return (
                solver.inverse(part)
                + solver.inverse(g - part)
                - (0 if added is None else 2 * added)
            )

    def _has_scale(self) -> bool:
        """Whether a small `C` can be put down to constraints, and not to an overwritten `M`."""
        solver, constraints = self._mass.solver, self._mass.sparsity.constraints
        overwritten = solver.factored or solver.settings.is_scaled()
        return not overwritten or bool(self.total(np.array([constraints.size]))[0])

    def correct(
        self, G: np.ndarray, usable: list[int], S: np.ndarray, x: np.ndarray, f: np.ndarray | None
    ) -> Correction:
        mass = self._mass
        self.find(G, usable)  # first, so that the solver is left as the user's solve leaves it
        if f is None:
            return self.finish(G, usable, S, x, mass.solver.apply(x))
        require_finite(mass.totals(f.dot(f))[0])
        return self.finish(G, usable, S, mass.solver.inverse(f, x), f)

    def finish(
        self, G: np.ndarray, usable: list[int], S: np.ndarray, x: np.ndarray, f: np.ndarray
    ) -> Correction:
        """Correct `x`, which is `M^-1 f` already, along the `W` that has been found."""
        mass, C = self._mass, self._factor(G, usable)
        growth, square = mass.totals(G.dot(x), f.dot(f * mass.sparsity.weights))
        require_finite(square)
        return Correction(x, self.constrain(x, growth, S), C, growth, None, square)

    def step(self, r: np.ndarray, accuracy: float) -> np.ndarray:
        dx = super().step(r, accuracy)
        if (constraints := self._mass.sparsity.constraints).size:
            dx[constraints] = 0  # a pressure belongs to a rate, not to a move
        return dx
