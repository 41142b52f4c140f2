"""What elements, volumes, reduced models and arrays share: a state with invariants."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from rons_fem._algebra.roster import Roster
from rons_fem._algebra.tolerances import NOISY, RETEST, round_off
from rons_fem._algebra.vanishing import sketch, squares


class Gradients(NamedTuple):
    """`G`, the `squares` of its columns, which are `noise`, and the others that do not vanish."""

    G: np.ndarray
    squares: list[float]
    noise: np.ndarray
    usable: list[int]


class Problem(ABC):
    """A real state vector `x`, and the invariants as functions of it.

    Attributes:
        x: This rank's part of the state. Whoever changes it calls `moved`.
        frozen: The entries of `x` that no correction may change.
        tolerance: The drift that counts as round-off.
        settled: What the last projection left of `values - targets`.
    """

    def __init__(self, x: np.ndarray, roster: Roster, size: int) -> None:
        self.x, self.roster, self.tolerance = x, roster, round_off(size)
        self.frozen = np.empty(0, dtype=np.intp)
        m = len(roster.names)
        self.settled = np.zeros(m)
        self._tested, self._noise, self._usable = [np.nan] * m, np.zeros(m, bool), list(range(m))

    @abstractmethod
    def evaluate(self) -> np.ndarray:
        """The invariants' values, the same on every rank."""

    @abstractmethod
    def differentiate(self, perturb: bool = False) -> np.ndarray:
        """`G`, here or at a `perturbed` state. The next call may overwrite it."""

    @abstractmethod
    def norm(self, x: np.ndarray) -> float:
        """The size of a state, weighted with the diagonal of `M`."""

    def moved(self) -> None:  # noqa: B027
        """Take note that `x` has changed."""

    def total(self, local: np.ndarray) -> np.ndarray:
        """Sum over the ranks that share the state."""
        return local

    def least_scales(self) -> np.ndarray | float:
        """No drift is measured against less."""
        return 0.0

    def restore(self, start: np.ndarray) -> None:
        """Go back to an earlier state while an exception is on its way."""
        self.x[:] = start
        with suppress(Exception):  # the user's update may be what failed, and may fail again
            self.moved()

    def values(self) -> np.ndarray:
        """The invariants' values, which must be finite."""
        values = self.evaluate()
        self.roster.require_finite(values.tolist(), "value")
        return values

    def gradients(self) -> Gradients:
        """The gradients, which must be finite, and which of them do not vanish."""
        G = self.differentiate()
        sizes = self.total(squares(G, self.frozen)).tolist()
        if not all(t / RETEST <= s <= t * RETEST for s, t in zip(sizes, self._tested, strict=True)):
            self.roster.require_finite(sizes, "gradient")
            change = sketch(G, self.frozen)
            change -= sketch(self.differentiate(perturb=True), self.frozen)
            G, self._tested = self.differentiate(), sizes
            self._noise = self.total(np.vecdot(change, change)) > NOISY * np.array(sizes)
            self._usable = [k for k, size in enumerate(sizes) if size > 0 and not self._noise[k]]
        return Gradients(G, sizes, self._noise, self._usable)
