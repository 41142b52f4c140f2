"""Tell when the projection changes the integral of a field that the user's steps keep."""

import numpy as np
import ufl

from rons_fem._algebra.problem import Problem
from rons_fem._diagnostics import tolerances as tol
from rons_fem._diagnostics.suspicions import UNLISTED, Suspicions
from rons_fem._invariants import rewrite
from rons_fem._invariants.assembly import Assembler


def _integral(v: ufl.Argument) -> ufl.Form:
    return sum(ufl.conj(v[i]) for i in np.ndindex(v.ufl_shape)) * ufl.dx


class IntegralWatch:
    """Looks at each scalar field whose dofs are values."""

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, state = assembler, assembler.state
        self._nodal = np.array([part.is_nodal() for _, part in state.fields])
        self.suspicions = Suspicions([state.name(f) for f in range(len(state.fields))])
        self._forms = [
            assembler.compile(rewrite.lower(_integral(v), state.is_complex))
            for v in map(ufl.TestFunction, state.spaces)
        ]

    def restart(self) -> None:
        """Take the mesh anew."""
        self._volumes: np.ndarray | None = None

    def __call__(
        self, problem: Problem, step: np.ndarray, start: np.ndarray, listed: np.ndarray
    ) -> None:
        """Take the user's `step` to `start`. On `listed` fields a change is meant."""
        state, watched = self._assembler.state, self._nodal & ~listed
        if not watched.any():
            self.suspicions.note(UNLISTED, [])
            return
        if self._volumes is None:
            volumes = np.empty(state.size, state.dtype)
            self._assembler.vector(self._forms, volumes)
            self._volumes = state.real_view(volumes.real)
        volumes, dots, move = self._volumes, problem.fields.dots, problem.x - start
        move[problem.pinned] = 0  # what an update has done
        parts = [volumes]
        if state.is_complex:
            parts = [volumes * (np.arange(move.size) % 2 == i) for i in (0, 1)]
        sums = [dots(abs(volumes), abs(x)) for x in (step, move, start)]
        sums += [dots(part, x) for x in (step, move) for part in parts]
        (step, move, whole), signed = np.split(problem.total(np.array(sums)), [3])
        stepped, moved = np.linalg.norm(signed.reshape(2, len(parts), -1), axis=1)
        kept = (stepped < tol.NOTABLE * moved) & (step > tol.NOTABLE * move)
        changed = moved > np.maximum(tol.NOTABLE * move, tol.ROUNDED * whole)
        self.suspicions.note(UNLISTED, np.flatnonzero(watched & kept & changed))
