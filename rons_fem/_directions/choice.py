"""The one place that knows all directions."""

from functools import cached_property

import numpy as np

from rons_fem._algebra.direction import Direction
from rons_fem._algebra.problem import Problem
from rons_fem._algebra.weighted import Weighted
from rons_fem._directions import fused
from rons_fem._directions.diagonal import Diagonal
from rons_fem._directions.energy import Energy
from rons_fem._directions.energy_norm import EnergyNorm
from rons_fem._directions.known import Known
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._directions.projected_cg import ProjectedCG
from rons_fem._directions.solver import Solver
from rons_fem._invariants.assembly import Assembler
from rons_fem._invariants.functionals import Functionals
from rons_fem._invariants.hessian import holds_derivatives
from rons_fem._jit import load
from rons_fem._state.confinement import Confinement
from rons_fem._state.fields import labels


class Directions:
    """Makes each direction when it is first chosen. Without `fast`, each gradient is solved for.

    Attributes:
        energy: The projection's default direction, once it has been chosen.
    """

    def __init__(
        self,
        problem: Problem,
        assembler: Assembler,
        functionals: Functionals,
        mass: MassMatrix,
        confinement: Confinement,
        fast: bool,
    ) -> None:
        self._problem, self._assembler, self._forms = problem, assembler, functionals.lowered
        self._known = Known(problem, mass, functionals, fast)
        self._mass, self._confinement, self._fast = mass, confinement, fast
        self._confined = bool(confinement.fields.any())
        self.energy: Energy | None = None

    def _probes(self, solves: bool) -> bool:
        """Whether the direction may rely on more of `M` than fresh products."""
        if self._confined or not (self._fast and self._mass.sparsity.symmetric):
            return True
        if not solves and self._known.covers():
            return True
        return not ProjectedCG.needs_no_probe(self._mass, self._assembler, self._problem.roster)

    def has_news(self, solves: bool) -> bool:
        """Whether this rank sees a change of `M`."""
        return any(self._mass.news(self._probes(solves)))

    def for_rate(self, solves: bool = True) -> Direction:
        """The direction for `M` as it is now. One that `solves` will be given a right-hand side."""
        mass = self._mass
        if self._confined:
            mass.refresh() if solves else mass.refresh_diagonal()
            return self._weigh(None)
        mass.refresh(self._probes(solves))
        if mass.is_diagonal():
            return self._diagonal
        if solves and self._cg_suits():
            return self._projected_cg
        self._known.refresh(mass.key())
        if solves or self._known.covers() or not self._cg_suits():
            return self._solver
        return self._projected_cg

    def _cg_suits(self) -> bool:
        return self._fast and ProjectedCG.suits(self._mass, self._assembler, self._problem.roster)

    def for_move(self) -> Direction:
        """The projection's direction."""
        if not self._has_own_norm:
            return self.for_rate(solves=False)
        self._mass.refresh_diagonal()
        if self.energy is None:
            self.energy = Energy(
                self._problem, EnergyNorm(self._assembler, self._forms), self._unconfined
            )
        self.energy.prepare()
        return self._weigh(self.energy) if self._confined else self.energy

    @cached_property
    def stiff(self) -> bool:
        """Whether the invariants hold derivatives that make a move in the L2 norm rough."""
        return any(holds_derivatives(form, self._assembler.state) for form in self._forms)

    @cached_property
    def _has_own_norm(self) -> bool:
        wanted = self._mass.is_own and not self._confinement.fields.all() and bool(self._forms)
        return wanted and (self._problem.fields.count > 1 or self.stiff)

    @cached_property
    def _unconfined(self) -> np.ndarray:
        """The dofs that may move, and have neither bounds nor a weight."""
        state = self._assembler.state
        free = ~self._confinement.fields[labels(state)]
        free[self._mass.sparsity.frozen // (1 + state.is_complex)] = False
        return free

    def _weigh(self, energy: Energy | None) -> Direction:
        weighted, sparsity, confinement = self._weighted, self._mass.sparsity, self._confinement
        confined = self._assembler.state.real_view(~self._unconfined) if energy else None

        def inverse() -> np.ndarray:
            weights = sparsity.weights
            for factor in (confinement.weight(), confined):
                weights = weights if factor is None else weights * factor
            return weights

        confinement.refresh()
        weighted.take(sparsity.diagonal, inverse)
        weighted.solve, weighted.rest = self._mass.inverse, energy.columns if energy else None
        return weighted

    @cached_property
    def _weighted(self) -> Weighted:
        return Weighted(self._problem)

    @cached_property
    def _diagonal(self) -> Direction:
        return Diagonal(self._mass, self._problem.roster)

    @cached_property
    def _solver(self) -> Direction:
        mass, roster, assembler = self._mass, self._problem.roster, self._assembler
        if self._fast and fused.suits(mass, roster):
            library = load(assembler.state.comm, fused.SOURCE, assembler.jit_options)
            if library:
                return fused.Fused(mass, self._problem, self._known, library)
        return Solver(mass, self._problem, self._known)

    @cached_property
    def _projected_cg(self) -> Direction:
        return ProjectedCG(self._mass, self._assembler, self._problem, self._known)
