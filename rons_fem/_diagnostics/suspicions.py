"""Warn, once for each invariant, when the correction is hiding a mistake."""

from collections.abc import Iterable, Sequence

from rons_fem._diagnostics.tolerances import LARGE, REPEATS
from rons_fem._errors import warn

_NOT_KEPT = (
    "does not look like an invariant of this equation: keeping it changes the {what} by "
    "{size:.0%}. Likely causes: it flows through a Dirichlet or open boundary, or has a source "
    "or a loss (give it a rate=); a shock dissipates it (give it sense='<='); a sign error in "
    "it or in the equation; a mesh or a time step that is far too coarse."
)
WRONG_SIGN = (
    "changes as fast as its rate= says, but in the opposite direction. The likely cause is a "
    "sign error in the rate: it is dI/dt, so a loss is negative."
)
IDLE = (
    "has a rate=, but its target is never advanced, so project() holds it constant. Call "
    "project(dt), or add the integral of the rate over each step to its entry in targets."
)
FLAT = (
    "Its gradient is zero at every state, as that of a step by conditional or sign is. Write a "
    "smooth step, such as (1 + tanh(u / width)) / 2, about a cell wide."
)
LEFT_BEHIND = (
    "has drifted by {size:.1e}. Its gradient is nearly parallel to those of the invariants before "
    "it, so project() keeps those and lets it follow. If it matters more, list it first."
)
NOT_ENFORCED = (
    "cannot be kept at this state: its gradient vanishes on the dofs that may move, or depends "
    "on those of other invariants whose rates contradict it. Check rate=, bcs= and movable=."
)
STALE = (
    "does not change as its gradient= says, so project() and drift() are not to be trusted. If a "
    "field in it follows from u, pass update= with a function that refreshes that field. "
    "Otherwise check the gradient."
)
UNSTABLE = (
    "has grown in each of the last {count:.0f} steps, by {size:.0%} in all, and project() has "
    "taken that back. The time step looks unstable, so the answer is bounded but wrong. Shorten it."
)
UNLISTED = (
    "has an integral that your steps keep, but project() changes it, which can harm the answer. "
    "List that integral as an invariant too, as the field times dx."
)
NO_RATE = (
    "the solution of this solve is close to u, so it looks like the next state and not like a "
    "rate. Correcting it would destroy it. In an implicit step keep your ksp.solve, and call "
    "only project() after it."
)


class Suspicions:
    """Counts how often in a row each has arisen. All its inputs are the same on every rank."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = names
        self._counts: dict[str, dict[int, int]] = {}
        self._warned: set[int] = set()

    @property
    def open(self) -> bool:
        """Whether something has arisen that the next call may confirm."""
        return bool(self._counts)

    def note(self, text: str, suspects: Iterable[int], sizes: Sequence[float] = ()) -> None:
        """Take all invariants of which `text` seems true at this call."""
        before = self._counts.pop(text, {})
        counts = {k: before.get(k, 0) + 1 for k in suspects if k not in self._warned}
        if counts:
            self._counts[text] = counts
        for k, count in counts.items():
            if count >= REPEATS:
                self._warned.add(k)
                warn(f"{self.names[k]!r} {text.format(size=sizes[k]) if sizes else text}")

    def leaks(self, what: str, shares: list[float]) -> None:
        """Take each invariant's leak, as a share of the rate or the step, and blame the largest."""
        limit = max(LARGE, max(shares, default=0) / 2)
        suspects = [k for k, share in enumerate(shares) if share > limit]
        self.note(_NOT_KEPT.replace("{what}", what), suspects, shares)
