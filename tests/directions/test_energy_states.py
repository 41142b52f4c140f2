"""The default norm and the known directions take every kind of state."""

import numpy as np
import pytest
import reference as ref
import ufl
from dolfinx import fem
from reference import assert_close, gather
from ufl import dx, grad, inner

from rons_fem import RONS

pytestmark = [pytest.mark.ranks(2), pytest.mark.filterwarnings("error:RONS")]


def plate(w, theta):
    return inner(grad(w) - theta, grad(w) - theta) + inner(grad(theta), grad(theta))


@pytest.mark.parametrize(
    ("shapes", "density"),
    [
        ([(), (2,)], plate),
        ([(2, 2)], lambda s: inner(s, s)),
        ([(10,)], lambda c: sum(c[i] for i in range(10))),
    ],
    ids=["a scalar and a vector", "a tensor", "ten species"],
)
def test_a_damped_state_comes_back(shapes, density):
    msh = ref.square(3)
    state = [fem.Function(fem.functionspace(msh, ("P", 1, shape))) for shape in shapes]
    for f in state:
        size = f.function_space.value_size
        f.interpolate(lambda x, size=size: np.tile(1 + (len(shapes) > 1) * x[0] ** 2, (size, 1)))
    start, form = gather(state), density(*state) * dx
    rons, target = RONS(state, [form]), ref.value(form)
    for f in state:
        f.x.array[:] *= 0.99
    rons.project()
    assert np.isclose(ref.value(form), target, rtol=1e-14, atol=0)
    assert_close(gather(state), start, 1e-13 if len(shapes) == 1 else 0.02)


def test_a_cached_gradient_of_ten_species():
    c = ref.random_function(fem.functionspace(ref.square(3), ("P", 1, (10,))), 1)
    form = inner(c, c) * ufl.ds
    assert_close(gather(RONS(c, [form]).gradients()["I1"]), ref.gradients([form], c)[:, 0])


@pytest.mark.parametrize("size", [1.0, 1e-13])
def test_an_offset_is_not_taken_for_rounding(size):
    V = fem.functionspace(ref.square(), ("P", 1))
    u, M = ref.random_function(V, 1, 0, size), ref.mass(V)
    forms = [(u - fem.Constant(V.mesh, 0.7 * size)) ** 2 * dx]
    with RONS(u, forms, ref.solver(M, ref.DIRECT)) as rons:
        ref.check_rates(rons, V, ref.dense(M), ref.gradients(forms, u) / size)
