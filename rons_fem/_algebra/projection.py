"""The projection: clip, see whether the drift is one to mend, and iterate until it is mended."""

from typing import NamedTuple

import numpy as np

from rons_fem._algebra import drift, failures
from rons_fem._algebra import tolerances as tol
from rons_fem._algebra.allowance import allow
from rons_fem._algebra.direction import Direction
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.newton import End, Newton
from rons_fem._algebra.problem import Problem


class Projection(NamedTuple):
    """What a projection did: `before` and `after` are `values - targets`, within the bounds."""

    before: np.ndarray
    after: np.ndarray
    scales: np.ndarray
    iterations: int = 0
    move: float = 0.0
    clipped: bool = False
    #: The invariants that were left to follow the others.
    followers: tuple[int, ...] = ()


def project(
    problem: Problem, direction: Direction, targets: np.ndarray, start: np.ndarray
) -> Projection:
    """Move `problem.x`, of which `start` is a copy, onto the targets, or leave it and raise."""
    try:
        done = _project(problem, direction, targets, start)
    except BaseException:
        problem.restore(start)
        raise
    problem.aimed, problem.settled = targets, done.after
    return done


def _project(
    problem: Problem, direction: Direction, targets: np.ndarray, start: np.ndarray
) -> Projection:
    if clipped := problem.confine(start):
        problem.moved()
    r = problem.values() - targets
    excess = problem.roster.excess(r)
    if not clipped and not any((excess > problem.tolerance * abs(targets)).tolist()):
        return Projection(r, r, abs(targets) + drift.TINY)
    at = problem.gradients()
    of = drift.gauge(problem, at)
    scales = drift.scales(problem, at, targets, of)
    drifts, size = (excess / scales).tolist(), drift.moves(problem, start, of)
    repeated = problem.aimed is not None and r.tolist() == problem.settled.tolist()
    newton = Newton(problem, targets, r, scales, problem.x.copy() if clipped else start, size)
    followers: tuple[int, ...] = ()
    if not repeated and max(drifts, default=0) > problem.tolerance:
        allowed = allow(problem, of, targets, excess, scales)
        newton.limited = not allowed.unlimited
        for k in (*allowed.unlimited, *allowed.waiting):
            drifts[k] = 0
        if (far := max(drifts)) > tol.FAR_DRIFT:
            raise failures.too_far(
                problem, drifts.index(far), targets, r, start if clipped else None
            )
        try:
            followers = _mend(newton, direction, at.usable)
        except failures.Unreachable:
            if not allowed.waiting:
                raise
            newton.undo()  # there is too little of a state to be shaped; a later step makes it up
    move = size(problem.x - start) if clipped else newton.move
    return Projection(r, newton.r, scales, newton.steps, move, clipped, followers)


def _mend(newton: Newton, direction: Direction, usable: list[int]) -> tuple[int, ...]:
    """Reach the targets, in the narrowest direction that can. Return the followers."""
    problem, before = newton.problem, newton.r
    C, end = newton.iterate(direction, usable)
    if end is End.MET and len(C.steered) == len(before):
        return _polish(newton, direction, C) if C.margin < tol.WEAK else ()
    while wider := direction.wider():
        left = np.delete(newton.drift(), C.steered).max(initial=0)
        if end is End.MET and left <= tol.NEAR_ENOUGH * problem.tolerance:
            return ()
        newton.keep() if end is End.MET else newton.undo()
        direction = wider
        C, end = newton.iterate(direction, usable)
    # Where level sets touch, as on a solitary wave, no near state need keep both invariants.
    margins, first_end = np.zeros(len(before)), end
    while end is not End.MET and C.margin < tol.ALIKE:
        margins[weakest := C.weakest()] = C.margin
        newton.undo()
        C, end = newton.iterate(direction, [k for k in C.usable if k != weakest])
    if end is not End.MET:
        raise failures.unreachable(newton, int(newton.drift(before).argmax()), before, end)
    followers = [k for k in range(len(before)) if k not in C.steered]
    for k in followers:
        flat = not margins[k] and k not in C.usable
        if newton.drift()[k] > tol.LEAST_FOLLOWING and (
            flat or not _follows(newton, k, before, margins[k])
        ):
            end = first_end if margins[k] else End.MET
            raise failures.unreachable(newton, k, before, end, C, flat)
    return tuple(followers)


def _polish(newton: Newton, direction: Direction, C: Gram) -> tuple[int, ...]:
    """Where noise has stopped the iteration between two level sets, give the earlier its due."""
    if newton.error(C) <= tol.NEAR_ENOUGH * newton.problem.tolerance:
        return ()
    newton.keep()
    weakest = C.weakest()
    _, end = newton.iterate(direction, [k for k in C.usable if k != weakest])
    if end is End.MET and newton.error(C) <= tol.NOISE:
        return (weakest,)
    newton.undo()
    return ()


def _follows(newton: Newton, k: int, before: np.ndarray, margin: float) -> bool:
    """Whether invariant `k`, which was not steered, has stayed close enough to its target."""
    problem = newton.problem
    if problem.bounds and newton.drift()[k] > tol.MOST_FOLLOWING:
        return False
    if (newton.targets == problem.origin.values).all():  # a state had them, so they agree
        return True
    gained, leak = (abs(r[k] - problem.settled[k]) / newton.scales[k] for r in (newton.r, before))
    allowed = np.clip(tol.FOLLOWING * margin, tol.LEAST_FOLLOWING, tol.MOST_FOLLOWING)
    return bool(gained <= max(allowed, leak * (tol.FOLLOWED if margin else leak)))
