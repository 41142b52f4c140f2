"""The scalar fields of a function space: its components, or the whole of an H(div) or H(curl)."""

from typing import Any, NamedTuple

import basix
import numpy as np
from dolfinx import fem


class Component(NamedTuple):
    """Entry `place` of the blocks of a `space`, which may be a part of a mixed one."""

    space: fem.FunctionSpace
    place: int

    @property
    def element(self) -> Any:
        element = self.space.ufl_element()
        return element.sub_elements[0] if element.sub_elements else element

    @property
    def path(self) -> list[int]:
        """The arguments of the calls of `sub` that lead to it."""
        return [*self.space.component(), self.place]

    def dofs(self) -> np.ndarray:
        """For each cell, its places in the array of a Function."""
        dofmap, width = self.space.dofmap, self.space.ufl_element().block_size
        if dofmap.bs == 1:
            return dofmap.list[:, self.place :: width]
        return dofmap.list * dofmap.bs + self.place

    def is_nodal(self) -> bool:
        """Whether its dofs are values at points."""
        if self.element.is_quadrature or self.element.is_real:
            return True
        element = self.element.basix_element
        return element.interpolation_is_identity and element.map_type == basix.MapType.identity


def components(V: fem.FunctionSpace) -> list[Component]:
    if V.ufl_element().is_mixed:
        return [part for i in range(V.num_sub_spaces) for part in components(V.sub(i))]
    return [Component(V, place) for place in range(V.ufl_element().block_size)]
