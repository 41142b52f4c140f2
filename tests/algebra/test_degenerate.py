"""Dependent, vanishing and badly scaled gradients give the answer of the independent set."""

import numpy as np
import pytest
import reference as ref
import ufl
from dolfinx import fem, mesh
from reference import assert_close, check_rates, gather
from ufl import dx, grad, inner
from waves import box, walls

from rons_fem import RONS, make_periodic

pytestmark = [pytest.mark.ranks(2, 3), pytest.mark.filterwarnings("ignore:RONS.*does not look")]


@pytest.fixture(params=["cg", "direct", "gmres", "lumped"])
def case(request):
    V = fem.functionspace(ref.square(), ("P", 1))
    rule = (
        {"quadrature_rule": "vertex", "quadrature_degree": 1} if request.param == "lumped" else {}
    )
    M = ref.matrix(ufl.TrialFunction(V) * ufl.TestFunction(V) * dx(metadata=rule))
    options = {"cg": ref.CG, "gmres": ref.GMRES}.get(request.param, ref.DIRECT)
    return V, ref.random_function(V, 1), ref.dense(M), ref.solver(M, options)


def projected(u, forms, ksp):
    """Where a small disturbance of `u` is projected to. `u` is put back."""
    start = gather(u)
    with RONS(u, forms, ksp) as rons:
        u.x.array[:] += 1e-3 * ref.random_function(u.function_space, 2).x.array
        rons.project()
        assert max(rons.drift().values()) < 1e-13
    result = gather(u)
    ref.assign(u, start)
    return result


def test_duplicates_combinations_and_extreme_scales(case):
    V, u, M, ksp = case
    tiny, huge, nothing = (fem.Constant(V.mesh, c) for c in (1e-30, 1e30, 0.0))
    plain = [u * dx, u**2 * dx, u**3 * dx]
    messy = [
        nothing * u**4 * dx,
        tiny * u * dx,
        huge * u**2 * dx,
        u**2 * dx,
        (3 * u - u**2) * dx,
        tiny * u**3 * dx,
    ]
    with RONS(u, messy, ksp) as rons:
        check_rates(rons, V, M, ref.gradients(plain, u))
        assert rons.report().rank == 3
    assert_close(projected(u, messy, ksp), projected(u, plain, ksp))


@pytest.mark.parametrize("level", [0.0, 0.7])
def test_zero_and_constant_states(case, level):
    """The Casimirs are then parallel or flat, and the gradient of the last is rounding noise."""
    V, u, M, ksp = case
    forms = [u * dx, u**2 * dx, u**3 * dx, inner(grad(u), grad(u)) * dx]
    with RONS(u, forms, ksp) as rons:
        check_rates(rons, V, M, ref.gradients(forms, u))
        u.x.array[:] = level
        check_rates(rons, V, M, ref.gradients(forms[:1], u))
        assert rons.report().rank == 1
        rons.reset()
        u.x.array[:] *= 1 + 1e-15
        rons.project()
        assert max(rons.drift().values()) < 1e-14
        assert_close(gather(u) + 1, level + 1, 1e-14)
        ref.randomise(u, 3)
        check_rates(rons, V, M, ref.gradients(forms, u))


def test_an_invariant_whose_value_is_zero(case):
    _, u, M, ksp = case
    u.x.array[:] -= ref.value(u * dx)
    with RONS(u, [u * dx, u**2 * dx], ksp) as rons:
        rons.targets["I1"] = 0.0
        assert rons.drift()["I1"] < 1e-15
        u.x.array[:] += 1e-4
        assert 1e-4 < rons.drift()["I1"] < 1e-2
        rons.project()
    assert abs(M.sum(0) @ gather(u)) < 1e-16


def test_a_gradient_that_vanishes_identically():
    """The circulation on a torus is zero whatever the field."""
    V = fem.functionspace(make_periodic(ref.square(), [(1, 0), (0, 1)]), ("P", 1, (2,)))
    u = ref.random_function(V, 1)
    forms = [ufl.curl(u) * dx, u[0] * u[0].dx(1) * dx, inner(u, u) * dx]
    with RONS(u, forms) as rons:
        check_rates(rons, V, ref.dense(ref.mass(V)), ref.gradients(forms[2:], u))
        u.x.array[:] *= 1.01
        rons.project()
        assert max(rons.drift().values()) < 1e-14


def test_a_gradient_that_lives_on_the_dirichlet_boundary():
    V = fem.functionspace(ref.square(), ("P", 1, (2,)))
    facets = mesh.locate_entities_boundary(V.mesh, 1, lambda x: x[0] > -1)
    bcs = [fem.dirichletbc(np.zeros(2), fem.locate_dofs_topological(V, 1, facets), V)]
    u, f = ref.random_function(V, 1), ref.random_function(V, 2)
    bcs[0].set(f.x.array)
    rates = [fem.Function(V), fem.Function(V)]
    for udot, extra in zip(rates, ([], [ufl.div(u) * dx]), strict=True):
        with RONS(u, [*extra, inner(u, u) * dx], bcs=bcs) as rons:
            rons.solve(f, udot)
    assert_close(*map(gather, rates))


@pytest.mark.parametrize("gap", [1e-2, 1e-4, 1e-5, 1e-6, 1e-7, 1e-9, 1e-12])
def test_nearly_dependent_gradients(case, gap):
    V, u, M, ksp = case
    forms = [u**2 * dx, (u**2 + fem.Constant(V.mesh, gap) * u**3) * dx]
    f, udot = ref.random_function(V, 5), fem.Function(V)
    both = ref.gradients([u**2 * dx, u**3 * dx], u)
    with RONS(u, forms, ksp) as rons:
        rons.solve(f, udot)
        rank = rons.report().rank
        assert rank == (2 if gap >= 1e-5 else 1) or gap == 1e-6
        expected = ref.kkt(M, both[:, :rank], gather(f))[0]
        assert_close(gather(udot), expected, max(1e-9, 1e-13 / gap) if rank == 2 else 1e-9)

        u.x.array[:] += 1e-3 * ref.random_function(V, 2).x.array
        start = gather(u)
        rons.project()
        assert abs(gather(u) - start).max() < 2e-3
        assert rons.report().newton_iterations <= 5
        values = [ref.summed_exactly(form, V.mesh) for form in forms]
        truth = abs(np.divide(values, list(rons.targets.values())) - 1)
        assert np.allclose(list(rons.drift().values()), truth, rtol=1e-3, atol=1e-15)
        assert max(truth) < (1e-14 if rank == 2 else 1e-3 * gap + 1e-14)


@pytest.mark.parametrize("gap", [1e-5, 3e-6])
def test_noise_between_nearly_dependent_values_does_not_end_a_projection_early(case, gap):
    V, u, _, ksp = case
    forms = [u**2 * dx, (u**2 + fem.Constant(V.mesh, gap) * u**3) * dx]
    start = gather(u)
    with RONS(u, forms, ksp) as rons:
        for seed, size in enumerate(np.geomspace(1e-4, 1e-2, 30)):
            ref.assign(u, start + size * gather(ref.random_function(V, 2 + seed)))
            rons.project()
            assert max(rons.drift().values()) < 1e-14


@pytest.mark.parametrize("amplitude", [1e-1, 1e-2, 1e-4])
def test_casimirs_of_a_nearly_constant_state(case, amplitude):
    V, u, _, ksp = case
    u.x.array[:] = 1 + amplitude * u.x.array
    with RONS(u, [u**k * dx for k in range(1, 5)], ksp) as rons:
        for seed in range(5):
            u.x.array[:] += 1e-3 * amplitude * ref.random_function(V, seed + 2).x.array
            start = gather(u)
            rons.project()
            assert abs(gather(u) - start).max() < 3e-3 * amplitude
        assert max(rons.drift().values()) < (1e-14 if amplitude > 0.05 else 1e-11)


@pytest.mark.ranks(2)
@pytest.mark.filterwarnings("ignore:RONS")
@pytest.mark.parametrize("push", [1e-5, 1e-4, 1e-3])
def test_near_an_eigenstate_the_first_invariant_stays_at_round_off(push):
    V = fem.functionspace(box([40]), ("P", 1))
    u, x = fem.Function(V), V.tabulate_dof_coordinates()[:, 0]
    u.x.array[:] = np.sin(np.pi * x)
    rons = RONS(u, [u**2 * dx, u.dx(0) ** 2 * dx], bcs=walls(V))
    for _ in range(60):
        u.x.array[:] = 0.999 * u.x.array + push * np.sin(2 * np.pi * x)
        rons.project()
        assert rons.drift()["I1"] < 2e-14
