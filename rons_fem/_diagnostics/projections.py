"""Watch finished projections."""

import numpy as np

from rons_fem._algebra.problem import Problem
from rons_fem._algebra.projection import Projection
from rons_fem._diagnostics import tolerances as tol
from rons_fem._diagnostics.suspicions import IDLE, STALE, Suspicions
from rons_fem._directions.mass_matrix import MassMatrix


class ProjectionWatch:
    """Keeps the `last` projection. `G` holds the latest gradients; some are `unrefreshed`, that
    is, given by the user with no `update`."""

    def __init__(
        self, mass: MassMatrix, suspicions: Suspicions, G: np.ndarray, unrefreshed: np.ndarray
    ) -> None:
        self._mass, self._suspicions, self._G, self._unrefreshed = mass, suspicions, G, unrefreshed
        self.last: Projection | None = None
        self._left: np.ndarray | None = None

    def __call__(self, problem: Problem, done: Projection, start: np.ndarray, idle: list) -> None:
        """Take a move from `start`, which is overwritten, with `idle` targets that stood still."""
        self.last, left, self._left = done, self._left, None
        excess, leaks = problem.roster.excess(done.before), np.zeros(len(done.before))
        drifted = excess > tol.DRIFTED * done.scales
        if done.iterations:
            self._suspicions.note(IDLE, idle)
        if done.iterations and left is not None:
            reach = self._mass.lengths(self._G) * problem.norm(np.subtract(start, left, out=left))
            np.divide(excess, reach, out=leaks, where=drifted & (excess < tol.RETARGETED * reach))
        self._suspicions.leaks("step", leaks.tolist())
        if done.iterations and (asked := drifted & self._unrefreshed).any():
            expected, found = problem.total(self._G @ (problem.x - start)), done.after - done.before
            wrong = abs(expected - found) > tol.LARGE * np.maximum(abs(expected), abs(found))
            self._suspicions.note(STALE, np.flatnonzero(asked & wrong))
        start[:] = problem.x
        self._left = start
