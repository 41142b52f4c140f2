"""The user's own solvers, vectors and units, as programs really have them."""

import numpy as np
import pytest
import reference as ref
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from reference import COMM, assert_close, gather
from ufl import dx

from rons_fem import RONS, integrate

pytestmark = [pytest.mark.ranks(2), pytest.mark.filterwarnings("ignore:RONS")]


@pytest.fixture
def u():
    return ref.random_function(fem.functionspace(ref.square(), ("P", 1)), 1, 1, 2)


def test_the_solver_outlives_its_linear_problem(u):
    V, forms = u.function_space, [u * dx, u**2 * dx]
    v = ufl.TestFunction(V)
    problem = petsc.LinearProblem(
        ufl.TrialFunction(V) * v * dx, u * v * dx, petsc_options_prefix="p_", petsc_options=ref.CG
    )
    problem.solve()
    with RONS(u, forms, problem.solver) as rons:
        del problem
        ref.check_rates(rons, V, ref.dense(ref.mass(V)), ref.gradients(forms, u))


def test_petsc_sees_what_we_write_into_a_function(u):
    udot = ref.random_function(u.function_space, 2)
    with RONS(u, [u**2 * dx]) as rons:
        rons.targets["I1"] *= 1.1
        for written, call in ((udot, lambda: rons.correct(udot)), (u, rons.project)):
            before = written.x.petsc_vec.norm()
            call()
            assert written.x.petsc_vec.norm() != before
            assert written.x.petsc_vec.norm() == pytest.approx(np.linalg.norm(gather(written)))


def test_fields_in_very_different_units():
    """A trace concentration beside a temperature, with a diagonal mass matrix to match."""
    V = fem.functionspace(mesh.create_unit_interval(COMM, 9), ("DG", 0, (2,)))
    u = ref.random_function(V, 1, 1, 2)
    u.x.array.reshape(-1, 2)[:] *= [300, 1e-9]
    M = ref.mass(V)
    d = M.getDiagonal()
    d.array[1::2] *= 1e18
    M.setDiagonal(d)
    with RONS(u, [u[0] * dx, u[1] * dx], ref.solver(M, ref.CG)) as rons:
        u.x.array[1::2] *= 1 + 1e-7
        assert rons.drift()["I2"] == pytest.approx(1e-7, rel=1e-6)
        rons.project()
        assert rons.values()["I2"] == pytest.approx(rons.targets["I2"], rel=1e-14, abs=0)


def test_a_field_that_is_zero_but_for_noise():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 9), ("DG", 0, (2,)))
    lake = fem.Function(V)
    lake.x.array[0::2] = 1
    with RONS(lake, [lake[0] * dx, lake[1] * dx]) as rons:
        lake.x.array[1::2] = 1e-18
        rons.project()
        assert max(rons.drift().values()) < 1e-14


def test_a_lumped_field_with_a_unit_diagonal_is_no_dirichlet_boundary():
    V = fem.functionspace(mesh.create_interval(COMM, 8, [0, 8]), ("P", 1, (2,)))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    lumped = dx(scheme="vertex", degree=1)
    M = ref.matrix(w[0] * v[0] * dx + w[1] * v[1] * lumped)
    assert (gather(M.getDiagonal()) == 1).sum() == 7
    with RONS(u, [], ref.solver(M, ref.CG)) as rons:
        integrate(rons, (v[0] + v[1]) * dx, 1.0, 1.0, progress=False)
    assert_close(gather(u), np.ones(18))
