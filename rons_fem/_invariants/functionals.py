"""The invariants' values, gradients and rates, each by the quickest path that is exact."""

from collections.abc import Iterable

import numpy as np
import ufl
from ufl.algorithms import extract_type
from ufl.classes import Grad

from rons_fem._collective import total
from rons_fem._invariants import compilable, rewrite
from rons_fem._invariants.assembly import Assembler, functions_in
from rons_fem._invariants.cached import CachedGradient
from rons_fem._invariants.checks import Invariant, compiling
from rons_fem._invariants.pointwise import PointwiseKernel
from rons_fem._state.layout import listed


class Functionals:
    """Evaluates checked invariants at the Functions and Constants of the moment.

    Attributes:
        G: The last gradients.
        forms: All the user's forms.
        lowered: Each invariant's own form, as `rewrite.lower` leaves it.
        degrees: Each one's as a polynomial in the state, or infinity.
        checked: Whether all ranks have just found that there is no `has_news`.
        flat: For each, whether its gradient is zero at every state.
        others: The Functions in them, apart from the state's.
        has_rates: Whether any invariant has a rate.
        assembled: The invariants that DOLFINx assembles, since the compiled kernel cannot.
        pointwise: Whether the kernel has them all, and none holds a derivative.
    """

    def __init__(self, assembler: Assembler, invariants: dict[str, Invariant], fast: bool) -> None:
        self._assembler, state = assembler, assembler.state
        self._state, m = state, len(invariants)
        self.G = np.zeros((m, state.size), state.dtype)
        self._values = np.zeros(m, state.dtype)
        forms = [f for it in invariants.values() for f in (it.form, it.rate, *listed(it.gradient))]
        self.forms = [form for form in forms if isinstance(form, ufl.Form)]
        self.others = functions_in(self.forms, state)

        lowered, self._rates = {}, {}
        self._fixed_rates = np.zeros(m)
        for k, (name, it) in enumerate(invariants.items()):
            with compiling(f"Invariant {name!r}"):
                lowered[k] = self._lower(it)
                if isinstance(it.rate, ufl.Form):
                    self._rates[k] = assembler.compile(rewrite.lower(it.rate, state.is_complex))
                elif it.rate:
                    self._fixed_rates[k] = it.rate
        self.has_rates = bool(self._rates or self._fixed_rates.any())
        self.lowered = [value for value, _ in lowered.values()]
        self.degrees = [
            1 + max(rewrite.degree(g, state.functions) for g in blocks)
            if it.gradient is None
            else np.inf
            for it, (_, blocks) in zip(invariants.values(), lowered.values(), strict=True)
        ]
        self.flat = [all(g.empty() for g in blocks) for _, blocks in lowered.values()]

        mesh = state.spaces[0].mesh
        pointwise = {
            k: (value, blocks)
            for k, (value, blocks) in lowered.items()
            if fast and not state.is_complex and compilable.suits([value, *blocks], mesh)
        }
        kernel = PointwiseKernel(assembler, pointwise, self._values, self.G) if pointwise else None
        self._kernel = kernel if kernel and kernel.loaded else None

        self.pointwise = (
            len(pointwise) == m
            and bool(self._kernel)
            and not any(extract_type(f, Grad) for f in self.lowered)
        )
        self.assembled, self._cached, self.checked = {}, {}, False
        for k, name in enumerate(invariants):
            if self._kernel and k in pointwise:
                continue
            value, gradient = lowered[k]
            with compiling(f"Invariant {name!r}"):
                blocks = [assembler.compile(form) for form in gradient]
                self.assembled[k] = assembler.compile(value), blocks
                if fast and CachedGradient.suits(gradient, assembler):
                    self._cached[k] = CachedGradient(assembler, gradient, blocks)

    def _lower(self, it: Invariant) -> tuple[ufl.Form, list[ufl.Form]]:
        is_complex = self._state.is_complex
        value = rewrite.lower(it.form, is_complex)
        if it.gradient is None:
            return value, [rewrite.gradient(value, u, is_complex) for u in self._state.functions]
        given = [ufl.Form([]) if g is None else g for g in listed(it.gradient)]
        return value, [g if g.empty() else rewrite.lower(g, is_complex) for g in given]

    def values(self) -> np.ndarray:
        """The values, complex if the state is."""
        if self._kernel:
            self._kernel.values()
        for k, (pieces, _) in self.assembled.items():
            self._values[k] = self._assembler.scalar(pieces)
        return total(self._state.comm, self._values.copy())

    def rates(self, shares: np.ndarray | None = None) -> np.ndarray:
        """The rates `S`, now or as of some `rate_shares`. They are complex if the state is."""
        if not self._rates:
            return self._fixed_rates
        shares = self.rate_shares() if shares is None else shares.copy()
        return total(self._state.comm, shares) + self._fixed_rates

    def rate_shares(self) -> np.ndarray:
        """What this rank's cells add to the rates. It does not communicate."""
        S = np.zeros_like(self._values)
        for k, pieces in self._rates.items():
            S[k] = self._assembler.scalar(pieces)
        return S

    def inputs(self, chosen: Iterable[int]) -> list[np.ndarray]:
        """The arrays, apart from the state's, on which some invariants depend."""
        forms = [self.lowered[k] for k in chosen]
        meshes = {domain: domain.ufl_cargo() for form in forms for domain in form.ufl_domains()}
        arrays = [f.x.array for f in functions_in(forms, self._state)]
        arrays += [c.value for form in forms for c in form.constants()]
        return arrays + [mesh.geometry.x for mesh in meshes.values()]

    def gradients_at(self, x: np.ndarray) -> np.ndarray:
        """The gradients at another state, with all other Functions as they are."""
        state, kept = self._state, self._state.dofs.copy()
        try:
            state.dofs.view(float)[:] = x
            state.store(changed=False)
            return self.gradients(use_cache=False)
        finally:
            state.dofs[:] = kept
            state.store(changed=False)

    def has_news(self) -> bool:
        """Whether this rank sees a change in what a kept gradient depends on."""
        return any(cache.has_news() for cache in self._cached.values())

    def gradients(self, use_cache: bool = True) -> np.ndarray:
        """The gradients as real rows, always in the same array."""
        if self._kernel:
            self._kernel.gradients()
        cached = self._cached if use_cache else {}
        if cached:
            changed = np.array([c.changed(self.checked) for c in cached.values()], float)
            if not self.checked:
                total(self._state.comm, changed)
            for (k, cache), flag in zip(cached.items(), changed, strict=True):
                cache.fill(self.G[k], bool(flag))
        for k, (_, blocks) in self.assembled.items():
            if k not in cached:
                self._assembler.vector(blocks, self.G[k])
                if k in self._cached:
                    self._cached[k].overwritten()
        if self._assembler.ties:
            for g in self.G:
                self._assembler.ties.condense(g)
        return self.G.view(float)
