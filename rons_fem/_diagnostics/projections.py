"""Watch finished projections."""

import numpy as np

from rons_fem._algebra.fields import ratio
from rons_fem._algebra.problem import Problem
from rons_fem._algebra.projection import Projection
from rons_fem._algebra.tolerances import RESTING
from rons_fem._diagnostics import tolerances as tol
from rons_fem._diagnostics.integrals import IntegralWatch
from rons_fem._diagnostics.stability import StabilityWatch
from rons_fem._diagnostics.suspicions import IDLE, LEFT_BEHIND, STALE, Suspicions
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._invariants.assembly import Assembler


class ProjectionWatch:
    """Keeps the `last` projection. Some gradients are `unrefreshed`: given with no `update`.

    A look at the vectors costs as much as a projection. So one is taken while the run is young,
    after a drift has doubled, while a suspicion is open, and otherwise now and then.
    """

    def __init__(
        self,
        assembler: Assembler,
        mass: MassMatrix,
        suspicions: Suspicions,
        unrefreshed: np.ndarray,
    ) -> None:
        self._mass, self._suspicions, self._unrefreshed = mass, suspicions, unrefreshed
        self._integrals = IntegralWatch(assembler)
        self._stability = StabilityWatch(suspicions.names)
        self.last: Projection | None = None

    def restart(self, problem: Problem) -> None:
        """Forget the run so far. It comes before any other call."""
        self._left: np.ndarray | None = None
        self._step: np.ndarray | None = None
        self._calls, self._least = 0, [np.inf] * len(self._unrefreshed)
        self._largest = np.zeros(len(self._unrefreshed))
        self._stability.restart()
        self._integrals.restart(problem)

    def before(self, problem: Problem) -> None:
        """Measure the user's step, if a look is due."""
        step, self._left, self._step = self._left, None, None
        if step is not None:
            np.subtract(problem.x, step, out=step)
            diagonal, dots = self._mass.sparsity.diagonal, problem.fields.dots
            squares = np.array([dots(x, x * diagonal) for x in (step, problem.x)])
            self._step = np.sqrt(problem.total(squares))
            self._integrals.before(problem, step)

    def __call__(
        self, problem: Problem, done: Projection, targets: np.ndarray, start: np.ndarray, idle: list
    ) -> None:
        """Take a move from `start`, which is overwritten, with `idle` targets that stood still."""
        self.last, due = done, self._step is not None or not self._calls
        if done.iterations or done.clipped:
            self._calls += 1
            scales = (
                np.maximum(done.scales, problem.largest * problem.balanced)
                if True in problem.balanced.tolist()
                else done.scales
            )
            drifts = (done.before / np.copysign(scales, targets)).tolist()
            self._stability.add(drifts)
            if due:
                self._look(problem, done, start)
            due = self._is_due(drifts)
            if done.iterations and (idle or self._suspicions.open):
                self._suspicions.note(IDLE, idle)
        if done.followers:
            after = (problem.roster.excess(done.after) / done.scales).tolist()
            self._suspicions.note(
                LEFT_BEHIND, [k for k in done.followers if after[k] > tol.BEHIND], after
            )
        if due:
            start[:] = problem.x
            self._left = start

    def _is_due(self, drifts: list[float]) -> bool:
        sizes = [max(abs(drift), tol.DRIFTED) for drift in drifts]
        due = (
            self._calls <= tol.REPEATS
            or self._calls % tol.LOOK == 0
            or any(now > 2 * least for now, least in zip(sizes, self._least, strict=True))
            or self._suspicions.open
            or self._integrals.open
        )
        self._least = sizes if due else list(map(min, sizes, self._least))
        return due

    def _look(self, problem: Problem, done: Projection, start: np.ndarray) -> None:
        G, excess = problem.latest.G, problem.roster.excess(done.before)
        drifted = excess > tol.DRIFTED * done.scales
        if (asked := drifted & self._unrefreshed).any() and not done.clipped:
            expected, found = problem.total(G @ (problem.x - start)), done.after - done.before
            wrong = abs(expected - found) > tol.LARGE * np.maximum(abs(expected), abs(found))
            self._suspicions.note(STALE, np.flatnonzero(asked & wrong))
        steered = problem.linear & (excess > tol.ROUNDED * done.scales)
        self._integrals(problem, start, problem.latest.sound[steered].any(axis=0))
        if self._step is None:
            return
        # The most that the step, and the state, could do to each invariant, field by field.
        weights, dots = self._mass.sparsity.weights, problem.fields.dots
        lengths = np.sqrt(problem.total(np.array([dots(g, g * weights) for g in G])))
        reach, whole = self._step @ lengths.reshape(len(G), problem.fields.count).T
        self._largest = np.maximum(self._largest, reach)
        moving = reach > np.maximum(tol.STEADY * self._largest, tol.STILL * whole)
        # Near zero a step is as large as the state, and its error as large as the step.
        moving &= done.scales > RESTING * problem.largest
        moving &= ~problem.origin.blank | (~problem.balanced & (self._calls > tol.YOUNG))
        judged = drifted & moving & (excess < tol.RETARGETED * reach)
        self._stability.judge(ratio(reach, whole) * ~problem.linear * moving)
        if not done.clipped:
            self._suspicions.leaks("step", (ratio(excess, reach) * judged).tolist())
