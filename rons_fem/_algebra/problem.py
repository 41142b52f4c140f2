"""What elements, volumes, reduced models and arrays share: a state with invariants."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from numbers import Real

import numpy as np

from rons_fem._algebra.gram import Tangent
from rons_fem._errors import RONSError

EPS = float(np.finfo(float).eps)
#: The m x m algebra is dense, and each invariant costs two vectors of the state's size.
MAX_INVARIANTS = 64
#: Relative size of the perturbation that tells a gradient from rounding noise.
JIGGLE = 1e-14


def by_name(invariants: object) -> dict:
    """The user's dict of invariants, or their list keyed by "I1", "I2" and so on."""
    if isinstance(invariants, Mapping):
        named = dict(invariants)
    elif isinstance(invariants, list | tuple):
        named = {f"I{k}": invariant for k, invariant in enumerate(invariants, 1)}
    else:
        raise RONSError(
            f"The invariants are a {type(invariants).__name__}. Pass a dict from names to "
            "invariants, or a list, also when there is only one."
        )
    if len(named) > MAX_INVARIANTS:
        raise RONSError(
            f"There are {len(named)} invariants, and the limit is {MAX_INVARIANTS}. Keep fewer: "
            "a constraint for each cell or dof belongs in the discretisation."
        )
    return named


class Problem(ABC):
    """A real state vector `x`, and the invariants as functions of it.

    Attributes:
        x: This rank's part of the state. Whoever changes it calls `moved`.
        frozen: The entries of `x` that no correction may change.
        sizes: The squared norms of the last gradients, over the other entries.
        tolerance: The drift that counts as round-off.
        settled: What the last projection left of `values - targets`.
    """

    x: np.ndarray

    def __init__(self, names: Sequence[str], inequality: Sequence[bool], size: int) -> None:
        self.names, self.inequality = list(names), list(inequality)
        self.frozen = np.empty(0, dtype=np.intp)
        self.tolerance = EPS * max(16, size**0.5 / 4)  # a long sum rounds more
        self.settled = np.zeros(len(names))
        self.sizes: list[float] = []
        self._probed = [np.nan] * len(names)
        self._hidden = np.zeros(len(names))
        self._signal = list(range(len(names)))

    @abstractmethod
    def moved(self) -> None:
        """Take note that `x` has changed."""

    @abstractmethod
    def evaluate(self) -> np.ndarray:
        """The invariants' values, the same on every rank."""

    @abstractmethod
    def differentiate(self) -> np.ndarray:
        """The gradients, one a row. The next call may overwrite them."""

    @abstractmethod
    def jiggled(self) -> np.ndarray:
        """The gradients at a state that differs by `JIGGLE`. The state stays as it is."""

    @abstractmethod
    def linearise(self, G: np.ndarray, usable: list[int]) -> Tangent:
        """Apply the metric to the gradients, to enforce those that are `usable`."""

    @abstractmethod
    def norm(self, x: np.ndarray) -> float:
        """The size of a state, weighted with the metric's diagonal."""

    def total(self, local: np.ndarray) -> np.ndarray:
        """Sum over the ranks that share the state."""
        return local

    def restore(self, start: np.ndarray) -> None:
        """Go back to an earlier state while an exception is on its way."""
        self.x[:] = start
        with suppress(Exception):  # the user's update may be what failed, and may fail again
            self.moved()

    def values(self) -> np.ndarray:
        """The invariants' values, which must be finite."""
        values = self.evaluate()
        self.require_finite(values.tolist(), "value")
        return values

    def gradients(self) -> tuple[np.ndarray, list[int]]:
        """The gradients, and which of them do not vanish.

        A vanishing gradient, such as that of `|grad u|^2` at a constant state, comes out as
        rounding noise. Its size cannot tell it from a true gradient scaled by 1e-30, but a tiny
        change of the state changes all of it. That test runs when a size has changed much.
        """
        G = self.differentiate()
        self.sizes = self.total(self._squares(G)).tolist()
        if not all(p * 1e-3 <= s <= p * 1e3 for s, p in zip(self.sizes, self._probed, strict=True)):
            self.require_finite(self.sizes, "gradient")
            before = self._sketch(G)
            G = self.jiggled()
            change = self._sketch(G) - before
            change, weight = self.total(np.array([np.vecdot(change, change), self._weights(G)]))
            G = self.differentiate()
            noise = change > np.array(self.sizes) / 16
            self._hidden = np.where(noise, weight / EPS, 0.0)
            self._probed = self.sizes
            self._signal = [k for k, size in enumerate(self.sizes) if size > 0 and not noise[k]]
        return G, self._signal

    def _sketch(self, G: np.ndarray) -> np.ndarray:
        """Shorter rows with about the same norms and distances: sums of runs with random signs."""
        n = G.shape[1]
        signs: np.ndarray = np.random.default_rng(0).integers(0, 2, (n,), dtype=np.int8) * 2 - 1
        signs[self.frozen] = 0
        runs = np.arange(0, n, 1 + n // 4096)
        return np.array([np.add.reduceat(g * signs, runs) for g in G]).reshape(len(G), len(runs))

    def _squares(self, G: np.ndarray) -> np.ndarray:
        if not self.frozen.size:
            return np.vecdot(G, G)
        held = G[:, self.frozen]
        G[:, self.frozen] = 0
        squares = np.vecdot(G, G)
        G[:, self.frozen] = held
        return squares

    def _weights(self, G: np.ndarray) -> list[float]:
        size = abs(self.x)
        return [abs(g) @ size for g in G]

    def scales(self, G: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """What a drift is measured against: the target, unless that is small by cancellation."""
        sums = self.total(np.array([*self._weights(G), self.x @ self.x]))
        weights, size = sums[:-1], abs(targets)
        # A field that is zero but for noise, as the velocity of a lake at rest, has no scale of
        # its own. Any other keeps its own, however small it is beside the rest of the state.
        whole = (size <= weights / 100) * 1e-3 * np.sqrt(self.sizes) * sums[-1] ** 0.5
        return np.maximum.reduce([size, weights / 4, whole, self._hidden, np.full(len(G), 1e-300)])

    def measure(self, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their drifts from the targets."""
        values = self.values()
        return values, self.excess(values - targets) / self.scales(self.gradients()[0], targets)

    def excess(self, r: np.ndarray) -> np.ndarray:
        """By how much `r = values - targets` breaks each constraint."""
        return np.where(self.inequality, np.maximum(r, 0), abs(r))

    def require_finite(self, numbers: Sequence[float], what: str) -> None:
        for name, number in zip(self.names, numbers, strict=True):
            if not abs(number) < np.inf:
                raise RONSError(
                    f"The {what} of invariant {name!r} is NaN or infinite. Check the state and "
                    "the other fields in it, and that it is defined there (log, sqrt, division)."
                )

    def named(self, numbers: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, numbers.tolist(), strict=True))

    def read_targets(self, targets: Mapping[str, float]) -> np.ndarray:
        """The user's dict of targets as an array."""
        if not isinstance(targets, Mapping) or set(targets) != set(self.names):
            raise RONSError(
                f"The targets are {targets!r}, but the invariants are {self.names}. Keep one "
                "target for each name, or call reset()."
            )
        numbers: list[Real] = []
        for name in self.names:
            number = None
            with suppress(ValueError):  # ragged
                number = np.real_if_close(targets[name])[()]
            if not isinstance(number, Real) or not np.isfinite(number):
                raise RONSError(
                    f"The target of invariant {name!r} is {targets[name]!r}. Give it a finite "
                    "real number, or call reset()."
                )
            numbers.append(number)
        return np.array(numbers, dtype=float)


@contextmanager
def jiggling(x: np.ndarray, factor: float | None = None) -> Iterator[None]:
    """Scale `x` for a while: by a factor, or at random, but repeatably, by up to `JIGGLE`."""
    kept = x.copy()
    try:
        x *= factor or np.random.default_rng(0).uniform(1 - JIGGLE, 1 + JIGGLE, x.shape)
        yield
    finally:
        x[:] = kept
