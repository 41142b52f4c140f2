"""Why a projection has failed. Each message names the one likely cause, and its mend."""

import numpy as np

from rons_fem._algebra.gram import Gram
from rons_fem._algebra.newton import End, Newton
from rons_fem._algebra.problem import Problem
from rons_fem._algebra.tolerances import FAR_DRIFT
from rons_fem._errors import RONSError

_EARLY = "The targets seem to be older than the initial data. Call reset() after setting those."
_WRITTEN = "Its target was set by hand. Check that number, or call reset()."
_BALANCE = (
    "Its rate= does not account for what the step did to it. Check the rate's sign and terms, "
    "with a shorter time step."
)
_STEP = "One step has changed it that much, so the step is unstable or far too long. Shorten it."
_CLIPPED = "Clipping to the bounds has changed it that much. Check bounds=, and their units."
_BOUNDS = "The bounds rule it out. Widen bounds=, or keep fewer invariants."
_SINGULAR = (
    "It has a pole on a bound, as q**2 / h has at h = 0. If the scheme dissipates it, give it "
    "sense='<='. Otherwise move only its other fields, as with movable=[q], weight=[(q, h)]."
)
_FLAT = "Its gradient vanishes at this state, so no small move changes it. Leave it out."
_GRADIENT = "It does not change as its gradient says. Check the gradient that you gave."
_CONTRADICTS = (
    "Its gradient lies along those of {others}, and their targets contradict its own. Leave it "
    "out, or call reset()."
)


class Unreachable(RONSError):
    """Newton's method has found no state with the targets."""


def _message(problem: Problem, k: int, what: str, target: float, r: float, cause: str) -> str:
    return (
        f"Invariant {problem.roster.names[k]!r} {what}: its value is {target + r:.12g} and its "
        f"target {target:.12g}. {cause} The state is unchanged."
    )


def _history(problem: Problem, k: int, targets: np.ndarray) -> str:
    """The cause, to judge by what has happened to the target."""
    origin, first = problem.origin, problem.aimed is None
    last = origin.values if problem.aimed is None else problem.aimed + problem.settled
    if abs(targets[k] - last[k]) > abs(problem.settled[k]) + problem.tolerance * abs(last[k]):
        return _BALANCE if problem.balanced[k] else _WRITTEN
    return _EARLY if first else _STEP


def too_far(
    problem: Problem, k: int, targets: np.ndarray, r: np.ndarray, unclipped: np.ndarray | None
) -> RONSError:
    """The error for a drift that no step leaves."""
    cause = _history(problem, k, targets)
    if unclipped is not None:
        problem.x[:] = unclipped
        problem.moved()
        if abs(problem.evaluate()[k] - targets[k]) < FAR_DRIFT * abs(r[k]):
            cause = _CLIPPED
    return RONSError(_message(problem, k, "is too far from its target", targets[k], r[k], cause))


def unreachable(
    newton: Newton,
    k: int,
    before: np.ndarray,
    end: End,
    others: Gram | None = None,
    flat: bool = False,
) -> RONSError:
    """The error for an iteration that has ended so, or for a `k` that did not follow `others`."""
    problem, targets = newton.problem, newton.targets
    obstacle = problem.obstacle(k, flat)
    if flat:
        cause = obstacle or _FLAT
    elif newton.singular:
        cause = _SINGULAR
    elif problem.bounds and (end is not End.FAR or others):
        cause = _BOUNDS
    elif others and others.steered:
        names = [repr(problem.roster.names[j]) for j in others.steered]
        cause = _CONTRADICTS.format(others=" and ".join(names))
    elif end is End.CONTRARY and problem.given[k]:
        cause = _GRADIENT
    else:
        cause = _history(problem, k, targets)
        cause = obstacle if obstacle and (cause == _STEP or others) else cause
    what = "would need a move too large" if end is End.FAR else "cannot be brought to its target"
    return Unreachable(_message(problem, k, what, targets[k], before[k], cause))
