"""Warn, once for each invariant, when the correction is hiding a mistake."""

from collections.abc import Sequence

import numpy as np

from rons_fem._errors import warn

#: A discretisation error is a small share of the rate. This much of it is not one.
LARGE = 0.25
#: So many calls in a row must look wrong. A single one may be a chance of the initial data.
REPEATS = 3

_NOT_KEPT = (
    "does not look like an invariant of this equation: keeping it changes the {what} by "
    "{size:.0%}. Likely causes: it flows through a Dirichlet or open boundary, or has a source "
    "or a loss (give it a rate=); a shock dissipates it (give it sense='<='); a sign error in "
    "it or in the equation; a mesh or a time step that is far too coarse."
)
_WRONG_SIGN = (
    "changes as fast as its rate= says, but in the opposite direction. The likely cause is a "
    "sign error in the rate: it is dI/dt, so a loss is negative."
)
_IDLE = (
    "has a rate=, but its target is never advanced, so project() holds it constant. Add the "
    "integral of the rate over each step to its entry in targets, or use integrate()."
)
_NOT_ENFORCED = (
    "cannot be kept at this state: its gradient vanishes on the dofs that may move, or depends "
    "on those of other invariants whose rates contradict it. Check rate=, bcs= and movable=."
)
_STALE = (
    "does not change as its gradient= says, so project() and drift() are not to be trusted. If a "
    "field in it follows from u, pass update= with a function that refreshes that field. "
    "Otherwise check the gradient."
)
_NO_RATE = (
    "the solution of this solve is close to u, so it looks like the next state and not like a "
    "rate. Correcting it would destroy it. In an implicit step keep your ksp.solve, and call "
    "only project() after it."
)


class Diagnosis:
    """Watches the size of the corrections. All its inputs are the same on every rank."""

    def __init__(self, names: Sequence[str]) -> None:
        self._names = names
        self._strikes: dict[str, dict[int, int]] = {}
        self._warned: set[int] = set()
        self._largest_force = 0.0
        #: How many more rates to compare with the uncorrected growth.
        self.signs_wanted = REPEATS

    def rate(self, leaks: list[float], force: float) -> None:
        """Take each invariant's leak, as a share of the right-hand side of size `force`."""
        self._largest_force = max(self._largest_force, force)
        if force > 1e-3 * self._largest_force:  # at a steady state all that is left is error
            self._large("rate", leaks)

    def step(self, leaks: list[float]) -> None:
        """Take each invariant's drift, as a share of what the step could have changed it by."""
        self._large("step", [leak if leak < 3 else 0.0 for leak in leaks])  # else targets changed

    def _large(self, what: str, leaks: list[float]) -> None:
        if max(leaks) <= LARGE:
            self._strikes.pop(what, None)
            return
        limit = max(LARGE, 0.5 * max(leaks))
        found = {
            k: _NOT_KEPT.format(what=what, size=leak)
            for k, leak in enumerate(leaks)
            if leak > limit
        }
        self._count(what, found)

    def signs(self, growth: np.ndarray, S: np.ndarray) -> None:
        """Take the growth of each invariant under the uncorrected rate."""
        self.signs_wanted -= 1
        wrong = np.flatnonzero(abs(growth + S) < 0.05 * abs(S))
        self._count("sign", dict.fromkeys(wrong.tolist(), _WRONG_SIGN))

    def unenforced(self, rows: list[int]) -> None:
        """Take the invariants that the corrected rate does not keep."""
        self._count("unenforced", dict.fromkeys(rows, _NOT_ENFORCED))

    def idle(self, rows: list[int]) -> None:
        """Take the invariants that have a rate, and were projected onto their old targets."""
        self._count("idle", dict.fromkeys(rows, _IDLE))

    def stale(self, expected: np.ndarray, found: np.ndarray, asked: np.ndarray) -> None:
        """Take the changes of the values in a projection, by the gradients and as they were."""
        wrong = asked & (abs(expected - found) > LARGE * np.maximum(abs(expected), abs(found)))
        self._count("stale", dict.fromkeys(np.flatnonzero(wrong).tolist(), _STALE))

    def first_solve(self, gap: float) -> None:
        """Take `|f - M u| / |f|` for a first correction that was not small."""
        if gap < 0.5:
            warn(_NO_RATE)

    def _count(self, kind: str, found: dict[int, str]) -> None:
        before = self._strikes.pop(kind, {})
        if not found:
            return
        strikes = self._strikes[kind] = {k: before.get(k, 0) + 1 for k in found}
        for k, text in found.items():
            if strikes[k] >= REPEATS and k not in self._warned:
                self._warned.add(k)
                warn(f"{self._names[k]!r} {text}")
