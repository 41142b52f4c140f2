"""RONS for codes with no mesh, whose state is a NumPy array."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from rons_fem._algebra.dense import ArrayProblem, as_numbers
from rons_fem._algebra.drift import measure, take_targets
from rons_fem._algebra.projection import project
from rons_fem._algebra.roster import Roster, by_name
from rons_fem._algebra.tolerances import MAYBE_COMPLEX
from rons_fem._errors import RONSError

__all__ = ["ArrayRONS"]

_Pair = tuple[Callable[[np.ndarray], float], Callable[[np.ndarray], ArrayLike]]


class ArrayRONS:
    """The correction and the projection for a real or complex array of any shape.

    It works in one process, and never communicates.

    Args:
        a: The initial state, from which the targets are taken. It is not kept.
        invariants: A dict from names to pairs `(value, gradient)` of functions of the state,
            or a list of such pairs. The gradient `g` is an array like the state, such that
            `dI = Re(vdot(g, da))`: that of `sum(abs(a)**2)` is `2 * a`.
        metric: `M`, as its diagonal in the state's shape, or as a dense Hermitian matrix that
            acts on the flattened state. The default is the identity.
        bounds: `(lower, upper)`, each `None`, a number or an array like the state. `project`
            then clips, and each entry takes a correction in proportion to its room.

    Attributes:
        targets: The values that `project` restores, by name. Writable.
        multipliers: The multipliers of the last `correct`, by name.
    """

    def __init__(
        self,
        a: ArrayLike,
        invariants: Mapping[str, _Pair] | Sequence[_Pair],
        *,
        metric: ArrayLike | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] | None = None,
    ) -> None:
        self._pairs = by_name(invariants)
        for name, pair in self._pairs.items():
            if not isinstance(pair, list | tuple) or [*map(callable, pair)] != [True, True]:
                raise RONSError(
                    f"Invariant {name!r} must be a pair of functions: (value, gradient)."
                )
        like, self._roster = as_numbers(a, "The state"), Roster(list(self._pairs))
        self._problem = ArrayProblem(like, self._roster, self._values, self._gradients, metric)
        self._problem.given[:] = True
        if bounds is not None:
            self._problem.bound(bounds)
        self.multipliers = dict.fromkeys(self._pairs, 0.0)
        self.reset(a)

    def _values(self, a: np.ndarray) -> np.ndarray:
        values = []
        for name, (value, gradient) in self._pairs.items():
            I = as_numbers(value(a), f"The value of {name!r}")
            if I.shape or (
                abs(I.imag) > MAYBE_COMPLEX * abs(I.real)
                and abs(I.imag) > MAYBE_COMPLEX * np.linalg.norm(gradient(a)) * np.linalg.norm(a)
            ):
                raise RONSError(
                    f"Invariant {name!r} has the value {I}. It must be one real number: keep "
                    "each component, or the real and the imaginary part, as an invariant."
                )
            values.append(I.real)
        return np.array(values, dtype=float)

    def _gradients(self, a: np.ndarray) -> np.ndarray:
        read = self._problem.read
        return np.array(
            [read(g(a), f"The gradient of {name!r}") for name, (_, g) in self._pairs.items()]
        )

    def correct(self, a: ArrayLike, adot: ArrayLike) -> np.ndarray:
        """Return the rate closest to `adot` that keeps the invariants at the state `a`."""
        rate = self._problem.at(a).read(adot, "The rate")
        if self._pairs:
            done = self._problem.correct(rate, np.zeros(len(self._pairs)))
            self.multipliers = self._roster.named(done.lam)
        return rate

    def project(self, a: ArrayLike) -> np.ndarray:
        """Return `a`, moved onto the targets."""
        problem, targets = self._problem.at(a), self._roster.read_targets(self.targets)
        project(problem, problem.direction, targets, problem.x.copy())
        return problem.a.copy()

    def values(self, a: ArrayLike) -> dict[str, float]:
        """The invariants' values at `a`, by name."""
        return self._roster.named(self._problem.at(a).values())

    def drift(self, a: ArrayLike) -> dict[str, float]:
        """The relative distance of each value at `a` from its target, as `RONS.drift`."""
        problem, targets = self._problem.at(a), self._roster.read_targets(self.targets)
        return self._roster.named(measure(problem, targets)[1])

    def reset(self, a: ArrayLike) -> None:
        """Take the targets from the state `a`."""
        self.targets = self._roster.named(take_targets(self._problem.at(a)))
