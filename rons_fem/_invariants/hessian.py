"""An invariant's second derivative, in the parts of which the projection's norm is made."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import TypeAlias

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem
from ufl import classes as cl
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_pre_traversal

from rons_fem._invariants import rewrite
from rons_fem._invariants.assembly import Assembler, functions_in
from rons_fem._state.layout import State

Sparse: TypeAlias = scipy.sparse.csr_array


class Hessian:
    """The second derivative of a lowered functional, along real directions.

    Args:
        assembler: For the state.
        form: The functional.
        coupled: Whether to take the blocks between different Functions.

    Attributes:
        varies: Whether it depends on the state.
        inputs: The arrays of its other Functions and of its Constants.
    """

    def __init__(self, assembler: Assembler, form: ufl.Form, coupled: bool = False) -> None:
        self._assembler, state = assembler, assembler.state
        self._forms: dict[tuple[int, int], ufl.Form] = {}
        for i, j in np.ndindex(len(state.functions), len(state.functions)):
            if i == j or coupled:
                first = ufl.derivative(
                    form, state.functions[i], ufl.TestFunction(assembler.unblocked[i])
                )
                second = ufl.derivative(
                    first, state.functions[j], ufl.TrialFunction(assembler.unblocked[j])
                )
                block = apply_derivatives(second)
                if isinstance(block, ufl.Form) and state.is_complex:
                    block = map_integrands(rewrite.on_real_basis, block)
                if isinstance(block, ufl.Form) and not block.empty():
                    self._forms[i, j] = block
        forms = self._forms.values()
        self.varies = any(rewrite.degree(block, state.functions) for block in forms)
        self.inputs = [f.x.array for f in functions_in(forms, state)]
        self.inputs += [c.value for block in forms for c in block.constants()]

    @cached_property
    def _compiled(self) -> dict[tuple[int, int], list[fem.Form]]:
        return {place: self._assembler.compile(form) for place, form in self._forms.items()}

    def assemble(self) -> Sparse:
        """What this rank's cells add to it, on each Function's dofs and ghosts in turn."""
        sizes = [u.x.array.size for u in self._assembler.state.functions]
        blocks = [[Sparse((rows, columns)) for columns in sizes] for rows in sizes]
        for (i, j), pieces in self._compiled.items():
            for piece in pieces:
                A = fem.assemble_matrix(piece)
                blocks[i][j] += Sparse(A.to_scipy(ghosted=True))[: sizes[i], : sizes[j]].real
        return scipy.sparse.block_array(blocks, format="csr")


def split(form: ufl.Form, state: State) -> tuple[ufl.Form, ufl.Form, ufl.Form]:
    """The nonlinear terms of a lowered functional: stiff ones, quadratic ones and the others.

    A term is stiff if its second derivative grows, beside the mass matrix, as the mesh is refined:
    it is nonlinear in a derivative of the state, or lies on facets. One that is linear in a
    derivative, as a momentum or a helicity is, has no sign, and is left out.
    """
    is_state, is_derivative = _variables(state)
    stiff, quadratic, others = (list[ufl.Integral]() for _ in range(3))
    for integral in form.integrals():
        for term in _terms(integral.integrand(), is_state):
            degree, order = (rewrite.degree_in(term, test) for test in (is_state, is_derivative))
            if degree > 1 and (order > 1 or integral.integral_type() != "cell"):
                stiff.append(integral.reconstruct(term))
            elif degree > 1 and not order:
                (quadratic if degree == 2 else others).append(integral.reconstruct(term))
    return ufl.Form(stiff), ufl.Form(quadratic), ufl.Form(others)


def holds_derivatives(form: ufl.Form, state: State) -> bool:
    """Whether a lowered functional has stiff terms with derivatives or jumps of the state."""
    is_derivative = _variables(state)[1]
    return any(
        integral.integral_type() == "interior_facet"
        or any(map(is_derivative, unique_pre_traversal(integral.integrand())))
        for integral in split(form, state)[0].integrals()
    )


def _variables(state: State) -> tuple[Callable[[cl.Expr], bool], Callable[[cl.Expr], bool]]:
    def is_state(e: cl.Expr) -> bool:
        return any(e is u for u in state.functions)

    return is_state, lambda e: isinstance(e, cl.Grad) and is_state(e.ufl_operands[0])


def _terms(e: cl.Expr, is_state: Callable[[cl.Expr], bool]) -> Iterator[cl.Expr]:
    """The summands of an expression. Only factors that do not hold the state are multiplied in."""
    operands = e.ufl_operands
    if isinstance(e, cl.Sum):
        for operand in operands:
            yield from _terms(operand, is_state)
    elif isinstance(e, cl.Variable):
        yield from _terms(operands[0], is_state)
    elif isinstance(e, (cl.Product, cl.Division, *rewrite.LINEAR_OVER_REALS)):
        held = [any(map(is_state, unique_pre_traversal(operand))) for operand in operands]
        if sum(held) != 1 or isinstance(e, cl.Grad) or (isinstance(e, cl.Division) and held[1]):
            yield e
            return
        for term in _terms(operands[held.index(True)], is_state):
            yield e._ufl_expr_reconstruct_(
                *(term if here else operand for here, operand in zip(held, operands, strict=True))
            )
    else:
        yield e
