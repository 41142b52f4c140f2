"""A state that one process holds whole, with a diagonal or dense metric."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Self

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from rons_fem._algebra.gram import Gram, Tangent
from rons_fem._algebra.problem import Problem, jiggling
from rons_fem._errors import RONSError


def as_numbers(given: ArrayLike, what: str) -> np.ndarray:
    """The user's number or array, as an array."""
    with suppress(ValueError):  # ragged
        if np.can_cast((array := np.asarray(given)).dtype, complex):
            return array
    raise RONSError(f"{what} must be a number or a dense array, in double precision at most.")


class ArrayProblem(Problem):
    """Invariants of an array of the shape and type of `like`, held whole by one process.

    `values(a)` returns all m values, and `gradients(a)` an array of m arrays like `a`.
    """

    def __init__(
        self,
        like: np.ndarray,
        names: Sequence[str],
        values: Callable[[np.ndarray], np.ndarray],
        gradients: Callable[[np.ndarray], np.ndarray],
        metric: ArrayLike | None = None,
        inequality: Sequence[bool] | None = None,
    ) -> None:
        super().__init__(names, inequality or [False] * len(names), like.size)
        self.a = np.zeros(like.shape, np.result_type(like, float))
        self.x = self.a.reshape(-1).view(float)
        self._values, self._gradients = values, gradients
        self._factor = None
        M = 1.0 * as_numbers(1.0 if metric is None else metric, "The metric")
        if M.shape == (like.size, like.size) and M.shape != like.shape:
            self._factor = self._cholesky(M)
            M = M.diagonal().real.reshape(like.shape)
        elif M.shape not in ((), like.shape):
            raise RONSError(
                f"The metric has shape {M.shape}. Give its diagonal, of shape {like.shape}, or a "
                f"matrix of shape {(like.size, like.size)}."
            )
        if np.iscomplexobj(M) or not ((M > 0) & (np.inf > M)).all():
            raise RONSError("A diagonal metric must be real, finite and positive. Check it.")
        self._diagonal = np.repeat(np.broadcast_to(M, like.shape), self.a.itemsize // 8)

    def _cholesky(self, M: np.ndarray) -> tuple[np.ndarray, bool]:
        real_enough = np.can_cast(M.dtype, self.a.dtype)
        try:
            if real_enough and abs(M - M.conj().T).max() <= 1e-10 * abs(M).max():
                return scipy.linalg.cho_factor(M)
        except ValueError:
            pass
        raise RONSError(
            "A dense metric must be Hermitian and positive definite, and real for a real state. "
            "Pass the Gram matrix of independent basis functions."
        )

    def read(self, a: ArrayLike, what: str) -> np.ndarray:
        """A copy of `a`, which must be like the state."""
        a = as_numbers(a, what)
        if a.shape != self.a.shape or not np.can_cast(a.dtype, self.a.dtype):
            raise RONSError(
                f"{what} has shape {a.shape} and type {a.dtype}. Make it like the state: "
                f"shape {self.a.shape} and type {self.a.dtype}."
            )
        return a.astype(self.a.dtype, order="C")

    def at(self, a: ArrayLike) -> Self:
        """Make `a` the state."""
        self.a[...] = self.read(a, "The state")
        return self

    def correct(self, adot: np.ndarray, S: np.ndarray) -> tuple[np.ndarray, Gram]:
        """Correct the contiguous rate `adot` in place. Return the multipliers and their matrix."""
        tangent = self.linearise(*self.gradients())
        return tangent.correct(adot.reshape(-1).view(float), S), tangent.gram

    def moved(self) -> None:
        pass

    def evaluate(self) -> np.ndarray:
        return self._values(self.a)

    def differentiate(self) -> np.ndarray:
        G = np.array(self._gradients(self.a), dtype=self.a.dtype, order="C")
        return G.reshape(len(self.names), self.a.size).view(float)

    def jiggled(self) -> np.ndarray:
        with jiggling(self.x):
            return self.differentiate()

    def linearise(self, G: np.ndarray, usable: list[int]) -> Tangent:
        if self._factor is None:
            W = G / self._diagonal
        else:
            W = scipy.linalg.cho_solve(self._factor, G.view(self.a.dtype).T, check_finite=False)
            W = np.ascontiguousarray(W.T).view(float)
        return Tangent(G, W, Gram(G @ W.T, usable, self.inequality), self.total)

    def norm(self, x: np.ndarray) -> float:
        return float(x @ (self._diagonal * x)) ** 0.5
