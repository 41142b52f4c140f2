"""The forms and elements for which `codegen` can write C."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import basix
import numpy as np
import ufl
from ufl import classes as cl
from ufl.corealg.traversal import unique_pre_traversal

from rons_fem._invariants.rewrite import degree_in

FUNCTIONS = {cl.Abs: "fabs", cl.Sqrt: "sqrt", cl.Exp: "exp", cl.Ln: "log", cl.Power: "pow"}
FUNCTIONS |= {cl.Sin: "sin", cl.Cos: "cos", cl.Tanh: "tanh", cl.Cosh: "cosh", cl.Sinh: "sinh"}
OPERATORS = {cl.Sum: "+", cl.Product: "*", cl.Division: "/"}
OPERATORS |= {cl.EQ: "==", cl.LT: "<", cl.GT: ">", cl.LE: "<=", cl.GE: ">="}
_TERMINALS = (cl.RealValue, cl.Zero, cl.Identity, cl.MultiIndex, cl.Constant, cl.FormArgument)
_INDEXING = (cl.Indexed, cl.IndexSum, cl.ComponentTensor, cl.ListTensor)
_KNOWN = (*FUNCTIONS, *OPERATORS, *_TERMINALS, *_INDEXING, cl.Conditional, cl.Grad)
#: With more basis functions than this, code with derivatives takes too long to compile.
_LARGEST = 20


class Part(NamedTuple):
    """A scalar component of a space: its dofs are `dofmap[cell, columns] * bs + offset`."""

    element: Any
    columns: range
    offset: int


def parts(element: Any, start: int = 0, nested: bool = False) -> list[Part]:
    if element.is_mixed:
        starts = np.cumsum([start] + [sub.dim for sub in element.sub_elements]).tolist()
        pairs = zip(element.sub_elements, starts, strict=False)
        return [part for sub, at in pairs for part in parts(sub, at, True)]
    bs, scalar = element.block_size, (element.sub_elements or [element])[0]
    if nested:
        return [Part(scalar, range(start + c, start + element.dim, bs), 0) for c in range(bs)]
    return [Part(scalar, range(scalar.dim), c) for c in range(bs)]


def _plain(element: Any) -> bool:
    if element.is_quadrature or element.is_real or element.is_symmetric:
        return False
    if element.sub_elements:
        return all(map(_plain, element.sub_elements))
    return element.reference_value_shape == () and (
        element.map_type == basix.MapType.identity
        and element.polyset_type == basix.PolysetType.standard
    )


def _has_plain_derivative(node: cl.Grad, integrand: cl.Expr) -> bool:
    """FFCx does better with high degrees, and with what is more than quadratic in derivatives."""
    (field,) = node.ufl_operands
    return (
        isinstance(field, cl.FormArgument)
        and all(len(part.columns) <= _LARGEST for part in parts(field.ufl_element()))
        and degree_in(integrand, lambda e: isinstance(e, cl.Grad)) <= 2
    )


def suits(forms: Sequence[ufl.Form], mesh: Any) -> bool:
    """Whether the lowered forms can be turned into C here."""
    domain = mesh.ufl_domain()
    if not domain.is_piecewise_linear_simplex_domain() or mesh.geometry.dim != mesh.topology.dim:
        return False
    for integral in (integral for form in forms for integral in form.integrals()):
        place = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
        if place != (domain, "cell", "everywhere") or len(integral.metadata()) > 1:
            return False
        for node in unique_pre_traversal(integral.integrand()):
            if not isinstance(node, _KNOWN):
                return False
            if isinstance(node, cl.Grad) and not _has_plain_derivative(node, integral.integrand()):
                return False
            if isinstance(node, cl.FormArgument):
                V = node.ufl_function_space()
                if V.mesh is not mesh or V.element.needs_dof_transformations:
                    return False
                if len(V.component()) or not _plain(V.ufl_element()):
                    return False
    return True
