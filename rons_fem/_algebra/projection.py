"""Newton's iteration that moves a state onto `I = target`: `x += dx`, `G^T dx = target - I`."""

from typing import NamedTuple

import numpy as np

from rons_fem._algebra import tolerances as tol
from rons_fem._algebra.direction import Direction
from rons_fem._algebra.drift import TINY, scales
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.problem import Gradients, Problem
from rons_fem._errors import RONSError


class Projection(NamedTuple):
    """What a projection did: `before` and `after` are `values - targets`."""

    before: np.ndarray
    after: np.ndarray
    scales: np.ndarray
    iterations: int = 0
    move: float = 0.0


def project(
    problem: Problem, direction: Direction, targets: np.ndarray, start: np.ndarray
) -> Projection:
    """Move `problem.x`, of which `start` is a copy, onto the targets, or leave it and raise."""
    r = problem.values() - targets
    excess = problem.roster.excess(r)
    if (excess <= problem.tolerance * abs(targets)).all():
        return Projection(r, r, abs(targets) + TINY)
    gradients = problem.gradients()
    first = Projection(r, r, scales(problem, gradients, targets))
    if (excess <= problem.tolerance * first.scales).all() or (r == problem.settled).all():
        return first
    newton = _Newton(problem, direction, targets, start, first)
    if (excess > tol.FAR_DRIFT * first.scales).any():
        raise newton.failure("is too far from its target", excess / first.scales)
    try:
        done = newton.run(gradients)
    except BaseException:
        problem.restore(start)
        raise
    problem.settled = done.after
    return done


class _Newton(NamedTuple):
    problem: Problem
    direction: Direction
    targets: np.ndarray
    start: np.ndarray
    first: Projection

    def run(self, gradients: Gradients) -> Projection:
        done, C, crawls = self.iterate(gradients.G, gradients.usable, may_give_up=True)
        allowed = np.full(len(self.targets), tol.LEAST_FOLLOWING)
        if crawls:
            # Where two level sets touch, as on a solitary wave, Newton's method crawls and moves
            # the state by the square root of the drift. Let the later invariant follow instead.
            weakest = C.weakest()
            allowed[weakest] = np.clip(tol.FOLLOWING * C.margin, allowed[0], tol.MOST_FOLLOWING)
            self.problem.x[:] = self.start
            self.problem.moved()
            done, C, _ = self.iterate(gradients.G, [k for k in C.usable if k != weakest], False)
            done = done._replace(iterations=done.iterations + 1)
        allowed[C.steered] = max(tol.NOISE, self.problem.tolerance)
        left = self.drift(done.after) / allowed
        if left.max() > 1:
            raise self.failure("cannot be brought to its target", left)
        return done

    def iterate(
        self, G: np.ndarray, usable: list[int], may_give_up: bool
    ) -> tuple[Projection, Gram, bool]:
        """Step until the drift stops falling. Also return the last `C`, and whether it crawls."""
        problem, x, r = self.problem, self.problem.x, self.first.before
        C, size = self.direction.aim(G, usable), problem.norm(self.start)
        steps, move = 0, 0.0
        while (error := self.error(r, C)) > problem.tolerance and steps < tol.MAX_ITERATIONS:
            x += self.direction.step(r, min(tol.STEP_ACCURACY, tol.STEP_DRIFT / error))
            steps, move = steps + 1, problem.norm(x - self.start) / size if size else np.inf
            shrink = np.inf
            if move <= tol.FAR_MOVE:
                problem.moved()
                before, r = r, problem.values() - self.targets
                done = self.error(r, C) <= problem.tolerance
                shrink = 0.0 if done else C.length(r) / (C.length(before) or 1.0)
            if may_give_up and steps == 1 and C.margin < tol.WEAK and shrink > tol.CRAWLING:
                return self.first, C, True
            if move > tol.FAR_MOVE:
                why = f"would need a move of over {tol.FAR_MOVE:.0%} of the state"
                raise self.failure(why, self.drift(r))
            if _stagnates(error, self.error(r, C) / error, shrink):
                break
            # Gradients that have turned by more than the angle between them would amplify noise.
            turned = shrink > 0 and move**2 > C.margin
            if (shrink > tol.SLOW or turned) and error >= tol.NOISE:
                G, _, _, still = problem.gradients()
                C = self.direction.aim(G, [k for k in usable if k in still])
        return self.first._replace(after=r, iterations=steps, move=move), C, False

    def drift(self, r: np.ndarray) -> np.ndarray:
        return self.problem.roster.excess(r) / self.first.scales

    def error(self, r: np.ndarray, C: Gram) -> float:
        return self.drift(r)[C.steered].max(initial=0)

    def failure(self, why: str, blame: np.ndarray) -> RONSError:
        k = int(np.argmax(blame))
        name, target = self.problem.roster.names[k], self.targets[k]
        return RONSError(
            f"Invariant {name!r} {why}: its value is {self.first.before[k] + target:.12g} and its "
            f"target {target:.12g}. The state is unchanged. If the targets were taken before the "
            "initial data were set, call reset() after setting them. Otherwise shorten the time "
            "step, and check that the targets agree with each other, that any gradient you gave is "
            "right, and that the equation keeps this quantity. If it holds derivatives of a field, "
            "pass a ksp whose matrix holds them too, or leave that field out of movable=, which "
            "works only while the other fields do not vanish."
        )


def _stagnates(error: float, fall: float, shrink: float) -> bool:
    """Whether a step from this `error`, which left these shares of drift and step, was the last."""
    # Between nearly dependent invariants, noise sets the step's length while the drift falls.
    if error >= tol.NOISE:
        return min(shrink, fall) > 1
    return min(shrink, fall) > tol.STAGNANT_STEP or fall > tol.STAGNANT_DRIFT
