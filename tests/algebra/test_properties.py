"""Seeded properties of the correction over random spaces, invariants, scales and dependencies."""

import numpy as np
import pytest
import reference as ref
import ufl
from dolfinx import fem, mesh
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import COMM, assert_close, gather
from ufl import ds, dx, grad, inner

from rons_fem import RONS

pytestmark = [pytest.mark.ranks(2), pytest.mark.filterwarnings("ignore:RONS")]

SPACES = [(1, ("P", 2)), (2, ("P", 1)), (2, ("DG", 0, (2,))), (2, ("RT", 1))]
SOLVERS = [None, ref.GMRES, ref.DIRECT]


class Case:
    """Six invariants, each any mixture of four functionals. Constants spare a compilation."""

    def __init__(self, dim, element):
        msh = ref.square(3) if dim == 2 else mesh.create_unit_interval(COMM, 8)
        self.V = fem.functionspace(msh, element)
        self.u = u = fem.Function(self.V)
        s = u[0] if u.ufl_shape else u
        terms = [(s, dx), (inner(u, u), dx), (s**3, dx), (s**2, ds)]
        if element[0] == "P":
            terms[1] = inner(grad(u), grad(u)), dx
        self.basic = [fem.form(ufl.derivative(term * measure, u)) for term, measure in terms]
        self.mixtures = [fem.Constant(msh, np.zeros(4)) for _ in range(6)]
        self.forms = [
            sum(c[k] * term * measure for k, (term, measure) in enumerate(terms))
            for c in self.mixtures
        ]
        M = ref.mass(self.V)
        self.M = ref.dense(M)
        self.rons = [RONS(u, self.forms, options and ref.solver(M, options)) for options in SOLVERS]


@pytest.fixture(scope="module")
def cases():
    """The objects live through all examples, so whatever they keep must follow each change."""
    made = [Case(*space) for space in SPACES]
    yield made
    for rons in (rons for case in made for rons in case.rons):
        rons.close()


@settings(max_examples=200)
@given(
    space=st.sampled_from(range(len(SPACES))),
    solver=st.sampled_from(range(len(SOLVERS))),
    chosen=st.lists(st.integers(0, 3), min_size=1, unique=True),
    copies=st.integers(0, 2),
    seed=st.integers(0, 10**6),
)
def test_the_rate_is_the_closest_tangent_one(cases, space, solver, chosen, copies, seed):
    """Whatever the order and the scales of the invariants, and however they repeat each other."""
    case, rng = cases[space], np.random.default_rng(seed)
    rows = np.zeros((6, 4))
    rows[range(len(chosen)), chosen] = 1
    rows[6 - copies :] = rng.integers(-2, 3, (copies, len(chosen))) @ rows[: len(chosen)]
    for constant, row in zip(case.mixtures, rng.permutation(rows), strict=True):
        constant.value = row * 10.0 ** rng.integers(-30, 31)
    ref.randomise(case.u, seed)
    f, udot = ref.random_function(case.V, seed + 1), fem.Function(case.V)
    G = np.column_stack([gather(ref.assembled(case.basic[k])) for k in chosen])
    rons = case.rons[solver]
    rons.solve(f, udot)
    x = gather(udot)
    assert_close(x, ref.kkt(case.M, G, gather(f))[0])
    assert (abs(x @ G) <= 1e-13 * np.linalg.norm(x) * np.linalg.norm(G, axis=0)).all()
    assert rons.report().rank == len(chosen)
    rons.correct(udot)
    assert_close(gather(udot), x, 1e-11)
