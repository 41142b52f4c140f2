"""Masks of the state's owned dofs: its fields, and those that Dirichlet conditions fix."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from rons_fem._dolfinx import contains, is_view
from rons_fem._errors import RONSError
from rons_fem._state.layout import State


def dirichlet(state: State, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
    """The dofs that Dirichlet conditions fix."""
    mask = np.zeros(state.size, dtype=bool)
    for bc in bcs:
        if not isinstance(bc, fem.DirichletBC):
            raise RONSError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
        dofs, owned = bc.dof_indices()
        parts = _parts_with(state, bc.function_space)
        if not parts:
            raise RONSError(
                "A boundary condition belongs to another space than u. Pass only those "
                "made on u's space or its subspaces."
            )
        for part in parts:
            mask[part][dofs[:owned]] = True
    return mask


def within(state: State, fields: Sequence[fem.Function | fem.FunctionSpace]) -> np.ndarray:
    """The dofs of some of the state's Functions or subspaces."""
    if not fields:
        raise RONSError("movable= is empty. List some fields of u, or leave it out for all.")
    mask = np.zeros(state.size, dtype=bool)
    for field in fields:
        V = getattr(field, "function_space", field)
        parts = _parts_with(state, V) if isinstance(field, fem.FunctionSpace) else []
        if isinstance(field, fem.Function):  # u, or a view such as u.sub(0), of that u alone
            pairs = zip(state.functions, state.slices, strict=True)
            parts = [part for u, part in pairs if is_view(field, u)]
        if not parts:
            raise RONSError(
                f"movable= lists {field!r}, which is no field of u. List Functions of the "
                "state, or subspaces such as W.sub(0)."
            )
        for part in parts:
            mask[part][_unrolled(V, slice(None), part) if len(V.component()) else ...] = True
    return mask


def scalar_fields(state: State) -> Iterator[np.ndarray]:
    """The dofs of each scalar field. Their units may differ."""
    for V, part in zip(state.spaces, state.slices, strict=True):
        pending = [V]
        while pending:
            W = pending.pop()
            pending += map(W.sub, range(W.num_sub_spaces))
            if not W.num_sub_spaces:
                mask = np.zeros(state.size, dtype=bool)
                mask[part][... if W is V else _unrolled(W, slice(None), part)] = True
                yield mask


def on_facets(state: State) -> np.ndarray:
    """The dofs that are not inside a cell."""
    mask = np.ones(state.size, dtype=bool)
    for V, part in zip(state.spaces, state.slices, strict=True):
        inside = V.dofmap.dof_layout.entity_dofs(V.mesh.topology.dim, 0)
        mask[part][_unrolled(V, inside, part)] = False
    return mask


def _parts_with(state: State, subspace: Any) -> list[slice]:
    pairs = zip(state.spaces, state.slices, strict=True)
    return [part for V, part in pairs if contains(V, subspace)]


def _unrolled(V: fem.FunctionSpace, columns: Any, part: slice) -> np.ndarray:
    """The owned dofs in some columns of a dofmap."""
    dofs = V.dofmap.list[:, columns].reshape(-1, 1) * V.dofmap.bs + np.arange(V.dofmap.bs)
    return dofs[dofs < part.stop - part.start]
