"""Fast path: a gradient that is constant, or linear in the state, is assembled once."""

import numpy as np
import ufl
from dolfinx import fem

from rons_fem._invariants import rewrite
from rons_fem._invariants.assembly import Assembler, fingerprint, functions_in

#: A matrix is assembled anew only after its inputs have stayed the same for this many calls.
#: A coefficient that changes with every step then never pays for one.
PATIENCE = 10


class CachedGradient:
    """A gradient `c + A u`, kept while its Constants, other Functions and mesh stay the same."""

    def __init__(
        self, assembler: Assembler, forms: list[ufl.Form | None], blocks: list[list[fem.Form]]
    ) -> None:
        self._assembler, self._blocks = assembler, blocks
        state = assembler.state
        present = [form for form in forms if form is not None and not form.empty()]
        self._inputs = [f.x.array for f in functions_in(present, state)]
        self._inputs += [c.value for form in present for c in form.constants()]
        self._inputs += {
            id(piece.mesh): piece.mesh.geometry.x for pieces in blocks for piece in pieces
        }.values()
        self._seen: list[int] | None = None
        self._unchanged = PATIENCE
        self._hessian: list[fem.Form] = []
        self._A = self._c = None
        if any(rewrite.degree(form, state.functions) for form in present):
            (V,), (v,) = assembler.unblocked, present[0].arguments()
            gradient = ufl.replace(present[0], {v: ufl.TestFunction(V)})
            hessian = ufl.derivative(gradient, state.functions[0], ufl.TrialFunction(V))
            self._hessian = assembler.compile(ufl.algorithms.expand_derivatives(hessian))

    @staticmethod
    def suits(forms: list[ufl.Form | None], assembler: Assembler) -> bool:
        state = assembler.state
        degree = max(rewrite.degree(f, state.functions) for f in forms if f is not None)
        one_real_field = len(forms) == 1 and not state.is_complex and not assembler.entity_maps
        return degree == 0 or (degree == 1 and one_real_field)

    def has_news(self) -> bool:
        return self._seen != fingerprint(self._inputs)

    def changed(self, checked: bool) -> bool:
        """Whether an input has changed on this rank since the last call. It may be `checked`."""
        if checked and self._seen is not None:
            return False
        seen, self._seen = self._seen, fingerprint(self._inputs)
        return seen != self._seen

    def overwritten(self) -> None:
        """Take note that `out` no longer holds the last result."""
        if not self._hessian:
            self._seen = None

    def fill(self, out: np.ndarray, changed: bool) -> None:
        """Bring `out`, which holds the last result, up to date. `changed` is over all ranks."""
        if not self._hessian:
            if changed:
                self._assembler.vector(self._blocks, out)
            return
        if changed and (self._A is not None or self._unchanged < PATIENCE):
            self._A, self._unchanged = None, 0
        if self._A is None and self._unchanged < PATIENCE:
            self._unchanged += 1
            self._assembler.vector(self._blocks, out)
            return
        u = self._assembler.state.functions[0].x.array
        if self._A is None:
            self._build(u, out)
        self._assembler.work[0].array[:] = self._A @ u  # type: ignore[operator]
        self._assembler.gather(0, out)
        if self._c is not None:
            out += self._c

    def _build(self, u: np.ndarray, out: np.ndarray) -> None:
        """Assemble `c` at `u = 0`, and this rank's share of `A`, ghost rows included."""
        kept = u.copy()
        try:
            u[:] = 0
            self._assembler.vector(self._blocks, out)
        finally:
            u[:] = kept
        self._c = out.copy() if out.any() else None  # type: ignore[assignment]
        for piece in self._hessian:
            A = fem.assemble_matrix(piece).to_scipy(ghosted=True).tocsr()[: u.size, : u.size].copy()
            self._A = A if self._A is None else self._A + A
