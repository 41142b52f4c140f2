"""Bounds on the entries of a state, and the room that they leave."""

from collections.abc import Callable

import numpy as np

from rons_fem._algebra.fields import ratio
from rons_fem._algebra.tolerances import OVERSTEP
from rons_fem._errors import RONSError


class Bounds:
    """`lower <= x <= upper`. Each is a number or an array like `x`, and infinite where absent.

    Args:
        total: Sums an array over the ranks.

    Attributes:
        everywhere: Whether each entry on this rank has a bound.
    """

    lower: np.ndarray | float
    upper: np.ndarray | float

    def __init__(self, total: Callable[[np.ndarray], np.ndarray] = np.asarray) -> None:
        self._total = total

    def set(self, lower: np.ndarray | float, upper: np.ndarray | float) -> None:
        sound = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
        if self._any(~np.asarray(sound)):
            raise RONSError(
                "A lower bound lies above its upper bound, or a bound is NaN. Give "
                "bounds=(lower, upper), with None where there is no bound."
            )
        self.lower, self.upper = lower, upper
        span = np.subtract(upper, lower)
        self._per_span = ratio(1.0, span) if (span < np.inf).all() else None
        self._no_lid = bool(np.all(upper == np.inf))
        self.everywhere = bool(np.all(np.isfinite(lower) | np.isfinite(upper)))

    def _any(self, mask: np.ndarray) -> bool:
        return bool(self._total(np.array([float(np.count_nonzero(mask))]))[0])

    def clip(self, x: np.ndarray) -> np.ndarray:
        """Put `x` within the bounds, in place."""
        return x.clip(self.lower, self.upper, out=x)

    def confine(self, x: np.ndarray, start: np.ndarray, frozen: np.ndarray) -> bool:
        """Clip `x`, of which `start` is a copy. Return whether it has changed on any rank."""
        changed = self.clip(x) != start
        counts = [np.count_nonzero(changed), 0, not start.dot(start) < np.inf]
        if frozen.size and changed[frozen].any():
            span = np.broadcast_to(self.upper - self.lower, x.shape)[frozen]
            size = np.where(span < np.inf, span, abs(x).max()) + abs(x[frozen])
            counts[1] = (abs(x[frozen] - start[frozen]) > OVERSTEP * size).any()
        moved, stuck, infinite = self._total(np.array(counts, float)).tolist()
        if infinite:
            raise RONSError(
                "The state holds NaN or infinity. Check how it is computed, and whether the time "
                "step is stable."
            )
        if stuck:
            raise RONSError(
                "A dof that may not move lies outside its bounds. Keep the data of bcs= within "
                "them, and bound only movable fields, with bounds=[(field, lower, upper)]."
            )
        return bool(moved)

    def gaps(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far each entry may fall, and how far it may rise."""
        return np.maximum(x - self.lower, 0.0), np.maximum(self.upper - x, 0.0)

    def room(self, x: np.ndarray) -> np.ndarray:
        """`(x - lower) (upper - x) / (upper - lower)`, or its limit if a bound is infinite."""
        if self._no_lid:
            return np.maximum(x - self.lower, 0.0)
        if self._per_span is not None:
            room = x - self.lower
            room *= self._per_span
            room *= self.upper - x
            return np.maximum(room, 0.0, out=room)
        down, up = self.gaps(x)
        with np.errstate(divide="ignore", over="ignore"):
            return 1 / (1 / down + 1 / up)
