"""RONS in the coordinates of a basis, with the reduced mass matrix as its metric."""

import weakref
from typing import Any

import numpy as np
import ufl

from rons_fem._algebra.dense import ArrayProblem
from rons_fem._algebra.direction import finite
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.roster import Roster
from rons_fem._collective import together
from rons_fem._errors import RONSError, warn
from rons_fem.rom._assembled import Assembled
from rons_fem.rom._space import bilinear_blocks
from rons_fem.rom._tensors import NoTensors, Polynomials, Tensors
from rons_fem.rom._terms import Workshop


class ReducedProblem(ArrayProblem):
    """The correction and the projection of coordinates, for one reduced mass matrix `M`."""

    def __init__(self, M: np.ndarray, roster: Roster, way: Tensors | Assembled) -> None:
        self._way = weakref.proxy(way)  # this object is in a cycle, which must not hold the tensors
        #: The gradients at the state, if they came with its right-hand side.
        self._known: np.ndarray | None = None
        super().__init__(M[0], roster, self._values_at, self._gradients_at, M)
        self._inverse = np.linalg.inv(M).T

    def _values_at(self, a: np.ndarray) -> np.ndarray:
        return self._way.values(a[None])[0]

    def _gradients_at(self, a: np.ndarray) -> np.ndarray:
        known, self._known = self._known, None
        return self._way.rates(a[None]).G[0] if known is None else known

    def least_scales(self) -> np.ndarray:
        # What the basis keeps cannot be steered, and may drift as it did in the snapshots.
        return 100 * self._way.bulk

    def rates(self, A: np.ndarray) -> np.ndarray:
        """The corrected rates of the states in the rows of `A`."""
        f, G, S = self._way.rates(A)
        rates = f @ self._inverse
        finite(np.array([rates.view(float).sum()]))
        for k in range(len(A) if self.roster.names else 0):
            self.a[:], self._known = A[k], G[k]
            if S[k].any():
                self.roster.require_finite(S[k].tolist(), "rate")
            gram = self.correct(rates[k], S[k]).C
            self._require_freedom(gram)
            if len(gram.active) < len(self.roster.names) and S[k].any():
                self._warn_of_misses(G[k], S[k], rates[k])
        return rates

    def require_freedom(self, a: np.ndarray) -> None:
        """Refuse invariants that leave the state `a` no direction to move in."""
        if self.roster.names:
            at = self.at(a).gradients()
            self._require_freedom(self.direction.aim(at.G, at.usable))

    def _require_freedom(self, gram: Gram) -> None:
        if len(gram.equalities) >= self.x.size:
            raise RONSError(
                f"The {len(gram.equalities)} independent invariants would freeze the model, which "
                f"has {self.x.size} real unknowns. Use more modes, or keep fewer invariants."
            )

    def _warn_of_misses(self, G: np.ndarray, S: np.ndarray, rate: np.ndarray) -> None:
        missed = self.roster.excess((G.conj() @ rate).real - S)
        allowed = 1e-3 * (abs(G) @ abs(rate) + abs(S)) + 1e-8 * self._way.bulk
        for k in np.flatnonzero(missed > allowed):
            warn(
                f"cannot give invariant {self.roster.names[k]!r} its rate in this basis: no mode "
                "changes it independently of the others. Add snapshots in which it changes."
            )


class Mass:
    """The reduced mass matrix, which is always precomputed, and the problem that it makes."""

    def __init__(self, shop: Workshop, mass: Any, roster: Roster, way: Tensors | Assembled) -> None:
        self._roster, self._way, state = roster, way, shop.state
        self._zero = np.zeros((len(shop.z),) * 2, state.dtype)
        with together(state.comm):
            blocks = bilinear_blocks(mass, "The mass", state, bool(shop.assembler.entity_maps))
            if any(u in form.coefficients() for form in blocks.values() for u in state.functions):
                raise RONSError("The mass contains u. Write it with a TrialFunction alone.")
        rows: list[ufl.Form | None] = [None] * len(state.spaces)
        for (i, j), form in blocks.items():
            test, trial = form.arguments()
            v = ufl.TestFunction(state.spaces[i])
            rows[i] = ufl.replace(form, {test: v, trial: state.functions[j]}) + (rows[i] or 0)
        try:
            self.forms = Polynomials(shop, {"The mass": rows})
            if any((term.p, term.q) != (1, 0) for term in self.forms.terms):
                raise NoTensors("The mass is not linear in its TrialFunction.")
        except NoTensors as why:
            raise RONSError(
                f"{why} Give a plain bilinear form, such as inner(w, v) * dx."
            ) from None
        self.forms.compute()

    def _renew(self) -> None:
        pairs = zip(self.forms.weights["The mass"], self.forms.terms, strict=True)
        M = sum((weight * term.T for weight, term in pairs), self._zero)[1:, 1:]
        scale = np.sqrt(np.outer(abs(M.diagonal()), abs(M.diagonal())))
        hermitian = (M + M.conj().T) / 2
        if (
            not scale.all()
            or (abs(M - hermitian) > 1e-6 * scale).any()
            or np.linalg.eigvalsh(hermitian / scale)[0] < 1e-14
        ):
            raise RONSError(
                "The mass is not Hermitian and positive definite on the modes. Give the form that "
                "multiplies the time derivative, such as inner(w, v) * dx."
            )
        self._problem = ReducedProblem(hermitian, self._roster, self._way)

    def problem(self) -> ReducedProblem:
        """The problem for the present Constants."""
        self.forms.follow(self._renew)
        return self._problem
