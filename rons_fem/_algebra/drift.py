"""The measures of a drift and of a move. Neither depends on the units of any field."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rons_fem._algebra import tolerances as tol
from rons_fem._algebra.fields import ratio
from rons_fem._algebra.problem import Gradients, Origin, Problem
from rons_fem._errors import RONSError

#: Stands for a scale of zero, so that it can divide.
TINY = 1e-300


class Gauge(NamedTuple):
    """How large things are at a state.

    Attributes:
        terms: `sum |g_i u_i|`, for each gradient.
        norms: Those of the fields.
        sizes: What a move of each field is measured against. A field that is passing through
            zero, as a velocity does, counts as large as it would be if it held all the energy.
    """

    terms: np.ndarray
    norms: np.ndarray
    sizes: np.ndarray


def gauge(problem: Problem, at: Gradients) -> Gauge:
    x, magnitudes, m = problem.x, abs(problem.x), len(at.G)
    sums = [abs(g).dot(magnitudes) for g in at.G] + problem.fields.squares(x)
    summed = problem.total(np.array(sums))
    terms, norms = summed[:m], np.sqrt(summed[m:])
    if len(norms) == 1:
        return Gauge(terms, norms, norms)
    alone = ratio(terms[:, None], np.sqrt(at.squares) * at.sound)  # a field that holds it all
    sizes = np.where(problem.linear[:, None], tol.TRACE * alone, np.sqrt(alone * norms))
    return Gauge(terms, norms, np.maximum(norms, sizes.max(axis=0, initial=0)))


def scales(problem: Problem, at: Gradients, targets: np.ndarray, of: Gauge) -> np.ndarray:
    """What a drift is measured against: the target, unless that is small by cancellation."""
    sizes = abs(targets).tolist()
    for k, (terms, noise) in enumerate(zip(of.terms.tolist(), at.noise.tolist(), strict=True)):
        if sizes[k] <= tol.CANCELLED * terms:
            sizes[k] = max(sizes[k], tol.STATE_SCALE * (np.sqrt(at.squares[k]) @ of.sizes))
        sizes[k] = max(sizes[k], terms * (1 / tol.EPS if noise else tol.ROUNDING_SCALE))
    return np.maximum(sizes, problem.least_scales() + TINY)


def present_scales(problem: Problem, targets: np.ndarray) -> np.ndarray:
    at = problem.gradients()
    return scales(problem, at, targets, gauge(problem, at))


def measure(problem: Problem, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values, and their drifts from the targets."""
    values = problem.values()
    excess, now = problem.roster.excess(values - targets), present_scales(problem, targets)
    # A scale that has grown with the drift itself would hide a blow-up.
    origin = problem.origin
    unknown = np.maximum(problem.largest, now * (targets == 0))
    first = np.where(
        origin.blank | (origin.scales <= TINY), unknown, np.minimum(origin.scales, now)
    )
    return values, excess / np.maximum.reduce([abs(targets), now - tol.BLOWN_UP * excess, first])


def take_targets(problem: Problem) -> np.ndarray:
    """The values, which become the `origin`."""
    values = problem.values()
    origin = Origin(values, np.zeros(len(values)), np.zeros(len(values), bool))
    with suppress(RONSError):  # the gradient of a root, say, is infinite at a zero state
        at = problem.gradients()
        of, vectors, lengths = gauge(problem, at), problem.fields.vectors, np.sqrt(at.squares)
        whole = np.sqrt(np.bincount(vectors, of.norms**2))[vectors]
        blank = lengths @ of.norms <= tol.BLANK * (lengths @ whole)
        origin = Origin(values, scales(problem, at, values, of), blank)
    problem.origin, problem.aimed, problem.settled = origin, None, np.zeros(len(values))
    problem.largest = origin.scales
    return values


def moves(problem: Problem, start: np.ndarray, of: Gauge) -> Callable[[np.ndarray], float]:
    """Measures a move from `start`: the largest over the fields, each against its own size."""
    if problem.fields.count == 1:
        size = problem.norm(start) or TINY
        return lambda dx: problem.norm(dx) / size
    sizes = of.sizes.tolist()

    def move(dx: np.ndarray) -> float:
        lengths = np.sqrt(problem.total(np.array(problem.fields.squares(dx)))).tolist()
        pairs = zip(lengths, sizes, strict=True)
        shares = [length and length / max(size, tol.EPS * length) for length, size in pairs]
        return max(shares) if sum(shares) < np.inf else np.inf

    return move
