"""Newton's iteration that moves a state onto `I = target` along `M^-1 G`, in plain NumPy."""

from typing import NamedTuple

import numpy as np

from rons_fem._algebra.gram import WEAK, Gram
from rons_fem._algebra.problem import Problem
from rons_fem._errors import RONSError

#: A projection mends the error of a step. It refuses a larger drift, or a larger relative move.
FAR_DRIFT, FAR_MOVE = 0.5, 0.25
#: An iteration that stagnates below this drift has met the noise in the values.
NOISE = 1e-10
#: The drift that an invariant may keep when it depends on the others, and so cannot be steered.
DEPENDENT_DRIFT = 1e-8
MAX_ITERATIONS = 25


class Projection(NamedTuple):
    """What a projection did: `before` and `after` are `values - targets`."""

    before: np.ndarray
    after: np.ndarray
    scales: np.ndarray
    iterations: int = 0
    move: float = 0.0


def project(problem: Problem, targets: np.ndarray, start: np.ndarray | None = None) -> Projection:
    """Move `problem.x`, of which `start` may be a copy, onto the targets, or leave it and raise."""
    r = problem.values() - targets
    excess = problem.excess(r)
    if (excess <= problem.tolerance * abs(targets)).all():
        return Projection(r, r, np.maximum(abs(targets), 1e-300))
    G, usable = problem.gradients()
    scales = problem.scales(G, targets)
    if (excess <= problem.tolerance * scales).all() or (r == problem.settled).all():
        return Projection(r, r, scales)
    if (excess > FAR_DRIFT * scales).any():
        raise _failure(problem, "is too far from its target", r, targets, excess / scales)
    start = problem.x.copy() if start is None else start
    try:
        done = _newton(problem, start, targets, Projection(r, r, scales), G, usable)
    except BaseException:
        problem.restore(start)
        raise
    problem.settled = done.after
    return done


def _newton(
    problem: Problem,
    start: np.ndarray,
    targets: np.ndarray,
    first: Projection,
    G: np.ndarray,
    usable: list[int],
) -> Projection:
    x, r, scales = problem.x, first.before, first.scales
    size = problem.norm(start)
    allowed = np.full(len(r), DEPENDENT_DRIFT)
    tangent = problem.linearise(G, usable)
    iterations, move, untried = 0, 0.0, True
    while iterations < MAX_ITERATIONS:
        gram = tangent.gram
        steered = gram.equalities + [k for k in gram.usable if problem.inequality[k]]
        error = (problem.excess(r) / scales)[steered].max(initial=0)
        if error <= problem.tolerance:
            break
        iterations += 1
        x += tangent.step(r, min(0.1, 1e-13 / error))
        move = problem.norm(x - start) / size if size else np.inf
        shrink = np.inf
        if move <= FAR_MOVE:
            problem.moved()
            new = problem.values() - targets
            shrink = _length(gram, new) / (_length(gram, r) or 1.0)
            new_error = (problem.excess(new) / scales)[steered].max()
            if new_error <= problem.tolerance:
                shrink = 0.0
        if untried and gram.margin < WEAK and shrink > 0.02:
            # Where two level sets touch, as on a solitary wave, Newton's method crawls and moves
            # the state by the square root of the drift. Let the later invariant follow instead.
            weakest = gram.weakest()
            allowed[weakest] = np.clip(100 * gram.margin, DEPENDENT_DRIFT, 1e-4)
            usable = [k for k in gram.usable if k != weakest]
            x[:], move = start, 0.0
            problem.moved()
            tangent = problem.linearise(G, usable)
            continue
        if move > FAR_MOVE:
            why = f"would need a move of over {FAR_MOVE:.0%} of the state"
            raise _failure(problem, why, first.before, targets, problem.excess(r) / scales)
        r, untried = new, False
        # Between nearly dependent invariants, noise sets the step's length while the error falls.
        if min(shrink, new_error / error) > (0.5 if error < NOISE else 1.0):
            break
        if error < NOISE and new_error > 0.9 * error:  # a bound that depends on the others
            break
        # Gradients that have turned by more than the angle between them would amplify that noise.
        turned = shrink > 0 and move**2 > gram.margin
        if (shrink > 1e-3 or turned) and error >= NOISE:
            G, signal = problem.gradients()
            tangent = problem.linearise(G, [k for k in usable if k in signal])
    allowed[steered] = max(NOISE, problem.tolerance)
    left = problem.excess(r) / scales / allowed
    if left.max() > 1:
        raise _failure(problem, "cannot be brought to its target", first.before, targets, left)
    return Projection(first.before, r, scales, iterations, move)


def _length(gram: Gram, r: np.ndarray) -> float:
    """The length of the Newton step that the residual `r` asks for."""
    return float(abs(gram.solve(r) @ r) ** 0.5)


def _failure(
    problem: Problem, why: str, r: np.ndarray, targets: np.ndarray, blame: np.ndarray
) -> RONSError:
    k = int(np.argmax(blame))
    return RONSError(
        f"Invariant {problem.names[k]!r} {why}: its value is {r[k] + targets[k]:.12g} and its "
        f"target {targets[k]:.12g}. The state is unchanged. If the targets were taken before the "
        "initial data were set, call reset() after setting them. Otherwise shorten the time "
        "step, and check that the targets agree with each other, that any gradient you gave is "
        "right, and that the equation keeps this quantity. If it holds derivatives of a field, "
        "pass a ksp whose matrix holds them too, or leave that field out of movable=, which works "
        "only while the other fields do not vanish."
    )
