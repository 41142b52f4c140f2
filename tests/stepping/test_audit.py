"""The audit, against exact splits of the drift, and on Euler's and the BBM equation."""

import numpy as np
import pytest
import reference as ref
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from reference import COMM, gather
from stepping.test_stepping import HEUN, Rotation
from ufl import dx, grad, inner

from rons_fem import RK4, RONS, Audit, Invariant, RONSError, RungeKutta, integrate, make_periodic

pytestmark = [pytest.mark.ranks(2), pytest.mark.filterwarnings("error::rons_fem.RONSWarning")]
PLAIN = {"correct": False, "project": False, "progress": False}
EULER = RungeKutta([[0]], [1])


def audited(rons, rhs, t_end, dt, **options):
    audit = Audit(rons, rhs)
    return audit, integrate(rons, rhs, t_end, dt, callback=audit.record, **PLAIN, **options)


def spin(p, damping):
    """`z' = (i - damping) z`, whose energy each Runge-Kutta step multiplies by a known factor."""
    return lambda t: ((1j - damping) * p.u.x.array.view(complex)).view(float)


@pytest.mark.parametrize(
    ("damping", "method", "needs"),
    [(0, HEUN, "project"), (0.1, RK4, "solve"), (0.02, EULER, "both"), (0.025, EULER, "both")],
)
def test_the_split_equals_the_exact_one(damping, method, needs):
    p, z = Rotation(), 0.05 * (1j - damping)
    factor = abs(np.polyval([1 / 24, 1 / 6, 1 / 2, 1, 1][-len(method.b) - 1 :], z)) ** 2
    drift, scale = factor**40 - 1, max(1, factor**40)
    leak = -2 * damping * 0.05 * drift / np.log(factor)
    with RONS(p.u, [p.invariants["energy"]]) as rons:
        audit, _ = audited(rons, spin(p, damping), 2.0, 0.05, method=method)
    assert audit.mesh["I1"] == pytest.approx(leak / scale, rel=1e-9, abs=1e-15)
    assert audit.stepper["I1"] == pytest.approx((drift - leak) / scale, rel=1e-5)
    assert audit.needs == {"I1": needs}
    assert repr(audit).endswith(f"needs {needs}.")


@pytest.mark.parametrize("sliver", [0, 5, 10])
def test_a_sliver_of_a_step_changes_nothing(sliver):
    found = []
    for extra in ([], [1e-15]):
        p, t = Rotation(), 0.0
        z = p.u.x.array.view(complex)
        with RONS(p.u, [p.invariants["energy"]]) as rons:
            audit = Audit(rons, spin(p, 0.1))
            audit.record(t)
            for h in [0.01] * sliver + extra + [0.01] * (10 - sliver):
                z *= 1 + h * (1j - 0.1)
                audit.record(t := t + h)
        found.append([audit.mesh["I1"], audit.stepper["I1"]])
    assert found[1] == pytest.approx(found[0], rel=1e-9)


def test_a_balance_law_and_a_bound_need_nothing_when_they_hold():
    p = Rotation()
    energy = p.invariants["energy"]
    laws = {
        "law": Invariant(energy, rate=-0.2 * inner(p.u, p.u) * dx),
        "bound": Invariant(energy, sense="<="),
        "tight": Invariant(energy, rate=-1.0, sense="<="),
    }
    with RONS(p.u, laws) as rons:
        start = rons.targets["law"]
        audit, _ = audited(rons, spin(p, 0.1), 0.1, 1e-3)
    assert audit.needs == {"law": "neither", "bound": "neither", "tight": "solve"}
    assert audit.mesh["tight"] == pytest.approx(np.expm1(-0.02) + 0.1 / start)


def test_a_leak_that_comes_back_is_still_found():
    p = Rotation()

    def rate(t):
        return 0.01 * np.cos(t) * p.u.x.array

    with RONS(p.u, [p.invariants["energy"]]) as rons:
        audit, history = audited(rons, rate, np.pi, lambda t: 0.05 + 0.02 * t)
    assert history.drift["I1"][-1] < 1e-8
    assert audit.mesh["I1"] == pytest.approx(1 - np.exp(-0.02), rel=1e-3)
    assert audit.needs["I1"] == "solve"


def test_eulers_third_casimir_leaks_through_the_mesh():
    msh = ref.square(8)
    V = fem.functionspace(msh, ("P", 1))
    w, psi, v = fem.Function(V), fem.Function(V), ufl.TestFunction(V)
    w.interpolate(lambda x: 20 * np.exp(-60 * (x[0] - 0.4) ** 2 - 15 * (x[1] - 0.5) ** 2))
    msh.topology.create_connectivity(1, 2)
    wall = fem.locate_dofs_topological(V, 1, mesh.exterior_facet_indices(msh.topology))
    stream = petsc.LinearProblem(
        inner(grad(ufl.TrialFunction(V)), grad(v)) * dx,
        w * v * dx,
        u=psi,
        bcs=[fem.dirichletbc(0.0, wall, V)],
        petsc_options=ref.DIRECT,
        petsc_options_prefix="audit_",
    )
    L = inner(ufl.perp(grad(psi)), grad(w)) * v * dx
    with RONS(w, [w * dx, w**2 * dx, w**3 * dx], update=stream.solve) as rons:
        audit, history = audited(rons, L, 0.5, 0.02)
    assert audit.needs == {"I1": "neither", "I2": "project", "I3": "solve"}
    cubic = history.values["I3"]
    assert abs(audit.mesh["I3"]) == pytest.approx(abs(cubic - cubic[0]).max() / cubic.max(), 1e-3)
    assert abs(audit.mesh["I3"]) > 1e-3
    assert repr(audit).endswith("needs both.")


def test_the_bbm_wave_leaks_through_the_stepper():
    msh = make_periodic(mesh.create_interval(COMM, 200, [0, 100]), [(100,)])
    V = fem.functionspace(msh, ("P", 3))
    u, w, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    u.interpolate(lambda x: np.cosh((x[0] - 40) / 4) ** -2)
    ksp = ref.solver(ref.matrix((w * v + w.dx(0) * v.dx(0)) * dx), ref.DIRECT)
    laws = [u * dx, (u**2 + u.dx(0) ** 2) * dx, (u**2 / 2 + u**3 / 6) * dx]
    with RONS(u, laws, ksp) as rons:
        audit, history = audited(rons, (u + u**2 / 2) * v.dx(0) * dx, 10.0, 0.25)
    assert audit.needs == {"I1": "neither", "I2": "project", "I3": "project"}
    assert -audit.stepper["I2"] == pytest.approx(history.drift["I2"][-1], rel=1e-6)
    assert abs(audit.mesh["I2"]) < 1e-12


def test_recording_changes_neither_the_state_nor_the_targets():
    plain, p = Rotation(0.1), Rotation(0.1)
    with RONS(plain.u) as rons:
        integrate(rons, plain.L, 0.2, 0.05, t=plain.t, **PLAIN)
    with RONS(p.u, p.invariants) as rons:
        targets = dict(rons.targets)
        audit, _ = audited(rons, p.L, 0.1, 0.05, t=p.t)
        integrate(rons, p.L, 0.2, 0.05, t=p.t, callback=audit.record, **PLAIN)
        assert rons.targets == targets
        assert not any(rons.multipliers.values())
    assert np.array_equal(gather(p.u), gather(plain.u))
    assert audit.mesh["energy"] == pytest.approx(np.expm1(-0.04), rel=1e-4)


def test_bad_input():
    p = Rotation()
    with RONS(p.u) as rons, pytest.raises(RONSError, match="nothing to audit"):
        Audit(rons, p.L)
    with RONS(p.u, p.invariants) as rons:
        audit = Audit(rons, p.L)
        audit.record(1.0)
        assert "no step" in repr(audit)
        with pytest.raises(RONSError, match="no step"):
            print(audit.needs)
        for t in (0.5, np.nan if COMM.rank == 0 else 2.0, "noon"):
            with pytest.raises(RONSError, match="The time"):
                audit.record(t)
        for switch in ("correct", "project"):
            with pytest.raises(RONSError, match="correct=False, project=False"):
                record = Audit(rons, p.L).record
                integrate(rons, p.L, 0.2, 0.1, callback=record, **PLAIN | {switch: True})
