"""What elements, volumes, reduced models and arrays share: a state with invariants."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from rons_fem._algebra.bounds import Bounds
from rons_fem._algebra.curvature import Curvature
from rons_fem._algebra.direction import Total
from rons_fem._algebra.fields import Fields
from rons_fem._algebra.roster import Roster
from rons_fem._algebra.tolerances import NOISY, RETEST, round_off
from rons_fem._algebra.vanishing import sketch, squares


@dataclass(slots=True, eq=False)
class Gradients:
    """The gradients at a state.

    Attributes:
        G: The gradients.
        squares: Their squared norms on each field.
        sound: For each gradient and field, whether it is neither zero nor rounding noise.
        noise: For each gradient, whether it is nothing but noise.
        usable: The gradients that are sound on some field.
    """

    G: np.ndarray
    squares: np.ndarray
    sound: np.ndarray
    noise: np.ndarray
    usable: list[int]


class Origin(NamedTuple):
    """The `values` that were taken as targets, the `scales` of their drifts at that state, and
    whether they were `blank`: integrals of fields that were zero."""

    values: np.ndarray
    scales: np.ndarray
    blank: np.ndarray


class Problem(ABC):
    """A real state vector `x`, and the invariants as functions of it.

    Attributes:
        x: This rank's part of the state. Whoever changes it calls `moved`.
        total: Sums an array over the ranks that share the state.
        frozen: The entries of `x` that no correction may change.
        bounds: Those on `x`, if there are any.
        tolerance: The drift that counts as round-off.
        linear: For each invariant, whether it is known to be linear.
        balanced: For each, whether it has a rate.
        given: For each, whether its gradient is the user's.
        latest: The last gradients.
        origin: Where the targets were taken, if that is known.
        largest: The largest scale of each drift since then.
        aimed: The targets of the last projection since then, if there was one.
        settled: What it left of `values - targets`.
    """

    latest: Gradients

    def __init__(
        self, x: np.ndarray, roster: Roster, size: int, fields: Fields, total: Total = np.asarray
    ) -> None:
        self.total = total
        self.x, self.roster, self.fields, self.tolerance = x, roster, fields, round_off(size)
        self.frozen = np.empty(0, dtype=np.intp)
        self.bounds: Bounds | None = None
        m = len(roster.names)
        self.linear, self.balanced, self.given = np.zeros((3, m), bool)
        self.curvature = Curvature(self.linear)
        self.origin = Origin(np.full(m, np.nan), np.zeros(m), np.zeros(m, bool))
        self.aimed: np.ndarray | None = None
        self.settled, self.largest = np.zeros(m), np.zeros(m)
        self._tested = [np.nan] * (m * fields.count)
        self._verdict: tuple[np.ndarray, np.ndarray, list[int]]
        self._verdict = np.zeros((m, fields.count), bool), np.zeros(m, bool), []

    @abstractmethod
    def evaluate(self) -> np.ndarray:
        """The invariants' values, the same on every rank."""

    @abstractmethod
    def differentiate(self, perturb: bool = False) -> np.ndarray:
        """`G`, here or at a `perturbed` state. The next call may overwrite it."""

    @abstractmethod
    def norm(self, x: np.ndarray) -> float:
        """The size of a state, weighted with the diagonal of `M`."""

    @property
    def pinned(self) -> np.ndarray:
        """The frozen entries, but for those that follow from others."""
        return self.frozen

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Fill in, in place, the entries that follow from others."""
        return x

    def confine(self, start: np.ndarray) -> bool:
        """Put `x`, of which `start` is a copy, where it may be. Return whether it has changed."""
        return self.bounds is not None and self.bounds.confine(self.x, start, self.pinned)

    def shift(self, dx: np.ndarray) -> None:
        """Take a step that the bounds allow."""
        self.x += dx
        self.expand(self.x)
        if self.bounds:
            self.bounds.clip(self.x)  # what the sum has rounded
        self.moved()

    def moved(self) -> None:  # noqa: B027
        """Take note that `x` has changed."""

    def totals(self, *local: Any) -> Sequence[Any]:
        """The `total` of several arrays and numbers at once."""
        return local

    def least_scales(self) -> np.ndarray | float:
        """No drift is measured against less."""
        return 0.0

    def has_linear_part(self, k: int) -> bool:
        """Whether invariant `k` is known to have a gradient at the state zero."""
        return False

    def obstacle(self, k: int, flat: bool) -> str | None:
        """What in the user's set-up may keep invariant `k` from its target, with the mend.

        It is `flat` if its gradient vanishes.
        """
        return None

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
        sizes = self.total(squares(G, self.frozen, self.fields))
        now = sizes.ravel().tolist()
        if not all(map(_alike, now, self._tested)):
            self.roster.require_finite(sizes.sum(axis=1).tolist(), "gradient")
            change = sketch(G, self.frozen, self.fields)
            change -= sketch(self.differentiate(perturb=True), self.frozen, self.fields)
            G, self._tested = self.differentiate(), now
            noisy = self.total(np.vecdot(change, change)) > NOISY * sizes
            sound = (sizes > 0) & ~noisy
            usable = sound.any(axis=1)
            self._verdict = sound, noisy.any(axis=1) & ~usable, np.flatnonzero(usable).tolist()
        self.latest = Gradients(G, sizes, *self._verdict)
        return self.latest


def _alike(now: float, then: float) -> bool:
    return then / RETEST <= now <= then * RETEST
