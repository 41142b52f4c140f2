"""Joins state, invariants and directions, and works on flat real arrays."""

from collections.abc import Callable

import numpy as np

from rons_fem._algebra import drift
from rons_fem._algebra.direction import Direction, finite
from rons_fem._algebra.problem import Problem
from rons_fem._algebra.projection import Projection, project
from rons_fem._algebra.roster import Roster
from rons_fem._algebra.tolerances import MAYBE_COMPLEX
from rons_fem._algebra.vanishing import perturbed
from rons_fem._collective import together, total
from rons_fem._diagnostics.corrections import CorrectionWatch
from rons_fem._diagnostics.projections import ProjectionWatch
from rons_fem._diagnostics.suspicions import Suspicions
from rons_fem._directions.choice import Directions
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import Assembler, update_ghosts
from rons_fem._invariants.checks import Invariant, require_real, unreal
from rons_fem._invariants.functionals import Functionals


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
        update: Callable[[], object] | None,
        fast: bool,
    ) -> None:
        state, its = assembler.state, invariants.values()
        roster = Roster(list(invariants), [it.sense == "<=" for it in its])
        super().__init__(state.dofs.view(float), roster, state.global_size // state.comm.size)
        self.assembler, self.state, self.mass, self._update = assembler, state, mass, update
        self.functionals = Functionals(assembler, invariants, fast)
        self._directions = Directions(mass, assembler, roster, fast)
        self._balanced = np.array([it.rate is not None for it in its])
        self.S, self.method, self.frozen = np.zeros(len(its)), "solver", mass.sparsity.frozen
        suspicions, G = Suspicions(roster.names), self.functionals.G.view(float)
        unrefreshed = np.array([it.gradient is not None and update is None for it in its])
        self.corrections = CorrectionWatch(mass, suspicions)
        self.projections = ProjectionWatch(mass, suspicions, G, unrefreshed)

    def correct(self, x: np.ndarray, f: np.ndarray | None = None) -> np.ndarray:
        """Correct `M^-1 f`, for which `x` is a guess, or else `x`. It may overwrite `x`."""
        if not self.roster.names:
            return self.uncorrected(x, f)
        direction = self.direction()
        self.require_real()
        at, self.S = self.gradients(), self.rates()
        done = direction.correct(at.G, at.usable, self.S, x, f)
        self.corrections(self, done, at, self.S, f)
        return done.rate

    def project(self, targets: np.ndarray, unwritten: Callable[[], np.ndarray]) -> Projection:
        """Move the state onto the targets. `unwritten` tells which the user has not advanced."""
        direction, start, idle = self.direction(), self.x.copy(), []
        self.require_real()
        done = project(self, direction, targets, start)
        try:
            if done.iterations and self.functionals.has_rates:
                idle = [k for k in np.flatnonzero(self._balanced & unwritten()) if self.rates()[k]]
            self.projections(self, done, start, idle)
        except (Warning, RONSError):  # the user may have made the warning an error
            self.restore(start)
            raise
        return done

    def uncorrected(self, x: np.ndarray, f: np.ndarray | None) -> np.ndarray:
        """`M^-1 f`, or else `x`, unless it has NaN or infinity in it on any rank."""
        finite(self.total(np.array([(x if f is None else f).sum()])))
        if f is None:
            return x
        self.direction()
        return self.mass.inverse(f, x)

    def direction(self) -> Direction:
        """Choose the direction, which may show that other dofs are frozen."""
        direction = self._directions.choose()
        self.method, self.frozen = direction.name, self.mass.sparsity.frozen
        return direction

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
        update_ghosts(self.functionals.others)

    def total(self, local: np.ndarray) -> np.ndarray:
        return total(self.state.comm, local)

    def norm(self, x: np.ndarray) -> float:
        return self.mass.norm(x)

    def evaluate(self) -> np.ndarray:
        return self.functionals.values().real

    def differentiate(self, perturb: bool = False) -> np.ndarray:
        if not perturb:
            return self.functionals.gradients()
        try:
            with perturbed(self.x), self.state.stretched(bool(self.functionals.assembled)):
                self.state.store(changed=False)
                return self.functionals.gradients(use_cache=False)
        finally:
            self.state.store(changed=False)

    def require_real(self) -> None:
        """Refuse an invariant whose value has an imaginary part beyond round-off."""
        if not self.state.is_complex:
            return
        values = self.functionals.values()
        self.roster.require_finite(abs(values).tolist(), "value")
        if (abs(values.imag) > MAYBE_COMPLEX * abs(values.real)).any():
            scales = drift.scales(self, self.gradients(), values.real)
            require_real(unreal(self.roster.names, values, scales))

    def rates(self) -> np.ndarray:
        """The rates `S` that the invariants are to have."""
        S = self.functionals.rates()
        if self.functionals.has_rates:
            self.roster.require_finite(abs(S).tolist(), "rate")
        return S.real
