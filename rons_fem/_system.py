"""Joins state, invariants and directions, and works on flat real arrays."""

from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any
from weakref import proxy

import numpy as np

from rons_fem._algebra import drift
from rons_fem._algebra.direction import Direction, finite
from rons_fem._algebra.problem import Problem
from rons_fem._algebra.projection import Projection, project
from rons_fem._algebra.roster import Roster
from rons_fem._algebra.tolerances import MAYBE_COMPLEX
from rons_fem._algebra.vanishing import jitter
from rons_fem._collective import together
from rons_fem._diagnostics.corrections import CorrectionWatch
from rons_fem._diagnostics.projections import ProjectionWatch
from rons_fem._diagnostics.suspicions import FLAT, Suspicions
from rons_fem._directions.choice import Directions
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._errors import RONSError, warn
from rons_fem._invariants.assembly import Assembler, update_ghosts
from rons_fem._invariants.checks import Invariant, require_real, unreal
from rons_fem._invariants.functionals import Functionals
from rons_fem._state.confinement import Confinement
from rons_fem._state.fields import real_fields


class System(Problem):
    """The correction and the projection of a state of Functions.

    Attributes:
        S: The rates that the last correction enforced.
        method: The name of the last direction.
    """

    def __init__(
        self,
        assembler: Assembler,
        invariants: dict[str, Invariant],
        mass: MassMatrix,
        confinement: Confinement,
        update: Callable[[], object] | None,
        fast: bool,
    ) -> None:
        state, its = assembler.state, invariants.values()
        roster = Roster(list(invariants), [it.sense == "<=" for it in its])
        size = state.global_size // state.comm.size
        super().__init__(state.dofs.view(float), roster, size, real_fields(state), mass.total)
        self.assembler, self.state, self.mass, self._update = assembler, state, mass, update
        self._ties, self.has_update = assembler.ties, update is not None
        self.functionals = functionals = Functionals(assembler, invariants, fast)
        self.bounds, self.linear[:] = confinement.bounds, np.less_equal(functionals.degrees, 1)
        self.balanced[:] = [it.rate is not None for it in its]
        self.given[:] = [it.gradient is not None for it in its]
        # With no cycle, the mesh is freed as soon as the user lets go of it.
        self._directions = Directions(proxy(self), assembler, functionals, mass, confinement, fast)
        self.S, self.method, self.frozen = np.zeros(len(its)), "solver", mass.sparsity.frozen
        suspicions, unrefreshed = Suspicions(roster.names), self.given & (update is None)
        self.corrections = CorrectionWatch(mass, suspicions)
        self.projections = ProjectionWatch(assembler, mass, suspicions, unrefreshed)
        for name in compress(roster.names, functionals.flat):
            warn(f"{name!r} cannot be kept. {FLAT}")

    def has_news(self, solves: bool) -> bool:
        """Whether this rank sees a change in anything that a correction keeps."""
        return self._directions.has_news(solves) or self.functionals.has_news()

    def correct(self, x: np.ndarray, f: np.ndarray | None, checked: bool = False) -> np.ndarray:
        """Correct `M^-1 f`, for which `x` is a guess, or else `x`. It may overwrite `x`.

        It is `checked` if no rank `has_news`.
        """
        if not self.roster.names:
            return self.uncorrected(x, f)
        self.mass.checked = self.functionals.checked = checked
        try:
            direction = self._take(self._directions.for_rate(solves=f is not None))
            f = self._condense(f)
            self.require_real()
            at, self.S = self.gradients(), self.rates()
        finally:
            self.mass.checked = self.functionals.checked = False
        done = direction.correct(at.G, at.usable, self.S, x, f)
        self.corrections(self, done, at, self.S, f)
        return self.expand(done.rate)

    def project(self, targets: np.ndarray, unwritten: Callable[[], np.ndarray]) -> Projection:
        """Move the state onto the targets. `unwritten` tells which the user has not advanced."""
        direction, idle = self._take(self._directions.for_move()), []
        self.projections.before(self)
        start = self.x.copy()
        self.require_real()
        done = project(self, direction, targets, start)
        try:
            if done.iterations and self.functionals.has_rates:
                idle = [k for k in np.flatnonzero(self.balanced & unwritten()) if self.rates()[k]]
            self.projections(self, done, targets, start, idle)
        except (Warning, RONSError):  # the user may have made the warning an error
            self.restore(start)
            raise
        return done

    def uncorrected(self, x: np.ndarray, f: np.ndarray | None) -> np.ndarray:
        """`M^-1 f`, or else `x`, unless it has NaN or infinity in it on any rank."""
        finite(self.total(np.array([(x if f is None else f).sum()])))
        if f is not None:
            self.prepare()
            f = self._condense(f)
            x = self.mass.inverse(f, x)
        return self.expand(x)

    def _condense(self, f: Any) -> Any:
        """This gives back an `f` that dolfinx_mpc has assembled as it is."""
        if self._ties is None or f is None:
            return f
        condensed = self._ties.condense(f.view(self.state.dtype).copy()).view(float)
        condensed[self.mass.sparsity.dirichlet] = f[self.mass.sparsity.dirichlet]
        return condensed

    def expand(self, x: np.ndarray) -> np.ndarray:
        if self._ties:
            self._ties.expand(x.view(self.state.dtype))
        return x

    @property
    def pinned(self) -> np.ndarray:
        return self.mass.sparsity.pinned

    def confine(self, start: np.ndarray) -> bool:
        changed = super().confine(start)
        if self._ties and self._ties.mend(self.state.dofs):
            changed = True
            if self.bounds:
                self.bounds.clip(self.x)
        return changed

    def prepare(self) -> None:
        """Get ready to solve with `M`."""
        self._take(self._directions.for_rate())

    def _take(self, direction: Direction) -> Direction:
        """Choosing it may have shown that other dofs are frozen."""
        self.method, self.frozen = direction.name, self.mass.sparsity.frozen
        return direction

    def work(self) -> tuple[int, int]:
        """The linear solves so far, and their iterations."""
        solver, energy = self.mass.solver, self._directions.energy
        if energy is None:
            return solver.solves, solver.iterations
        return solver.solves + energy.solves, solver.iterations + energy.iterations

    def close(self) -> None:
        """Destroy the PETSc objects that are ours. Collective."""
        self.mass.solver.close()
        if self._directions.energy:
            self._directions.energy.close()

    def has_linear_part(self, k: int) -> bool:
        size = self.total(np.array([abs(self.functionals.gradients_at(0 * self.x)[k]).sum()]))[0]
        self.functionals.gradients()
        return bool(0 < size < np.inf)

    def obstacle(self, k: int, flat: bool) -> str | None:
        if flat and self.functionals.flat[k]:
            return FLAT
        if flat and k in self.latest.usable and self.method == "weighted":
            return "The weight vanishes wherever it could be changed. Widen weight=."
        if flat and self.total(np.array([abs(self.latest.G[k, self.frozen]).sum()]))[0]:
            return "It depends only on dofs that may not move. Check movable= and bcs=."
        if not flat and not self.mass.is_own and self._directions.stiff:
            return (
                "A move in the norm of a mass matrix roughens a field whose derivatives an "
                "invariant holds. Project with a RONS object that has no ksp."
            )
        return None

    def enter(self, update: bool) -> None:
        """Take the state as the user has left it, with fresh ghosts."""
        self.state.load()
        if update:
            self.moved(changed=False)
        elif self.state.comm.size > 1:
            self.state.store(changed=False)
            update_ghosts(self.functionals.others)

    def moved(self, changed: bool = True) -> None:
        self.state.store(changed)
        if self._update is not None:
            with together(self.state.comm):
                self._update()
            self.state.load()  # it may refresh a field of the state that is not movable
        if self.state.comm.size > 1:
            update_ghosts(self.functionals.others)

    def totals(self, *local: Any) -> Sequence[Any]:
        return self.mass.totals(*local)

    def norm(self, x: np.ndarray) -> float:
        return self.mass.norm(x)

    def evaluate(self) -> np.ndarray:
        return self.functionals.values().real

    def differentiate(self, perturb: bool = False) -> np.ndarray:
        if not perturb:
            return self.functionals.gradients()
        with self.state.stretched(not self.functionals.pointwise):
            return self.functionals.gradients_at(self.x * jitter(self.x.size))

    def require_real(self) -> None:
        """Refuse an invariant whose value has an imaginary part beyond round-off."""
        if not self.state.is_complex:
            return
        values = self.functionals.values()
        self.roster.require_finite(abs(values).tolist(), "value")
        if (abs(values.imag) > MAYBE_COMPLEX * abs(values.real)).any():
            scales = drift.present_scales(self, values.real)
            require_real(unreal(self.roster.names, values, scales))

    def rates(self) -> np.ndarray:
        """The rates `S` that the invariants are to have."""
        S = self.functionals.rates()
        if self.functionals.has_rates:
            self.roster.require_finite(abs(S).tolist(), "rate")
        return S.real
