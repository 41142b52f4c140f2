"""A state near zero has no size by which to call a drift or a move too large."""

from typing import NamedTuple

import numpy as np

from rons_fem._algebra import tolerances as tol
from rons_fem._algebra.drift import Gauge
from rons_fem._algebra.problem import Problem


class Allowance(NamedTuple):
    """The invariants that may be far off: for some any move will do, and some may wait a step."""

    unlimited: list[int]
    waiting: list[int]


def allow(
    problem: Problem, of: Gauge, targets: np.ndarray, excess: np.ndarray, scales: np.ndarray
) -> Allowance:
    """What this projection is allowed. It takes note of the `largest` scales."""
    largest, problem.largest = problem.largest, np.maximum(problem.largest, scales)
    unlimited = _from_zero(problem, of, targets, excess, scales)
    waiting = [k for k in unlimited if problem.balanced[k]]
    # Under a dead load the energy is near zero at all times, and its terms are whenever at rest.
    for k, (now, then) in enumerate(zip(scales.tolist(), largest.tolist(), strict=True)):
        starts = now > tol.STARTING * then and excess[k] <= tol.FIRST_DRIFT * now
        rests = now < tol.RESTING * then and excess[k] <= tol.FAR_DRIFT * then
        if (starts or rests) and _is_loaded(problem, k, targets[k]):
            waiting.append(k)
            unlimited += [k] * bool(rests)
    return Allowance(unlimited, waiting)


def _is_loaded(problem: Problem, k: int, target: float) -> bool:
    if problem.linear[k] or problem.balanced[k] or abs(target) > tol.RESTING * problem.largest[k]:
        return False
    return problem.has_linear_part(k)


def _from_zero(
    problem: Problem, of: Gauge, targets: np.ndarray, excess: np.ndarray, scales: np.ndarray
) -> list[int]:
    """The invariants of fields that started from zero, and are still young or mere noise."""
    at, blank, frozen = problem.latest, problem.origin.blank, problem.frozen
    if True not in blank.tolist():
        return []
    last = problem.origin.values if problem.aimed is None else problem.aimed
    inflow = abs(targets - last) + problem.total(abs(at.G[:, frozen]) @ abs(problem.x[frozen]))
    young = problem.balanced & (inflow > tol.GROWN * scales)
    blank &= young | ~problem.balanced | (inflow == 0)
    # A field that is at rest but for noise, beside others that are not, has a drift of noise.
    whole = tol.STATE_SCALE * np.sqrt(at.squares.sum(axis=1) * (of.norms @ of.norms))
    noise = (excess > tol.GROWN * scales) & (excess <= tol.FAR_DRIFT * whole)
    young &= excess <= tol.YOUNG * inflow + abs(problem.settled)
    return np.flatnonzero(blank & (young | noise)).tolist()
