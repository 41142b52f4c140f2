"""A right-hand side, given as a UFL form or as a function, for the drivers."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl

from rons_fem._callbacks import check_callback
from rons_fem._collective import together
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import fingerprint, functions_in, update_ghosts
from rons_fem._invariants.checks import compiling, linear_forms
from rons_fem._rons import RONS

#: The linear form `f` of `M u' = f`, one for each Function, or `rhs(t)` that returns `u'`.
Rhs: TypeAlias = ufl.Form | Sequence[ufl.Form | None] | Callable[[float], Any]


class RightHandSide:
    """Gives the rate of the state of a `RONS` object as a flat real array."""

    def __init__(self, rons: RONS, rhs: Rhs) -> None:
        if not isinstance(rons, RONS):
            raise RONSError("Pass a RONS object. RONS(u) with no invariants corrects nothing.")
        self._rons, self._function, engine = rons, None, rons._engine
        if callable(rhs) and not isinstance(rhs, ufl.form.BaseForm | ufl.core.expr.Expr):
            with together(engine.state.comm):
                check_callback(rhs, "rhs", "t")
            self._function = rhs
            return
        what = "The right-hand side"
        with together(engine.state.comm):
            forms = linear_forms(rhs, what, engine.state, bool(engine.assembler.entity_maps))
        with compiling(what):
            self._blocks = [engine.assembler.compile(form) for form in forms]
        self._others = functions_in(forms, engine.state)
        self._boundary_data = self._boundary()

    def _boundary(self) -> list[int]:
        data = (bc.g for bc in self._rons._bcs)
        return fingerprint(g.x.array if hasattr(g, "x") else g.value for g in data)

    def __call__(self, t: float, correct: bool) -> np.ndarray:
        """The rate at the present state, whose ghosts and dependent fields are current."""
        engine = self._rons._engine
        state = engine.state
        if self._function is not None:
            with together(state.comm):
                x = state.read(self._function(t), "What the right-hand side returns").view(float)
            return engine.correct(x) if correct else engine.finite(x)
        update_ghosts(self._others)
        f = np.empty(state.size, state.dtype)
        engine.assembler.vector(self._blocks, f)
        f = f.view(float)
        engine.refresh()
        if self._rons._bcs:
            self._require_still_walls()
        f[engine.metric.structure.walls] = 0
        return engine.correct(np.zeros_like(f), f) if correct else engine.uncorrected(f)

    def _require_still_walls(self) -> None:
        engine = self._rons._engine
        if not engine.metric.structure.walls_applied:
            raise RONSError(
                "The operator of ksp does not have the Dirichlet conditions in it. Assemble it "
                "with bcs=bcs."
            )
        with together(engine.state.comm):
            if self._boundary() != self._boundary_data:
                raise RONSError(
                    "The Dirichlet data have changed, but a UFL right-hand side holds them "
                    "still. Pass a function that returns the rate, with the data's rate on the "
                    "constrained dofs."
                )
