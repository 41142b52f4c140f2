"""A projection that hides something says so, and one that does not is silent."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from reference import assembled, value
from ufl import dx
from waves import arguments, box, constants, linear, walls

from rons_fem import RONS, Invariant, RONSWarning, RungeKutta, integrate, make_periodic

pytestmark = [pytest.mark.ranks(2), pytest.mark.filterwarnings("error:RONS")]


def ring(cells, shape=()):
    V = fem.functionspace(make_periodic(box([cells]), [(1,)]), ("P", 1, shape))
    return fem.Function(V), *arguments(V)


def backward_euler(u, w, v, kept, steps=20):
    step, rons = (
        linear(ufl.inner(w + 0.01 * w.dx(0), v) * dx, ufl.inner(u, v) * dx, u),
        RONS(u, kept),
    )
    for _ in range(steps):
        step.solve(), rons.project()


@pytest.mark.parametrize("size", [1e-9, 1e9])
def test_an_integral_that_the_steps_keep_should_be_listed(size):
    u, w, v = ring(64)
    u.interpolate(lambda x: size * np.sin(2 * np.pi * x[0]))
    backward_euler(u, w, v, [u**2 * dx])  # the move keeps a mean of zero
    u.x.array[:] += 2 * size
    backward_euler(u, w, v, [u * dx, u**2 * dx])
    with pytest.warns(RONSWarning, match="'u' has an integral.*List that") as said:
        backward_euler(u, w, v, [u**2 * dx])
    assert len(said) == 1


BDF = {1: [1], 2: [4 / 3, -1 / 3], 3: [18 / 11, -9 / 11, 2 / 11]}


def multistep(order, kept, size, source=0.0):
    """Advection by BDF, started at the lower orders, with a source from the second step on."""
    u, w, v = ring(64)
    u.interpolate(lambda x: size * (2 + np.sin(2 * np.pi * x[0])))
    dt, f = constants(u.function_space.mesh, 0.0, 0.0)
    past, older = u.copy(), []
    step, rons = linear((w + dt * w.dx(0)) * v * dx, (past + dt * f) * v * dx, u), RONS(u, kept(u))
    for _ in range(12):
        older = [u.x.array.copy(), *older][:order]
        weights = np.array(BDF[len(older)])
        past.x.array[:], dt.value = weights @ older, 0.02 * (weights @ range(1, len(older) + 1))
        step.solve(), rons.project()
        f.value = size * source


@pytest.mark.parametrize("size", [1e-9, 1e9])
@pytest.mark.parametrize("order", [2, 3])
def test_a_multistep_scheme_keeps_its_integral_too(order, size):
    multistep(order, lambda u: [u * dx, u**2 * dx], size)
    multistep(order, lambda u: [u**2 * dx], size, source=0.5)
    with pytest.warns(RONSWarning, match="'u' has an integral.*List that") as said:
        multistep(order, lambda u: [u**2 * dx], size)
    assert len(said) == 1


def test_the_field_is_named():
    u, w, v = ring(32, (2,))
    u.interpolate(lambda x: [1 + np.sin(2 * np.pi * x[0]), 2 + np.cos(2 * np.pi * x[0])])
    with pytest.warns(RONSWarning, match=r"'u.sub\(1\)' has an integral") as said:
        backward_euler(u, w, v, [u[0] * dx, ufl.inner(u, u) * dx])
    assert len(said) == 1


def test_a_target_that_is_moved_on_purpose_is_listed_already():
    u, _, _ = ring(16)
    u.x.array[:] = 1
    rons = RONS(u, [Invariant(u * dx, rate=1.0)])
    for _ in range(6):
        rons.project(0.01)
    assert np.isclose(value(u * dx), 1.06)


def advect(cells, dt, end, **options):
    u, _, v = ring(cells)
    u.interpolate(
        lambda x: np.exp(np.sin(2 * np.pi * x[0])) + 1e-6 * np.sin(2 * np.pi * (cells // 3) * x[0])
    )
    rons = RONS(u, [u * dx, u**2 * dx])
    integrate(
        rons, -u.dx(0) * v * dx, end, dt, correct=False, progress=False, outputs=[], **options
    )


@pytest.mark.parametrize(("cells", "dt", "end"), [(51, 1 / 31, 15), (102, 1 / 61, 3)])
def test_an_unstable_step_is_not_hidden(cells, dt, end):
    """RK4's limit is a Courant number of 1.633."""
    with pytest.warns(RONSWarning, match="'I2' has grown.*unstable"):
        advect(cells, dt, end)
    advect(cells, 1.6 / cells, end / 2)


def test_a_step_that_gains_steadily_is_not_called_unstable():
    advect(24, 1 / 400, 1.5, method=RungeKutta([[0]], [1]))


def test_no_alarm_at_a_steady_state():
    V = fem.functionspace(box([20]), ("P", 2))
    u, (w, v), bcs, dt = fem.Function(V), arguments(V), walls(V), 0.005
    u.interpolate(lambda x: 3 * x[0] * (1 - x[0]))
    loose = {"ksp_type": "bcgs", "pc_type": "jacobi"}
    step = linear((w * v + dt * w.dx(0) * v.dx(0)) * dx, (u + 8 * dt) * v * dx, u, bcs, loose)
    rons = RONS(u, [Invariant(u**2 / 2 * dx, rate=(8 * u - u.dx(0) ** 2) * dx)], bcs=bcs)
    for _ in range(600):
        step.solve(), rons.project(dt)
    assert np.isclose(value(u * dx), 2 / 3, rtol=1e-3)


def test_a_true_rate_near_the_state_is_not_the_next_state():
    u, _, v = ring(16)
    u.interpolate(lambda x: 2 + np.sin(2 * np.pi * x[0]))
    f, rate = assembled(u * v * dx), u.copy()
    RONS(u, [Invariant(u**2 * dx, rate=2.1 * u**2 * dx)]).solve(f, rate)
    assert np.allclose(rate.x.array, 1.05 * u.x.array)
    with pytest.warns(RONSWarning, match="next state"):
        RONS(u, [u**2 * dx]).solve(f, rate)


def test_drift_grows_with_a_blow_up():
    u, _, _ = ring(16)
    u.interpolate(lambda x: 2 + np.sin(2 * np.pi * x[0]))
    rons = RONS(u, [u * dx, u**2 * dx])
    u.x.array[:] *= 1000
    assert np.allclose(list(rons.drift().values()), [999, 999_999])


@pytest.mark.parametrize("start", [0, 1])
def test_project_advances_a_balance_to_second_order(start):
    """The inflow is `start + sin(t)`, so the mass gains `1 - cos(t)` before the front leaves."""
    V = fem.functionspace(box([50]), ("P", 1))
    u, (w, v), (gate, dt), errors = fem.Function(V), arguments(V), constants(V.mesh, 0, 0), []
    bcs = [fem.dirichletbc(gate, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    step = linear((w + dt * w.dx(0)) * v * dx, u * v * dx, u, bcs)
    for count in (10, 20, 200):
        u.x.array[:], dt.value = start, 0.2 / count
        flux = (u - start) * (1 - ufl.SpatialCoordinate(V.mesh)[0]) * ufl.ds
        rons = RONS(u, {"mass": Invariant(u * dx, rate=flux)}, bcs=bcs)
        for n in range(count):
            gate.value = start + np.sin((n + 1) * 0.2 / count)
            step.solve(), rons.project(dt)
        errors.append(abs(value(u * dx) - (start + 1 - np.cos(0.2))))
    assert errors[1] < errors[0] / 3.5
    assert errors[2] < 1e-5
