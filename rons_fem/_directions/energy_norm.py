"""The matrix `A` of the projection's default norm, which is made from the invariants.

An invariant with stiff terms, whose second derivative is `K`, adds `mu0 M + K / 16` on their
fields. `mu0` is the state's Rayleigh quotient, so resolved waves move as in the L2 norm, which
undoes a stepper's damping, and rough ones as in the energy's, which keeps them from growing.
On its other fields it adds its second derivative, or a multiple of `M` in its place. Where
that derivative towers above its mean, as `1 / h` does in shallow water, it is added too. Each
invariant's part is scaled to give the state a norm of 1, so no unit enters.
"""

from typing import NamedTuple

import numpy as np
import ufl

from rons_fem._algebra.fields import ratio
from rons_fem._collective import total, totals
from rons_fem._directions import tolerances as tol
from rons_fem._directions.shares import Shares
from rons_fem._invariants import hessian, rewrite
from rons_fem._invariants.assembly import Assembler, fingerprint
from rons_fem._invariants.hessian import Hessian, Sparse


class _Parts(NamedTuple):
    """What one invariant gives. The vectors have a number for each field."""

    K: Sparse
    V: Sparse  #: the second derivative of quadratic terms, on the fields where it is positive
    groups: np.ndarray  #: which fields `K` joins
    stiffness: np.ndarray  #: the trace of `K` over that of `M`
    exact: np.ndarray  #: whether `V` serves
    inertia: np.ndarray  #: the multiple of `M` that stands for all else
    anchored: np.ndarray  #: whether `K` resists a constant, as a penalty on the boundary does
    peaked: bool  #: whether `V` holds second derivatives that depend on the state


class EnergyNorm:
    """Keeps `A` close enough to the one for the present state. All is collective.

    Attributes:
        A: This rank's share. It joins no stiff field to one that is not.
        stiff: The fields on which it has a `K`.
        plain: Those in which all invariants are linear. There it is `M`, with a diagonal near 1.
        version: Changes when `A` does.
    """

    def __init__(self, assembler: Assembler, forms: list[ufl.Form]) -> None:
        self._state = state = assembler.state
        self.shares = Shares(assembler)
        self._hessians = []
        for form in forms:
            stiff, quadratic, others = hessian.split(form, state)
            if len(state.fields) == 1:  # they would only scale a mass matrix that is there anyway
                others = ufl.Form([])
            if not (stiff.empty() and quadratic.empty() and others.empty()):
                parts = zip((stiff, quadratic, others), (True, False, False), strict=True)
                self._hessians.append([Hessian(assembler, *part) for part in parts])
        square = sum(ufl.inner(u, u) / 2 * ufl.dx(u.function_space.mesh) for u in state.functions)
        self._mass = Hessian(assembler, rewrite.lower(square, state.is_complex))
        self._inputs = [a for parts in self._hessians for H in parts for a in H.inputs]
        self._inputs += {id(V.mesh): V.mesh.geometry.x for V in state.spaces}.values()
        self._seen: list[int] | None = None
        self._parts: list[_Parts] = []
        self._factors, self.version = np.empty(0), 0
        self.restart()

    def restart(self) -> None:
        """Forget the states so far."""
        self._calls, self._shift = 0, 1.0
        self._quotients = np.zeros((len(self._hessians), 2, len(self._state.fields)))

    def refresh(self, free: np.ndarray) -> None:
        """Follow the state, of which the `free` dofs may move, and all else that `A` depends on."""
        self._calls, self._free = self._calls + 1, free
        seen, self._seen = self._seen, fingerprint(self._inputs)
        (changed,) = totals(self._state.comm, seen != self._seen)
        due = self._calls % tol.REVIEW == 0 or self._calls.bit_count() == 1
        # A stiffness that turns with the state, as a finite strain's does, is soon out of date.
        renew = changed or any(K.varies or (due and N.varies) for K, _, N in self._hessians)
        renew = renew or any(parts.peaked for parts in self._parts)
        if changed:
            self._M = self._mass.assemble()
            self._diagonal = self.shares.collect(self._M.diagonal())
            self._traces, self._counts = self.shares.by_field(self._diagonal, np.ones(free.size))
        if renew:
            self._parts = [self._assemble(*parts) for parts in self._hessians]
        if renew or due:
            self._review(renew)

    def stiffen(self) -> None:
        """Add mass, for `A` has turned out to be indefinite."""
        self._shift *= tol.ROUGH
        self._review(True)

    def _signs(self, A: Sparse) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each field the sign of the diagonal, or 0; whether it is strict; and its size."""
        d = np.nan_to_num(self.shares.collect(A.diagonal()), posinf=np.nan, neginf=np.nan)
        weights = abs(self._state.dofs) ** 2
        trace, size, zeros, moment, norm = self.shares.by_field(
            d, abs(d), d == 0, abs(d) * weights, self._diagonal * weights
        )
        signs = np.where(abs(trace) >= (1 - tol.ONE_SIGN) * size, np.sign(trace), 0)
        size = np.nan_to_num(np.where(moment > 0, ratio(moment, norm), ratio(size, self._traces)))
        return signs, (signs != 0) & (zeros == 0), size

    def _assemble(self, stiff: Hessian, quadratic: Hessian, others: Hessian) -> _Parts:
        shares = self.shares
        K, V, N = stiff.assemble(), quadratic.assemble(), others.assemble()
        broken = total(self._state.comm, np.array([K.sum() * 0, N.sum() * 0])) != 0
        if broken[0]:  # NaN, as of a root at zero
            K = Sparse(K.shape)
        sign, (sign_V, exact, size) = self._signs(K)[0], self._signs(V)
        # A potential with the sign of the stiffness belongs to it, as a mass term does.
        K = shares.scaled(K, sign * (sign[:, None] == sign))
        K += shares.scaled(V, np.diag(sign * (sign == sign_V)))
        exact &= sign == 0
        sign_N, _, size_N = self._signs(N)
        inertia = (size * ~exact + size_N) * (sign == 0)
        ones = np.ones(K.shape[1])
        towers = (
            abs(shares.collect(N.diagonal())) > tol.ROUGH * inertia[shares.owned] * self._diagonal
        )
        trace, resistance, peaks = shares.by_field(
            shares.collect(K.diagonal()), shares.collect(K @ ones), towers
        )
        peaked = (peaks > 0) & (sign == 0) & (sign_N != 0) & ~broken[1]
        V = shares.scaled(V, np.diag(sign_V * exact))
        if peaked.any():
            V += shares.scaled(N, np.diag(sign_N * peaked))
        anchored = abs(resistance) > tol.RIGID * trace
        return _Parts(
            K,
            V,
            shares.groups(K),
            ratio(trace, self._traces),
            exact,
            inertia,
            anchored,
            peaked.any(),
        )

    def _centred(self) -> np.ndarray:
        """The state, less the mean of each field that is free to have one."""
        u, shares = self._state.dofs, self.shares
        volumes = shares.collect(self._M @ np.ones(self._M.shape[1]))
        fixed = ~self._free
        fixed[shares.ties.slaves if shares.ties else []] = False
        real, imag, volume, held = shares.by_field(
            volumes * u.real, volumes * u.imag, volumes, fixed
        )
        nodal = np.array([part.is_nodal() for _, part in self._state.fields])
        means = (real + 1j * imag if self._state.is_complex else real) * ratio(1.0, volume)
        return (
            u
            - (means * (nodal & (held + sum(parts.anchored for parts in self._parts) == 0)))[
                shares.owned
            ]
        )

    def _review(self, renewed: bool) -> None:
        shares, u, centred = self.shares, self._state.dofs, self._centred()
        norms, spreads = shares.squares(self._M, u), shares.squares(self._M, centred)
        spreads *= spreads > tol.CONSTANT * norms
        masses, weights = np.zeros(len(norms)), []
        for (K, V, groups, stiffness, _, inertia, *_), sums in zip(
            self._parts, self._quotients, strict=True
        ):
            # Earlier states count too: a standing wave has no shape when it passes through zero.
            sums /= 2
            sums += [groups @ shares.squares(K, centred), groups @ (stiffness * spreads)]
            mu0 = np.maximum(ratio(abs(sums[0]), sums[1], tol.SOME_WAVE), tol.LONGEST_WAVE)
            mass = self._shift * mu0 * stiffness + inertia
            energy = mass @ np.where(stiffness > 0, spreads, norms) + shares.squares(V, u).sum()
            energy = energy or mass @ norms or 1.0
            masses += mass / energy
            weights.append(1 / energy)
        nowhere = np.zeros(len(norms), bool)
        self.stiff = np.any([nowhere, *(p.stiffness > 0 for p in self._parts)], axis=0)
        self.plain = ~np.any([masses > 0, *(p.exact for p in self._parts)], axis=0)
        masses[self.plain] = ratio(self._counts, self._traces)[self.plain]
        factors = np.concatenate([masses, weights])
        if renewed or (abs(factors - self._factors) > tol.STALE * self._factors).any():
            self.A = shares.scaled(self._M, np.diag(masses))
            for weight, parts in zip(weights, self._parts, strict=True):
                self.A += weight * (parts.K / tol.ROUGH + parts.V)
            self._factors, self.version = factors, self.version + 1
