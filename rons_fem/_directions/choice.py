"""The one place that knows all directions."""

from functools import cached_property

import numpy as np
import ufl

from rons_fem._algebra.direction import Direction
from rons_fem._algebra.problem import Problem
from rons_fem._algebra.weighted import Weighted
from rons_fem._directions.diagonal import Diagonal
from rons_fem._directions.energy import Energy
from rons_fem._directions.energy_norm import EnergyNorm
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._directions.projected_cg import ProjectedCG
from rons_fem._directions.solver import Solver
from rons_fem._invariants.assembly import Assembler
from rons_fem._invariants.hessian import holds_derivatives
from rons_fem._state.confinement import Confinement
from rons_fem._state.fields import labels


class Directions:
    """Makes each direction when it is first chosen. Without `fast`, projected CG is not.

    Attributes:
        energy: The projection's default direction, once it has been chosen.
    """

    def __init__(
        self,
        problem: Problem,
        assembler: Assembler,
        forms: list[ufl.Form],
        mass: MassMatrix,
        confinement: Confinement,
        fast: bool,
    ) -> None:
        self._problem, self._assembler, self._forms = problem, assembler, forms
        self._mass, self._confinement, self._fast = mass, confinement, fast
        self._confined = bool(confinement.fields.any())
        self.energy: Energy | None = None

    def for_rate(self) -> Direction:
        """The direction for the matrix and its solver as they are now."""
        given = self._mass, self._assembler, self._problem.roster
        if self._confined:
            self._mass.refresh()
            return self._weigh(None)
        self._mass.refresh(probe=not (self._fast and ProjectedCG.needs_no_probe(*given)))
        if self._mass.is_diagonal():
            return self._diagonal
        if self._fast and ProjectedCG.suits(*given):
            return self._projected_cg
        return self._solver

    def for_move(self) -> Direction:
        """The projection's direction."""
        if not self._has_own_norm:
            return self.for_rate()
        self._mass.refresh()
        if self.energy is None:
            self.energy = Energy(self._problem, EnergyNorm(self._assembler, self._forms))
        self.energy.prepare(self._unconfined)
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
        weighted, sparsity, weight = self._weighted, self._mass.sparsity, self._confinement.weight()
        weighted.diagonal, weighted.solve = sparsity.diagonal, self._mass.inverse
        weighted.inverse = sparsity.weights if weight is None else sparsity.weights * weight
        weighted.rest = energy.columns if energy else None
        if energy:
            weighted.inverse = weighted.inverse * self._assembler.state.real_view(~self._unconfined)
        return weighted

    @cached_property
    def _weighted(self) -> Weighted:
        return Weighted(self._problem)

    @cached_property
    def _diagonal(self) -> Direction:
        return Diagonal(self._mass, self._problem.roster)

    @cached_property
    def _solver(self) -> Direction:
        return Solver(self._mass, self._problem.roster)

    @cached_property
    def _projected_cg(self) -> Direction:
        return ProjectedCG(self._mass, self._assembler, self._problem.roster)
