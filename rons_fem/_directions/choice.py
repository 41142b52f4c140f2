"""The one place that knows all directions."""

from functools import cached_property

from rons_fem._algebra.direction import Direction
from rons_fem._algebra.roster import Roster
from rons_fem._directions.diagonal import Diagonal
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._directions.projected_cg import ProjectedCG
from rons_fem._directions.solver import Solver
from rons_fem._invariants.assembly import Assembler


class Directions:
    """Makes each direction when it is first chosen. Without `fast`, projected CG is not."""

    def __init__(self, mass: MassMatrix, assembler: Assembler, roster: Roster, fast: bool) -> None:
        self._mass, self._assembler, self._roster, self._fast = mass, assembler, roster, fast

    def choose(self) -> Direction:
        """The direction for the matrix and its solver as they are now."""
        given = self._mass, self._assembler, self._roster
        self._mass.refresh(probe=not (self._fast and ProjectedCG.needs_no_probe(*given)))
        if self._mass.is_diagonal():
            return self._diagonal
        if self._fast and ProjectedCG.suits(*given):
            return self._projected_cg
        return self._solver

    @cached_property
    def _diagonal(self) -> Direction:
        return Diagonal(self._mass, self._roster)

    @cached_property
    def _solver(self) -> Direction:
        return Solver(self._mass, self._roster)

    @cached_property
    def _projected_cg(self) -> Direction:
        return ProjectedCG(self._mass, self._assembler, self._roster)
