"""Apply `M^-1` under constraints: by a diagonal, by one projected solve, or by the solver."""

from collections.abc import Iterable, Sequence
from functools import partial

import numpy as np

from rons_fem._algebra.gram import Gram, Tangent, finite
from rons_fem._collective import total
from rons_fem._directions.mass_matrix import Operator
from rons_fem._directions.projected_cg import ProjectedCG
from rons_fem._directions.sparsity import Structure
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import fingerprint


class Metric:
    """Studies the operator whenever it has changed, and chooses how to apply its inverse.

    Args:
        operator: `M` and its solver.
        structure: What `M` is like.
        cg: The projected solve, if it may stand in for a solve with each gradient.

    Attributes:
        method: "diagonal", "projected CG" or "solver".
        plain: `G diag(M)^-1 G^T`, or its like, for the last gradients.
    """

    def __init__(self, operator: Operator, structure: Structure, cg: ProjectedCG | None) -> None:
        self.operator, self.structure, self._cg = operator, structure, cg
        self.total = partial(total, operator.comm)
        self._version: object = None
        self._W = np.empty((0, 0))
        self._solved: dict[int, int] = {}
        self.method = "solver"

    def refresh(self) -> None:
        """Notice a change of the mesh, the matrix or the solver's settings."""
        operator = self.operator
        stale = [operator.mesh_moved(), operator.version() != self._version]
        if operator.comm.size > 1:
            stale = self.total(np.array(stale, float)).tolist()
        if stale[0]:
            operator.reassemble()
        if any(stale):
            self._version, self._solved = None, {}
            operator.adopt()
            self.structure.study(symmetry=self._cg is not None)
            self._version = operator.version()
        if not self.structure.coupled:
            self.method = "diagonal"
        elif self.structure.symmetric and ProjectedCG.suits(operator):
            self.method = "projected CG"
        else:
            self.method = "solver"

    def inverse(self, f: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """The uncorrected rate `M^-1 f`."""
        if self.method != "diagonal":
            return self.operator.inverse(f, guess)
        x = f * self.structure.weights
        self._solve_frozen(f, x)
        self.operator.conclude(0)
        return x

    def start(self, f: np.ndarray, x: np.ndarray) -> None:
        """Make `x` what a projected solve starts from: right on the constrained dofs."""
        if not self.operator.ksp.getInitialGuessNonzero():
            x[:] = 0
        self._solve_frozen(f, x)

    def _solve_frozen(self, f: np.ndarray, x: np.ndarray) -> None:
        frozen = self.structure.frozen
        x[frozen] = f[frozen] / self.structure.frozen_diagonal

    def norm(self, x: np.ndarray) -> float:
        """The norm with the diagonal of `M`, over the entries that may move."""
        weights = self.structure.weights
        scaled = np.divide(x, weights, out=np.zeros_like(x), where=weights > 0)
        return float(self.total(np.array([x @ scaled]))[0]) ** 0.5

    def lengths(self, G: Iterable[np.ndarray]) -> np.ndarray:
        """The dual norms of gradients or right-hand sides."""
        return self.total(np.array([g @ (self.structure.weights * g) for g in G])) ** 0.5

    def force(self, x: np.ndarray, f: np.ndarray | None) -> float:
        """The squared dual norm of `f`, or else of `M x`, which must be finite."""
        if f is None and self.method == "diagonal":
            local = x.dot(x * self.structure.diagonal)
        else:
            f = self.operator.apply(x) if f is None else f
            local = f @ (f * self.structure.weights)
        return finite(self.total(np.array([local]))).item()

    def linearise(
        self, G: np.ndarray, usable: list[int], inequality: Sequence[bool], names: Sequence[str]
    ) -> Tangent:
        """Apply `M^-1` to the gradients, or prepare to do without."""
        weights, frozen = self.structure.weights, self.structure.frozen
        if self.method == "projected CG" and self._cg is not None:
            self.plain = self._cg.linearise(G, frozen, weights, usable)
            return self._cg
        if self._W.shape != G.shape:
            self._W = np.zeros_like(G)
        W = self._W
        if self.method == "diagonal":
            np.multiply(G, weights, out=W)
            self.plain = C = self.total(np.vecdot(G[:, None], W))
            return Tangent(G, W, Gram(C, usable, inequality), self.total)

        seen = fingerprint(G)
        stale = [self._solved.get(k) != digest for k, digest in enumerate(seen)]
        sums = self.total(np.array([*(G @ (weights * g) for g in G), stale]))
        self.plain, sizes = sums[:-1], sums.diagonal() ** 0.5
        usable = [k for k in usable if sizes[k] > 0]
        for k in usable:
            if sums[-1, k]:
                # At unit length the solver's absolute tolerance means the same for every scale.
                g = np.where(weights > 0, G[k], 0)
                length = float(self.total(np.array([g @ g]))[0]) ** 0.5
                np.multiply(self.operator.inverse(g / length), length, out=W[k])
                W[k, frozen] = 0
                self._solved[k] = seen[k]
        C = self.total(np.vecdot(G[:, None], W))
        for k in usable:
            if not C[k, k] > -1e-6 * sizes[k] ** 2:
                raise RONSError(
                    f"The operator of ksp is not positive along the gradient of {names[k]!r}. "
                    "Pass a solver for a mass-like matrix, or leave ksp out."
                )
        # The constraints of a saddle point may fix an invariant already, as div u = 0 does the
        # momentum in a closed box. What the solver returns for it is noise.
        usable = [k for k in usable if C[k, k] > 1e-9 * sizes[k] ** 2]
        return Tangent(G, W, Gram(C, usable, inequality), self.total, self.structure.constraints)
