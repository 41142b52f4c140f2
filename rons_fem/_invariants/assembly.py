"""Compile forms, and assemble them into numbers and flat vectors: the general path."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import ufl
import xxhash
from dolfinx import fem, la

from rons_fem._dolfinx import unblocked
from rons_fem._invariants import rewrite
from rons_fem._jit import compile_form
from rons_fem._state.layout import State
from rons_fem._state.ties import Ties


class Assembler:
    """Compiles and assembles for one state, with the user's compiler options."""

    def __init__(
        self,
        state: State,
        form_compiler_options: dict | None = None,
        jit_options: dict | None = None,
        entity_maps: Sequence[Any] | None = None,
        ties: Ties | None = None,
    ) -> None:
        self.state, self.ties = state, ties
        self.jit_options, self.entity_maps = jit_options, entity_maps
        self._form_compiler_options = form_compiler_options or {}
        #: A ghosted vector for each Function of the state.
        self.work = [
            la.vector(V.dofmap.index_map, V.dofmap.index_map_bs, dtype=state.dtype)
            for V in state.spaces
        ]

    @cached_property
    def unblocked(self) -> list[fem.FunctionSpace]:
        """Spaces for matrices. DOLFINx assembles only those whose blocks are square and small."""
        return [V if V.dofmap.bs == 1 else unblocked(V) for V in self.state.spaces]

    def form(self, form: Any, dtype: Any, **more: Any) -> Any:
        """`fem.form` with the user's options."""
        options = self._form_compiler_options | more, self.jit_options, self.entity_maps
        return compile_form(self.state.comm, form, dtype, *options)

    def compile(self, form: ufl.Form | None) -> list[fem.Form]:
        """Compile a lowered form, in pieces that are to be added up."""
        if form is None or form.empty():
            return []
        # Only the first rank runs the compiler, and DOLFINx does not pass this error on.
        rewrite.check_arity(form, self.state.is_complex)
        form = rewrite.multiply_out(form)
        return [self.form(piece, self.state.dtype) for piece in rewrite.pieces(form)]

    def scalar(self, pieces: list[fem.Form]) -> complex:
        """This rank's share of a functional."""
        return sum(fem.assemble_scalar(piece) for piece in pieces)

    def vector(self, blocks: list[list[fem.Form]], out: np.ndarray) -> None:
        """Assemble a linear form, given as the pieces for each Function, into `out`."""
        for i, (pieces, part) in enumerate(zip(blocks, self.state.slices, strict=True)):
            if not pieces:
                out[part] = 0
                continue
            array = self.work[i].array
            array[:] = 0
            for piece in pieces:
                fem.assemble_vector(array, piece)
            self.gather(i, out)

    def gather(self, i: int, out: np.ndarray) -> None:
        """Add the ghosts of work vector `i` to their owners, and copy it into its part of `out`."""
        if self.state.comm.size > 1:
            self.work[i].scatter_reverse(la.InsertMode.add)
        out[self.state.slices[i]] = self.work[i].array[: self.state.sizes[i]]


def functions_in(forms: Iterable[Any], state: State) -> list[fem.Function]:
    """The Functions in some forms, apart from the state's, in the same order on every rank."""
    found = {id(c): c for form in forms if isinstance(form, ufl.Form) for c in form.coefficients()}
    return [c for c in found.values() if not any(c is u for u in state.functions)]


def update_ghosts(functions: Iterable[fem.Function]) -> None:
    """Refresh the ghosts of Functions that the user may have written to."""
    for f in functions:
        f.x.scatter_forward()


def fingerprint(arrays: Iterable[np.ndarray]) -> list[int]:
    """Numbers that change when any bit of these contiguous arrays does. It needs no copy."""
    return [xxhash.xxh3_64_intdigest(array) if array.size else 0 for array in arrays]
