"""Tell when the projection is hiding an unstable time step."""

from collections.abc import Sequence

import numpy as np

from rons_fem._diagnostics import tolerances as tol
from rons_fem._diagnostics.suspicions import UNSTABLE
from rons_fem._errors import warn


class StabilityWatch:
    """Follows each streak of steps in which an invariant has grown.

    An unstable mode takes over the projected state, so both the gain and the step grow. A step
    that is merely inaccurate gains as much late as early.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._names, self._warned = names, False

    def restart(self) -> None:
        self._gains = [0.0] * len(self._names)
        #: For each streak its length, its whole gain, and its least gain and step.
        self._streaks: dict[int, list[float]] = {}

    def add(self, gains: list[float]) -> None:
        """Take the share by which a step has made each invariant larger."""
        self._gains = gains
        for k, gain in enumerate(gains):
            if gain > tol.DRIFTED:
                streak = self._streaks.setdefault(k, [0, 0, np.inf, np.inf])
                streak[:3] = streak[0] + 1, streak[1] + gain, min(streak[2], gain)
            elif k in self._streaks:
                del self._streaks[k]

    def judge(self, steps: np.ndarray) -> None:
        """Take that step's size, as a share of the state that each invariant sees, or zero."""
        for k, streak in self._streaks.items():
            count, gained, least_gain, least_step = streak
            streak[3] = min(least_step, steps[k] or np.inf)
            faster = steps[k] > 2 * least_step and self._gains[k] > tol.FASTER * least_gain
            lasting = count >= tol.STREAK and gained > tol.GAINED
            if lasting and (faster or steps[k] > tol.WILD) and not self._warned:
                self._warned = True
                warn(f"{self._names[k]!r} {UNSTABLE.format(count=count, size=gained)}")
