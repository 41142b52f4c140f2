"""Newton's iteration that moves a state onto `I = target`: `x += dx`, `G^T dx = target - I`."""

from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from rons_fem._algebra import tolerances as tol
from rons_fem._algebra.direction import Direction
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.problem import Problem


class End(Enum):
    """Why an iteration has ended."""

    MET = auto()  #: every invariant that it steers is on its target
    CRAWLS = auto()  #: level sets touch, and the move would be the square root of the drift
    FAR = auto()  #: the move would be too large
    CONTRARY = auto()  #: the values do not change as the gradients say
    STALLED = auto()


class Newton:
    """Moves `problem.x`, at which the `latest` gradients were taken.

    Args:
        problem: The state and the invariants.
        targets: The values to reach.
        r: `values - targets`, which is kept up to date.
        scales: Those of the drifts.
        start: The state from which the move is measured.
        size: Measures a move.

    Attributes:
        steps: How many have been taken, those of abandoned iterations included.
        move: The size of the move so far.
        limited: Whether the move may not exceed a direction's `reach`.
        singular: Whether a step onto a bound has made a drift leap.
    """

    def __init__(
        self,
        problem: Problem,
        targets: np.ndarray,
        r: np.ndarray,
        scales: np.ndarray,
        start: np.ndarray,
        size: Callable[[np.ndarray], float],
    ) -> None:
        self.problem, self.targets, self.r, self.scales = problem, targets, r, scales
        self.start, self._size, self._first = start, size, problem.latest
        self.steps, self.move, self.limited, self.singular = 0, 0.0, True, False
        self._marked = start, r, 0.0

    def iterate(self, direction: Direction, usable: list[int]) -> tuple[Gram, End]:
        """Step until the drift stops falling. Return the last `C` too."""
        problem, C = self.problem, direction.aim(self.problem.latest.G, usable)
        reach, curvature = direction.reach if self.limited else np.inf, problem.curvature
        error = self.error(C)
        curvature.start(C, self.r, error > tol.STRAIGHT)
        for step in range(tol.MAX_ITERATIONS):
            r, before = self.r, error
            if error <= problem.tolerance:
                break
            accuracy = min(tol.STEP_ACCURACY, tol.STEP_DRIFT / error)
            dx = direction.step(curvature.request(r), accuracy)
            share, error = self._advance(dx, reach), self.error(C)
            if share == 1 and error <= problem.tolerance:
                break
            self.singular |= not direction.whole and error > tol.LEAP * max(before, self.move)
            slow = tol.SLOW if curvature.fitted else tol.FORESEEN
            curvature.fit(self.r, share == 1 and direction.whole)
            shrink = C.length(self.r - (1 - share) * r) / share**2 / (C.length(r) or 1.0)
            if not step and C.margin < tol.WEAK and (share < 1 or shrink > tol.CRAWLING):
                return C, End.CRAWLS
            fall = error / before
            if before < tol.NOISE and share == 1:
                # Between nearly dependent invariants noise sets the step, while the drift falls.
                if min(shrink, fall) > tol.STAGNANT_STEP or fall > tol.STAGNANT_DRIFT:
                    break
                continue
            overshot = share < 1 or min(shrink, fall) >= 1
            if overshot and (end := self._retreat(dx, share, shrink, r, C)):
                return C, end
            # Gradients that have turned by more than the angle between them would amplify noise.
            if overshot or shrink > slow or self.move**2 > C.margin:
                at = problem.gradients()
                C = direction.aim(at.G, [k for k in usable if k in at.usable])
                error = self.error(C)
                curvature.start(C, self.r, error > tol.STRAIGHT)
        return C, End.MET if error <= max(tol.NOISE, problem.tolerance) else End.STALLED

    def _advance(self, dx: np.ndarray, reach: float) -> float:
        """Take the step, or the share of it that stays well within reach. It scales `dx`."""
        self.move = self._size(self.problem.x - self.start + dx if self.steps else dx)
        self.steps, share = self.steps + 1, 1.0
        if not self.move <= reach:
            share = max(reach / self.move / 2, tol.EPS) if self.move < np.inf else tol.EPS
            dx *= share
        self._shift(dx)
        return share

    def _retreat(
        self, dx: np.ndarray, share: float, bend: float, r: np.ndarray, C: Gram
    ) -> End | None:
        """Go back to where a parabola through the step that was tried meets the targets."""
        better = 2 / (1 + (1 + 4 * bend) ** 0.5)
        if not better < share:
            return End.FAR
        self._shift((better / share - 1) * dx)
        self.move = self._size(self.problem.x - self.start)
        if C.length(self.r) < C.length(r) or self.error(C) < self.error(C, r):
            return None
        return End.CONTRARY if self.steps == 1 else End.STALLED

    def _shift(self, dx: np.ndarray) -> None:
        self.problem.shift(dx)
        self.r = self.problem.values() - self.targets

    def drift(self, r: np.ndarray | None = None) -> np.ndarray:
        return self.problem.roster.excess(self.r if r is None else r) / self.scales

    def error(self, C: Gram, r: np.ndarray | None = None) -> float:
        """The largest drift that `C` steers."""
        drift = self.drift(r).tolist()
        return max([0.0, *map(drift.__getitem__, C.steered)])

    def keep(self) -> None:
        """Make the present state the one that the next iteration starts from."""
        self._marked = self.problem.x.copy(), self.r, self.move
        self._first = self.problem.gradients()

    def undo(self) -> None:
        """Go back to where the last iteration started."""
        self.problem.x[:], self.r, self.move = self._marked
        self.problem.moved()
        if self.problem.latest is not self._first:
            self._first = self.problem.gradients()
