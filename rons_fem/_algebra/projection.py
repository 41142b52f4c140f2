"""The projection: clip, see whether the drift is one to mend, and iterate until it is mended."""

from typing import NamedTuple

import numpy as np

from rons_fem._algebra import drift, failures
from rons_fem._algebra import tolerances as tol
from rons_fem._algebra.direction import Direction
from rons_fem._algebra.newton import End, Newton
from rons_fem._algebra.problem import Gradients, Problem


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
    if not clipped and (excess <= problem.tolerance * abs(targets)).all():
        return Projection(r, r, abs(targets) + drift.TINY)
    at = problem.gradients()
    of = drift.gauge(problem, at)
    done = Projection(r, r, drift.scales(problem, at, targets, of), clipped=clipped)
    repeated = problem.aimed is not None and (r == problem.settled).all()
    if not repeated and (excess > problem.tolerance * done.scales).any():
        origin = problem.x.copy() if clipped else start
        newton = Newton(
            problem, targets, r, done.scales, origin, lambda dx: drift.move(problem, dx, origin, of)
        )
        excused = _excused(problem, at, of, targets, excess, done.scales)
        far = np.where(excused, 0, excess / done.scales)
        if far.max() > tol.FAR_DRIFT:
            raise failures.too_far(
                problem, int(far.argmax()), targets, r, start if clipped else None
            )
        newton.limited = not excused.any()
        try:
            followers = _mend(newton, direction, at.usable)
        except failures.Unreachable:
            if not (excused & problem.balanced).any():
                raise
            newton.undo()  # too little has come in yet to be shaped; a later step makes it up
            followers = ()
        done = done._replace(
            after=newton.r, iterations=newton.steps, move=newton.move, followers=followers
        )
    return (
        done._replace(move=drift.move(problem, problem.x - start, start, of)) if clipped else done
    )


def _excused(
    problem: Problem,
    at: Gradients,
    of: drift.Gauge,
    targets: np.ndarray,
    excess: np.ndarray,
    scales: np.ndarray,
) -> np.ndarray:
    """The invariants of fields that started from zero, and still have no size to measure by."""
    blank, frozen = problem.origin.blank, problem.frozen
    if not blank.any():
        return blank
    np.maximum(problem.origin.scales, scales * blank, out=problem.origin.scales)
    last = problem.origin.values if problem.aimed is None else problem.aimed
    inflow = abs(targets - last) + problem.total(abs(at.G[:, frozen]) @ abs(problem.x[frozen]))
    young = problem.balanced & (inflow > tol.GROWN * scales)
    blank &= young | ~problem.balanced | (inflow == 0)
    # A field that is at rest but for noise, beside others that are not, has a drift of noise.
    whole = tol.STATE_SCALE * np.sqrt(at.squares.sum(axis=1) * (of.norms @ of.norms))
    noise = (excess > tol.GROWN * scales) & (excess <= tol.FAR_DRIFT * whole)
    return blank & (young & (excess <= tol.YOUNG * inflow + abs(problem.settled)) | noise)


def _mend(newton: Newton, direction: Direction, usable: list[int]) -> tuple[int, ...]:
    """Reach the targets, in the narrowest direction that can. Return the followers."""
    problem, before = newton.problem, newton.r
    C, end = newton.iterate(direction, usable)
    if end is End.MET and len(C.steered) == len(before):
        return ()
    while direction.wider is not None:
        left = np.delete(newton.drift(), C.steered).max(initial=0)
        if end is End.MET and left <= tol.NEAR_ENOUGH * problem.tolerance:
            return ()
        newton.keep() if end is End.MET else newton.undo()
        direction = direction.wider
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
