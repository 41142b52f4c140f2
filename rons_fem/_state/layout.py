"""One or several Functions as one flat vector, and the user's vectors in that layout."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import pairwise
from typing import Any

import numpy as np
from dolfinx import fem, la
from petsc4py import PETSc

from rons_fem._algebra.problem import JIGGLE, jiggling
from rons_fem._errors import RONSError


def listed(things: Any) -> list:
    """The items of a list or tuple, or else the one thing."""
    return list(things) if isinstance(things, (list, tuple)) else [things]


class State:
    """The dofs that this rank owns, Function after Function, as in DOLFINx's block vectors.

    Attributes:
        functions: The user's Functions.
        slices: Where the dofs of each lie.
        dofs: The owned dofs. With one Function this is a view of it, with several a copy
            that `load` and `store` exchange with them.
    """

    def __init__(self, u: fem.Function | Sequence[fem.Function]) -> None:
        self.functions = listed(u)
        if not self.functions or not all(isinstance(f, fem.Function) for f in self.functions):
            raise RONSError("The state u must be a dolfinx.fem.Function, or a list of them.")
        if len(set(map(id, self.functions))) < len(self.functions):
            raise RONSError("The state lists one Function twice. List each once.")
        self.spaces = [f.function_space for f in self.functions]
        if any(len(V.component()) for V in self.spaces):
            raise RONSError(
                "The state is a part of another Function, such as w.sub(0). Pass the whole "
                "Function, write the invariants with ufl.split(w), and use movable= to say which "
                "fields may move."
            )
        self.dtype = np.dtype(self.functions[0].dtype)
        if self.dtype not in (float, complex) or any(f.dtype != self.dtype for f in self.functions):
            raise RONSError("The state's Functions must be all float64 or all complex128.")
        self.is_complex = self.dtype == complex
        self.comm = self.spaces[0].mesh.comm
        maps = [(V.dofmap.index_map, V.dofmap.index_map_bs) for V in self.spaces]
        self.sizes = [index_map.size_local * bs for index_map, bs in maps]
        self.size = sum(self.sizes)
        self.global_size = sum(index_map.size_global * bs for index_map, bs in maps)
        self.slices = [slice(*ends) for ends in pairwise(np.cumsum([0, *self.sizes]).tolist())]
        self._owned = [f.x.array[:n] for f, n in zip(self.functions, self.sizes, strict=True)]
        self._alone = len(self.functions) == 1
        self.dofs = self._owned[0] if self._alone else np.concatenate(self._owned)

    def load(self) -> None:
        """Take `dofs` from the Functions."""
        if not self._alone:
            np.concatenate(self._owned, out=self.dofs)

    def store(self, changed: bool = True) -> None:
        """Put `dofs` into the Functions, ghosts included.

        PETSc hears of it only if they have `changed`: it restarts a TS whose solution has.
        """
        for f, owned, part in zip(self.functions, self._owned, self.slices, strict=True):
            if not self._alone:
                owned[:] = self.dofs[part]
            _changed(f.x) if changed else f.x.scatter_forward()

    def stretched(self, wanted: bool = True) -> AbstractContextManager[None]:
        """Stretch the mesh a little for a while, which changes how assembly rounds.

        That shows the gradient of a null Lagrangian, such as the integral of `curl(u)` on a
        periodic mesh, for what it is: noise, though it does not depend on `u`.
        """
        return jiggling(self.spaces[0].mesh.geometry.x, 1 + JIGGLE) if wanted else nullcontext()

    def _like_u(self, vector: Any) -> bool:
        """Whether this is the commonest vector, which needs no checks: a twin of the one `u`."""
        return (
            self._alone
            and type(vector) is fem.Function
            and vector.function_space is self.spaces[0]
            and vector is not self.functions[0]
            and vector.dtype == self.dtype
        )

    def read(self, vector: Any, what: str) -> np.ndarray:
        """A copy of the owned entries of a user's vector. It may raise on some ranks only."""
        if self._like_u(vector):
            return vector.x.array[: self.size].copy()
        arrays = []
        for piece, size, V in self._pieces(vector, what):
            if isinstance(piece, fem.Function):
                W = piece.function_space
                if W is not V and (W.mesh is not V.mesh or W.ufl_element() != V.ufl_element()):
                    raise RONSError(f"{what} lies in another space than u. Make it in u's space.")
            array = piece.array_r if isinstance(piece, PETSc.Vec) else _array(piece, what)
            if array.size != size and (
                V is None or isinstance(piece, PETSc.Vec) or array.size != _with_ghosts(V)
            ):
                raise RONSError(
                    f"{what} has {array.size} entries on this rank, where u has {size}. Make it "
                    "from u's space; if the solver has more fields, list them all in u."
                )
            arrays.append(array[:size])
        flat = np.concatenate(arrays)
        if flat.dtype.kind == "c" and not self.is_complex:
            if flat.imag.any():
                raise RONSError(f"{what} is complex, but u is real. Make u complex.")
            flat = flat.real
        return np.ascontiguousarray(flat, dtype=self.dtype)

    def require_writable(self, vector: Any, what: str) -> None:
        """Refuse an array that cannot take a result. It may raise on some ranks only."""
        if self._like_u(vector):
            return
        for piece, _, _ in self._pieces(vector, what):
            array = piece.array_r if isinstance(piece, PETSc.Vec) else _array(piece, what)
            if any(np.may_share_memory(array, owned) for owned in self._owned):
                raise RONSError(
                    f"{what} is the state itself. Give the rate a Function of its own. If this "
                    "solve gives the next state, keep your ksp.solve and call only project()."
                )
            if isinstance(piece, np.ndarray):
                fit = piece.flags.carray and np.can_cast(self.dtype, piece.dtype)
            elif isinstance(piece, PETSc.Vec):
                fit = np.can_cast(self.dtype, PETSc.ScalarType)
            else:
                fit = np.can_cast(self.dtype, array.dtype)
            if not fit:
                raise RONSError(f"{what} must be contiguous, writable and of type {self.dtype}.")

    def write(self, vector: Any, flat: np.ndarray) -> None:
        """Fill a vector that `read` accepts, and update its ghosts unless it is a bare array."""
        if self._like_u(vector):
            vector.x.array[: self.size] = flat
            _changed(vector.x)
            return
        start = 0
        for piece, size, _ in self._pieces(vector, "The result"):
            if isinstance(piece, PETSc.Vec):
                piece.array_w[:] = flat[start : start + size]
                if self.comm.size > 1:
                    with piece.localForm() as local:
                        ghosted = bool(local.handle)
                    if ghosted:
                        piece.ghostUpdate()
            else:
                _array(piece, "The result")[:size] = flat[start : start + size]
                if not isinstance(piece, np.ndarray):
                    _changed(getattr(piece, "x", piece))
            start += size
        if isinstance(vector, PETSc.Vec):
            vector.stateIncrease()  # a nest does not see that its parts have changed

    def _pieces(self, vector: Any, what: str) -> Iterable[tuple[Any, int, Any]]:
        """The parts of a vector, each with its owned size and, if it is one Function's, space."""
        nest = isinstance(vector, PETSc.Vec) and vector.getType() == "nest"
        pieces = vector.getNestSubVecs() if nest else listed(vector)
        if len(pieces) == len(self.functions):
            return zip(pieces, self.sizes, self.spaces, strict=True)
        if len(pieces) == 1 and isinstance(pieces[0], PETSc.Vec | np.ndarray):
            return [(pieces[0], self.size, None)]
        raise RONSError(
            f"{what} has {len(pieces)} parts, and the state {len(self.functions)}. Give one "
            "Function or vector for each Function of the state, or one block vector."
        )

    def constrained(self, bcs: Sequence[fem.DirichletBC]) -> np.ndarray:
        """A mask of the owned dofs that Dirichlet conditions fix."""
        mask = np.zeros(self.size, dtype=bool)
        for bc in bcs:
            if not isinstance(bc, fem.DirichletBC):
                raise RONSError("bcs must be a list of conditions from dolfinx.fem.dirichletbc.")
            dofs, owned = bc.dof_indices()
            parts = self._parts_with(bc.function_space)
            if not parts:
                raise RONSError(
                    "A boundary condition belongs to another space than u. Pass only those "
                    "made on u's space or its subspaces."
                )
            for part in parts:
                mask[part][dofs[:owned]] = True
        return mask

    def within(self, fields: Sequence[fem.Function | fem.FunctionSpace]) -> np.ndarray:
        """A mask of the owned dofs of some of the state's Functions or subspaces."""
        if not fields:
            raise RONSError("movable= is empty. List some fields of u, or leave it out for all.")
        mask = np.zeros(self.size, dtype=bool)
        for field in fields:
            whole = [s for u, s in zip(self.functions, self.slices, strict=True) if u is field]
            if whole:
                mask[whole[0]] = True
                continue
            V = getattr(field, "function_space", field)
            parts = self._parts_with(V._cpp_object) if isinstance(V, fem.FunctionSpace) else []
            if isinstance(field, fem.Function):  # a view such as w.sub(0), of that w alone
                pairs = zip(self.functions, self.slices, strict=True)
                parts = [s for u, s in pairs if u._cpp_object.x is field._cpp_object.x]
            if not parts:
                raise RONSError(
                    f"movable= lists {field!r}, which is no field of u. List Functions of the "
                    "state, or subspaces such as W.sub(0)."
                )
            for part in parts:
                mask[part][_unrolled(V, slice(None), part)] = True
        return mask

    def fields(self) -> Iterator[np.ndarray]:
        """A mask of the owned dofs of each scalar field. Their units may differ."""
        for V, part in zip(self.spaces, self.slices, strict=True):
            pending = [V]
            while pending:
                W = pending.pop()
                pending += map(W.sub, range(W.num_sub_spaces))
                if not W.num_sub_spaces:
                    mask = np.zeros(self.size, dtype=bool)
                    dofs = slice(None) if W is V else _unrolled(W, slice(None), part)
                    mask[part][dofs] = True
                    yield mask

    def on_facets(self) -> np.ndarray:
        """A mask of the owned dofs that are not inside a cell."""
        mask = np.ones(self.size, dtype=bool)
        for V, part in zip(self.spaces, self.slices, strict=True):
            inside = V.dofmap.dof_layout.entity_dofs(V.mesh.topology.dim, 0)
            mask[part][_unrolled(V, inside, part)] = False
        return mask

    def _parts_with(self, subspace: Any) -> list[slice]:
        pairs = zip(self.spaces, self.slices, strict=True)
        return [part for V, part in pairs if V._cpp_object.contains(subspace)]


def _changed(x: la.Vector) -> None:
    """Update the ghosts of a vector that we have written to, and tell PETSc."""
    x.scatter_forward()
    touch(x)


def touch(x: la.Vector) -> None:
    """Tell PETSc, which caches norms, that a vector has changed."""
    if x._petsc_x:  # x.petsc_vec would make one
        x._petsc_x.stateIncrease()


def _array(piece: Any, what: str) -> np.ndarray:
    if isinstance(piece, fem.Function):
        return piece.x.array
    if isinstance(piece, la.Vector):
        return piece.array
    if isinstance(piece, np.ndarray):
        return piece.reshape(-1)
    raise RONSError(
        f"{what} is a {type(piece).__name__}. Pass a PETSc vector, a Function or a NumPy array."
    )


def _unrolled(V: fem.FunctionSpace, columns: Any, part: slice) -> np.ndarray:
    """The owned dofs in some columns of a dofmap."""
    dofs = V.dofmap.list[:, columns].reshape(-1, 1) * V.dofmap.bs + np.arange(V.dofmap.bs)
    return dofs[dofs < part.stop - part.start]


def _with_ghosts(V: fem.FunctionSpace) -> int:
    index_map = V.dofmap.index_map
    return (index_map.size_local + index_map.num_ghosts) * V.dofmap.index_map_bs
