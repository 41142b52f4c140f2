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
    """Looks at each scalar field whose dofs are values.

    A multistep scheme, such as BDF2, repeats a part of each move in its next steps. Only its first
    step shows that it keeps an integral.
    """

    def __init__(self, assembler: Assembler) -> None:
        self._assembler, state = assembler, assembler.state
        self._nodal = np.array([part.is_nodal() for _, part in state.fields])
        self.suspicions = Suspicions([state.name(f) for f in range(len(state.fields))])
        self._changes = True  # whether the last move changed an integral
        self._step: tuple[np.ndarray, np.ndarray] | None = None
        self._initial: np.ndarray | None = None
        self._echo = np.zeros(len(self._nodal))  # what a step may repeat; zero if one did more
        self._forms = [
            assembler.compile(rewrite.lower(_integral(v), state.is_complex))
            for v in map(ufl.TestFunction, state.spaces)
        ]

    def _sums(self, problem: Problem, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each field's integral, and about that of its `abs`. It overwrites `x`."""
        state, dots = self._assembler.state, problem.fields.dots
        volumes = np.empty(state.size, state.dtype)
        self._assembler.vector(self._forms, volumes)
        if state.is_complex:
            parts = [(unit * volumes.real).view(float) for unit in (1 + 0j, 1j)]
            volumes = parts[0] + parts[1]
        else:
            parts = [volumes]
        signed = [dots(part, x) for part in parts]
        sums = problem.total(
            np.array([*signed, dots(np.abs(volumes, out=volumes), np.abs(x, out=x))])
        )
        return sums[0] + 1j * sums[1] if state.is_complex else sums[0], sums[-1]

    def restart(self, problem: Problem) -> None:
        """Take the state from which the first step starts."""
        self._initial, self._step = self._sums(problem, problem.x.copy())[0], None
        self._echo[:] = 0

    def before(self, problem: Problem, step: np.ndarray) -> None:
        """Take the user's step, which is overwritten."""
        self._step = self._sums(problem, step) if self._changes else None

    @property
    def open(self) -> bool:
        """Whether the next call should be looked at too."""
        return self.suspicions.open or (self._changes and self._step is None)

    def __call__(self, problem: Problem, start: np.ndarray, listed: np.ndarray) -> None:
        """Take the move from `start`. On `listed` fields a change is meant."""
        suspects = self._nodal & ~listed
        initial, self._initial = self._initial, None
        if suspects.any():
            dx = problem.x - start
            dx[problem.pinned] = 0  # what an update has done
            moved, move = map(abs, self._sums(problem, dx))
            suspects &= moved > tol.NOTABLE * move
        self._changes = suspects.any()
        if self._changes and initial is not None:
            dx[:] = start
            kept = abs(self._sums(problem, dx)[0] - initial) < tol.NOTABLE * moved
            self._echo = tol.ECHO * moved * kept
        if self._changes and self._step is not None:
            (stepped, step), dx[:] = map(abs, self._step), start
            echoes = stepped < np.minimum(self._echo, tol.LARGE * step)
            self._echo = np.maximum(self._echo, tol.ECHO * moved) * echoes
            suspects &= (echoes | (stepped < tol.NOTABLE * moved)) & (step > tol.NOTABLE * move)
            if suspects.any():
                suspects &= moved > tol.ROUNDED * self._sums(problem, dx)[1]
        self.suspicions.note(UNLISTED, np.flatnonzero(suspects & (self._step is not None)))
