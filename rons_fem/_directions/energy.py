"""The projection's default direction: `W = A^-1 G`, with the matrix of the invariants' norm."""

import numpy as np

from rons_fem._algebra.direction import Direction, Explicit
from rons_fem._algebra.drift import gauge
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.problem import Problem
from rons_fem._algebra.vanishing import squares
from rons_fem._directions import tolerances as tol
from rons_fem._directions.block_solver import BlockSolver
from rons_fem._directions.energy_norm import EnergyNorm
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import fingerprint


class Energy(Explicit):
    """Solves for the stiff fields and for the others apart, and only where it must.

    The `free` dofs may move.

    Attributes:
        solves: How many there have been.
        iterations: Their Krylov iterations.
    """

    name = "energy"

    def __init__(self, problem: Problem, norm: EnergyNorm, free: np.ndarray) -> None:
        self.problem, self._norm, self.total = problem, norm, problem.total
        self._state, self._free = norm.shares.state, free
        self._fixed = np.flatnonzero(self._state.real_view(~free))
        self._columns = np.zeros((len(problem.roster.names), problem.x.size))
        self._solvers: dict[bool, BlockSolver] = {}
        self._solved: dict[int, list[int]] = {}
        self._version, self._origin = 0, problem.origin
        self.solves = self.iterations = 0

    def prepare(self) -> None:
        """Get ready for a projection."""
        self._fresh = False

    def _refresh(self) -> None:
        norm = self._norm
        if self._origin is not self.problem.origin:
            self._origin = self.problem.origin
            norm.restart()
        norm.refresh(self._free)
        self._fresh = True
        self._plain = True in norm.plain.tolist()

    def wider(self) -> Direction | None:
        return _Wide(self) if self._plain and len(self._columns) > 1 else None

    def columns(self, G: np.ndarray, usable: list[int], wide: bool = False) -> np.ndarray:
        """`A^-1 G`. A field in which all invariants are linear moves by a share of its own size."""
        problem, norm = self.problem, self._norm
        if not self._fresh:
            self._refresh()
        self._solve(G, usable)
        if not self._plain:
            return self._columns
        of = gauge(problem, problem.latest)
        sizes = of.sizes if wide else np.maximum(of.norms, tol.EMPTY * of.sizes)
        factors = np.where(norm.plain & (sizes > 0), sizes**2, 1.0)
        return problem.fields.scale(self._columns.copy(), factors)

    def _solve(self, G: np.ndarray, usable: list[int]) -> None:
        problem, norm, shares, state = self.problem, self._norm, self._norm.shares, self._state
        if self._version != norm.version:
            self._version, self._solved, self._taken = norm.version, {}, set[bool]()
            self._soft = shares.scaled(norm.A, np.diag(1.0 * ~norm.stiff))
        # Where `g` is a multiple of `A u`, as it is for a kinetic energy, `W` is that of `u`.
        u, ties, m = state.dofs * self._free, shares.ties, len(G)
        Au = shares.collect(self._soft @ shares.spread(ties.expand(u.copy()) if ties else u))
        Au = (ties.condense(Au) if ties else Au).view(float)
        Au[self._fixed] = 0
        seen = {k: fingerprint([G[k]]) for k in usable if problem.linear[k]}
        sums, dots = np.empty((3 * m + 1, problem.fields.count)), problem.fields.dots
        sums[:m], sums[-1] = dots(G, Au), problem.fields.squares(Au)
        sums[m : 2 * m] = squares(G, self._fixed, problem.fields)
        sums[2 * m : -1] = [[k not in seen or seen[k] != self._solved.get(k)] for k in range(m)]
        *rows, square = self.total(sums).tolist()
        for k in usable:
            along, own, stale, w = rows[k], rows[m + k], rows[2 * m + k][0], self._columns[k]
            if not stale:
                continue
            factors = [a / b if b else 0.0 for a, b in zip(along, square, strict=True)]
            w[:] = u.view(float)
            problem.fields.scale(w, factors)
            fits = zip(factors, along, own, norm.stiff.tolist(), strict=True)
            unknown = {stiff for c, gAu, gg, stiff in fits if gg - c * gAu > tol.PARALLEL * gg}
            for stiff in sorted(unknown):
                self.solves += 1
                self.iterations += self._solver(stiff).solve(
                    G[k].view(state.dtype), u, w.view(state.dtype)
                )
        self._solved |= seen

    def _solver(self, stiff: bool) -> BlockSolver:
        norm, solver = self._norm, self._solvers.get(stiff)
        if stiff not in self._taken:
            fields = norm.stiff == stiff
            if solver is None or (solver.fields != fields).any():
                if solver:
                    solver.close()
                self._solvers[stiff] = solver = BlockSolver(norm.shares, fields, self._free, stiff)
            solver.take(norm.A)
            self._taken.add(stiff)
        return self._solvers[stiff]

    def aim(self, G: np.ndarray, usable: list[int], wide: bool = False) -> Gram:
        for _ in range(tol.STIFFENINGS):
            W = self.columns(G, usable, wide)
            C = self.total(G.dot(W.T))
            if all(0 < C[k, k] < np.inf for k in usable):
                self.G, self.W, self.C = G, W, Gram(C, usable, self.problem.roster.inequality)
                return self.C
            self._norm.stiffen()
        raise RONSError(
            "The invariants' second derivatives give no norm for the move. Pass a ksp whose "
            "matrix is one, such as the mass matrix."
        )

    def close(self) -> None:
        """Destroy the solvers. Collective."""
        while self._solvers:
            self._solvers.popitem()[1].close()


class _Wide(Direction):
    """Lets a field that is a mere trace move by more than its own size, if nothing else can."""

    name = Energy.name

    def __init__(self, energy: Energy) -> None:
        self._energy = energy

    def aim(self, G: np.ndarray, usable: list[int]) -> Gram:
        return self._energy.aim(G, usable, wide=True)

    def step(self, r: np.ndarray, accuracy: float) -> np.ndarray:
        return self._energy.step(r, accuracy)
