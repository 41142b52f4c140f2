"""The measure of drift."""

import numpy as np

from rons_fem._algebra.problem import Gradients, Problem
from rons_fem._algebra.tolerances import CANCELLED, EPS, ROUNDING_SCALE, STATE_SCALE

#: Stands for a scale of zero, so that it can divide.
TINY = 1e-300


def scales(problem: Problem, gradients: Gradients, targets: np.ndarray) -> np.ndarray:
    """What a drift is measured against: the target, unless that is small by cancellation."""
    x, magnitudes = problem.x, abs(problem.x)
    sums = problem.total(np.array([*(abs(g) @ magnitudes for g in gradients.G), x @ x]))
    terms, size = sums[:-1], abs(targets)
    # A field that is zero but for noise, as the velocity of a lake at rest, has no scale of
    # its own. Any other keeps its own, however small it is beside the rest of the state.
    whole = (size <= CANCELLED * terms) * STATE_SCALE * np.sqrt(gradients.squares) * sums[-1] ** 0.5
    terms *= np.where(gradients.noise, 1 / EPS, ROUNDING_SCALE)
    return np.maximum(np.maximum.reduce([size, terms, whole]), problem.least_scales() + TINY)


def measure(problem: Problem, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The values, and their drifts from the targets."""
    values = problem.values()
    excess = problem.roster.excess(values - targets)
    return values, excess / scales(problem, problem.gradients(), targets)
