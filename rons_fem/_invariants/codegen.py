"""C code for integrands that use the values and first derivatives of fields, on affine simplices.

One loop over the cells gives all values, and one all gradients. It reads the dofs where they
lie, with no packing, and works on batches of cells so that the compiler can vectorise it.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from ufl import classes as cl
from ufl.algorithms import extract_type
from ufl.algorithms.expand_indices import expand_indices

from rons_fem._invariants.compilable import FUNCTIONS, OPERATORS, Part, parts

#: An entry of a table that is so close to an integer is one.
_ROUNDED = 1e-14
#: So many lines of code are worth unrolling a loop over the points.
_UNROLLED = 100
_HEAD = """\
#include <math.h>
#include <stdint.h>
#include <string.h>
#define B 16
#define E(a, i) (x[3 * (int64_t)v[a] + i] - x[3 * (int64_t)v[0] + i])
"""


def _determinant(edges: Sequence[int], axes: Sequence[int]) -> str:
    """That of these edges from a cell's first vertex, along these axes."""
    terms = [
        f"{'+-'[n % 2]} E({edges[0]},{i}) * {_determinant(edges[1:], [j for j in axes if j != i])}"
        for n, i in enumerate(axes)
    ]
    return f"({' '.join(terms)})" if terms else "1.0"


def _inverse(r: int, i: int, tdim: int) -> str:
    """The derivative of reference coordinate `r` along axis `i`."""
    edges, axes = [a + 1 for a in range(tdim) if a != r], [j for j in range(tdim) if j != i]
    return f"{'+-'[(r + i) % 2]}{_determinant(edges, axes)} * per"


class Source:
    """The source of a module. Its functions take one argument: the table of `inputs`.

    Attributes:
        inputs: Integers, and arrays that stand in the table by their addresses.
    """

    def __init__(self, mesh: Any) -> None:
        self._mesh = mesh
        self.inputs: list[Any] = []
        self._declared: dict[Any, str] = {}
        self._declarations: list[str] = []
        self._functions: list[str] = []

    def text(self) -> str:
        declarations = "\n".join(self._declarations)
        return _HEAD + "".join(f.replace("DECLARATIONS", declarations) for f in self._functions)

    def _input(self, key: Any, thing: int | np.ndarray) -> str:
        if key not in self._declared:
            name = self._declared[key] = f"p{len(self.inputs)}"
            kind = "int64_t"
            if isinstance(thing, np.ndarray):
                kind = "int32_t *" if thing.dtype == np.int32 else "double *"
            self._declarations.append(f"{kind} const {name} = ({kind})in[{len(self.inputs)}];")
            self.inputs.append(thing)
        return self._declared[key]

    def _table(self, key: Any, table: np.ndarray) -> str:
        if key not in self._declared:
            name = self._declared[key] = f"T{len(self._declared)}"
            numbers = str(table.tolist()).replace("[", "{").replace("]", "}")
            shape = "".join(f"[{n}]" for n in table.shape)
            self._declarations.append(f"static const double {name}{shape} = {numbers};")
        return self._declared[key]

    def _dof(self, V: fem.FunctionSpace, part: Part, column: int) -> str:
        dofmap = V.dofmap.list
        name = self._input((id(V), "dofmap"), dofmap)
        return f"(int64_t){name}[c * {dofmap.shape[1]} + {column}] * {V.dofmap.bs} + {part.offset}"

    def values(self, forms: dict[int, ufl.Form], out: np.ndarray) -> None:
        """Add the function `values`, which writes this rank's share of form `k` to `out[k]`."""
        loop = _Loop(self)
        for k, form in forms.items():
            loop.integrate(form, k, None)
        name = self._input("values", out)
        slots = [(k, loop.sums[k, None, 0]) for k in forms if (k, None, 0) in loop.sums]
        before = [f"long double s{k} = 0;" for k in forms] + ["double batch;"]
        each = [
            f"batch = 0; for (int l = 0; l < used; l++) batch += a[{j}][l]; s{k} += batch;"
            for k, j in slots
        ]
        self._function("values", loop, before, each, [f"{name}[{k}] = s{k};" for k in forms])

    def gradients(
        self, forms: dict[int, list[ufl.Form]], G: np.ndarray, state: Any, ghosts: list[np.ndarray]
    ) -> None:
        """Add the function `gradients`, which fills rows of `G` and of each field's `ghosts`."""
        loop = _Loop(self)
        for k, blocks in forms.items():
            for i, form in enumerate(blocks):
                for c, part in enumerate(parts(state.spaces[i].ufl_element())):
                    loop.integrate(form, k, (i, c, part))
        rows, n = self._input("G", G), self._input("n", state.size)
        before = [f"memset({rows} + {k} * {n}, 0, 8 * {n});" for k in forms]
        places = []
        for i, ghost in enumerate(ghosts):
            start = self._input(("start", i), state.slices[i].start)
            owned = self._input(("owned", i), state.sizes[i])
            spill, width = self._input(("ghosts", i), ghost), self._input((i,), ghost.shape[1])
            before.append(f"memset({spill}, 0, 8 * {len(G)} * {width});")
            places.append(
                f"if (d < {owned}) g = {rows} + {start} + d, s = {n}; "
                f"else g = {spill} + (d - {owned}), s = {width};"
            )
        adds = defaultdict(list)
        for (k, test, j), slot in loop.sums.items():
            adds[test, j].append(f"g[{k} * s] += a[{slot}][l];")
        each = ["for (int l = 0; l < used; l++) {", "int64_t c = c0 + l, d, s; double *g;"]
        for ((i, _, part), j), lines in adds.items():
            each += [f"d = {self._dof(state.spaces[i], part, part.columns[j])};", places[i], *lines]
        self._function("gradients", loop, before, [*each, "}"], [])

    def _function(
        self, name: str, loop: "_Loop", before: list[str], each: list[str], after: list[str]
    ) -> None:
        geometry, tdim = self._mesh.geometry, self._mesh.topology.dim
        if "nodes" not in self._declared:
            # DOLFINx hands out a copy, and the dofmap of linear elements is often the same.
            copy = geometry.dofmaps[0]
            twins = (a for a in self.inputs if np.array_equal(a, copy) and a.dtype == copy.dtype)
            self._input("nodes", next(twins, copy))
        cells = self._input("cells", self._mesh.topology.index_map(tdim).size_local)
        x, nodes = self._input("x", geometry.x), self._declared["nodes"]
        lines = [
            f"void {name}(const int64_t *in) {{",
            "DECLARATIONS",
            f"const double *x = {x};",
            *loop.constants,
            *before,
            f"for (int64_t c0 = 0; c0 < {cells}; c0 += B) {{",
            f"const int used = {cells} - c0 < B ? {cells} - c0 : B;",
            f"double J[B], w[{len(loop.dofs) + 1}][B], a[{len(loop.sums) + 1}][B] = {{{{0}}}};",
            f"double K[{tdim}][{tdim}][B];",
            "for (int l = 0; l < B; l++) {",
            "const int64_t c = c0 + (l < used ? l : 0);",
            f"const int32_t *v = {nodes} + c * {tdim + 1};",
            f"const double det = {_determinant(range(1, tdim + 1), range(tdim))}, per = 1 / det;",
            "J[l] = fabs(det);",
            *(f"K[{r}][{i}][l] = {_inverse(r, i, tdim)};" for r, i in sorted(loop.inverses)),
            *(f"w[{slot}][l] = {dof};" for dof, slot in loop.dofs.items()),
            "}",
        ]
        for degree, body in loop.bodies.items():
            count = len(_rule(self._mesh.basix_cell(), degree)[1])
            points, lanes = f"for (int q = 0; q < {count}; q++)", "for (int l = 0; l < B; l++)"
            loops = [points, lanes]
            if count * len(body) <= _UNROLLED:  # the sums then stay in registers
                loops = ["#pragma omp simd", lanes, f"#pragma GCC unroll {count}", points]
            lines += [*loops, "{", *body, "}"]
        self._functions.append("\n".join([*lines, *each, "}", *after, "}", ""]))


@cache
def _rule(cell: basix.CellType, degree: int) -> tuple[np.ndarray, np.ndarray]:
    return basix.make_quadrature(cell, degree)


class _Loop:
    """What one function does at the quadrature points, with common terms computed once."""

    def __init__(self, source: Source) -> None:
        self._source, self._tdim = source, source._mesh.topology.dim
        self._done: dict[cl.Expr, str] = {}
        self.constants: list[str] = []
        self.dofs: dict[str, int] = {}
        self.inverses: set[tuple[int, int]] = set()
        self.sums: dict[Any, int] = {}
        self.bodies: dict[int, list[str]] = defaultdict(list)
        self._names: dict[tuple[int | None, str], str] = {}

    def integrate(self, form: ufl.Form, k: int, test: tuple[int, int, Part] | None) -> None:
        """Add up a form, with one component of its test function if it has one."""
        for integral in expand_indices(form).integrals() if not form.empty() else ():
            integrand = integral.integrand()
            fields = extract_type(integrand, cl.FormArgument)
            constant = all(f.ufl_element().embedded_superdegree == 0 for f in fields)
            self._degree = 0 if constant else integral.metadata()["quadrature_degree"]
            self._points, weights = _rule(self._source._mesh.basix_cell(), self._degree)
            slopes = any(
                isinstance(e.ufl_operands[0], cl.Argument) for e in extract_type(integrand, cl.Grad)
            )
            for axis in [None, *range(self._tdim * slopes)]:
                self._test, self._done = test and (test[1], axis), {}
                if (value := self._emit(integrand)) == "0":
                    continue
                weight = self._name(f"{self._source._table(self._degree, weights)}[q] * J[l]")
                value = self._name(f"{weight} * {value}")
                if test and axis is not None:
                    for r in range(self._tdim):
                        self._add(k, test, self._name(f"{self._inverse(r, axis)} * {value}"), r)
                else:
                    self._add(k, test, value, None)

    def _add(self, k: int, test: tuple[int, int, Part] | None, value: str, r: int | None) -> None:
        for j, phi in (self._basis(test[2], r) if test else {0: "1"}).items():
            slot = self.sums.setdefault((k, test, j), len(self.sums))
            self.bodies[self._degree].append(f"a[{slot}][l] += {phi} * {value};")

    def _basis(self, part: Part, r: int | None) -> dict[int, str]:
        """The basis functions, or their derivatives along reference axis `r`, but for zeros."""
        table = part.element.tabulate(1, self._points)[0 if r is None else 1 + r]
        if r is not None:  # so that a constant has no slope at all
            table = np.where(abs(table - table.round()) < _ROUNDED, table.round(), table)
        name = self._source._table((part.element, self._degree, r), table)
        return {
            j: f"({column[0]!r})" if len(set(column)) == 1 else f"{name}[q][{j}]"
            for j, column in enumerate(table.T.tolist())
            if any(column)
        }

    def _inverse(self, r: int, axis: int) -> str:
        self.inverses.add((r, axis))
        return f"K[{r}][{axis}][l]"

    def _name(self, code: str, inside: bool = True) -> str:
        key = (self._degree if inside else None, code)
        if key not in self._names:
            name = self._names[key] = f"t{len(self._names)}"
            lines = self.bodies[self._degree] if inside else self.constants
            lines.append(f"const double {name} = {code};")
        return self._names[key]

    def _emit(self, e: cl.Expr) -> str:
        if e not in self._done:
            self._done[e] = self._translate(e)
        return self._done[e]

    def _translate(self, e: cl.Expr) -> str:
        if isinstance(e, cl.Zero):
            return "0"
        if isinstance(e, cl.RealValue):
            return f"({float(e)!r})"
        if isinstance(e, cl.Indexed):
            terminal, index = e.ufl_operands
            index = tuple(map(int, index))
            if isinstance(terminal, cl.Identity):
                return "1.0" if index[0] == index[1] else "0"
            flat = int(np.ravel_multi_index(index, terminal.ufl_shape))
            if isinstance(terminal, cl.Grad):
                return self._terminal(terminal.ufl_operands[0], *divmod(flat, self._tdim))
            return self._terminal(terminal, flat)
        if e._ufl_is_terminal_:
            return self._terminal(e, 0)
        operands = [self._emit(operand) for operand in e.ufl_operands]
        if isinstance(e, cl.Conditional):
            return self._name("{} ? {} : {}".format(*operands))
        if type(e) in FUNCTIONS:
            return self._name(f"{FUNCTIONS[type(e)]}({', '.join(operands)})")
        a, b = operands
        if isinstance(e, cl.Sum) and "0" in operands:
            return b if a == "0" else a
        if (isinstance(e, cl.Product) and b == "0") or (
            isinstance(e, cl.Product | cl.Division) and a == "0"
        ):
            return "0"
        return self._name(f"{a} {OPERATORS[type(e)]} {b}")

    def _terminal(self, e: cl.Expr, component: int, axis: int | None = None) -> str:
        if isinstance(e, cl.Argument):
            return "1.0" if (component, axis) == self._test else "0"
        if isinstance(e, cl.Constant):
            return self._name(f"{self._source._input(id(e), e.value)}[{component}]", inside=False)
        V, array = e.function_space, self._source._input(id(e), e.x.array)
        part = parts(V.ufl_element())[component]
        dofs = [f"{array}[{self._source._dof(V, part, column)}]" for column in part.columns]
        slots = [self.dofs.setdefault(dof, len(self.dofs)) for dof in dofs]

        def combined(r: int | None) -> str:
            terms = [f"{phi} * w[{slots[j]}][l]" for j, phi in self._basis(part, r).items()]
            return self._name(" + ".join(terms) or "0.0")

        if axis is None:
            return combined(None)
        return self._name(
            " + ".join(f"{combined(r)} * {self._inverse(r, axis)}" for r in range(self._tdim))
        )
