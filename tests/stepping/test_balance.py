"""Balance laws `dI/dt = S`, against dense algebra and exact solutions."""

import numpy as np
import pytest
import reference as ref
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from reference import COMM, assert_close, gather
from ufl import ds, dx

from rons_fem import RONS, Invariant, RONSError, integrate

pytestmark = [pytest.mark.ranks(2), pytest.mark.filterwarnings("error::rons_fem.RONSWarning")]


class Rod:
    """`u_t + c u_x = nu u_xx + s` on [0, 1], with the laws of its mass and energy."""

    def __init__(self, initial, c=0.0, nu=0.0, s=0.0, smear=0.0, cells=16):
        msh = mesh.create_unit_interval(COMM, cells)
        self.V = V = fem.functionspace(msh, ("P", 2))
        self.u, self.v = u, v = fem.Function(V), ufl.TestFunction(V)
        u.interpolate(lambda x: initial(x[0]))
        c, nu, s, smear, self.t = (fem.Constant(msh, a) for a in (c, nu, s, smear, 0.0))
        self.nu, n, source = nu, ufl.FacetNormal(msh)[0], s * ufl.cos(self.t)
        # `smear` is a numerical diffusion, of which the laws know nothing.
        self.L = ((source - c * u.dx(0)) * v - (nu + smear) * u.dx(0) * v.dx(0)) * dx
        self.mass = Invariant(u * dx, rate=source * dx - c * n * u * ds)
        loss = 2 * (source * u - nu * u.dx(0) ** 2) * dx - c * n * u**2 * ds
        self.energy = Invariant(u**2 * dx, rate=loss)

    def error(self, exact):
        return abs(gather(self.u) - exact(self.x())).max()

    def x(self):
        return gather(self.V.tabulate_dof_coordinates()[: ref.owned(self.u).size, 0])


@pytest.mark.parametrize("options", [ref.CG, ref.DIRECT], ids=["cg", "lu"])
def test_rates_equal_the_dense_answer_with_the_constants_of_the_moment(options):
    p = Rod(lambda x: 1 + np.sin(5 * x), c=0.7, nu=0.1, s=0.3)
    M, f, udot = ref.mass(p.V), fem.Function(p.V), fem.Function(p.V)
    ref.owned(f)[:] = ref.assembled(p.L)
    G = ref.gradients([p.mass.form, p.energy.form], p.u)
    with RONS(p.u, [Invariant(p.mass.form, rate=-2), p.energy], ref.solver(M, options)) as rons:
        for p.nu.value in (0.1, 0.2):
            S = np.array([-2, ref.value(p.energy.rate)])
            expected, lam = ref.kkt(ref.dense(M), G, gather(f), S)
            rons.solve(f, udot)
            assert_close(gather(udot), expected)
            assert_close(list(rons.multipliers.values()), lam)


def test_only_the_viscous_loss_is_left():
    errors = []
    for corrected in (False, True):
        p = Rod(lambda x: 1 + np.cos(np.pi * x), nu=0.004, smear=0.0004)
        with RONS(p.u, [p.mass, p.energy] if corrected else []) as rons:
            integrate(rons, p.L, 2.0, 0.025, progress=False)
        errors.append(p.error(lambda x: 1 + np.exp(-0.008 * np.pi**2) * np.cos(np.pi * x)))
    assert errors[0] > 5e-3
    assert errors[1] < 1e-5


def test_a_source_that_changes_in_time_fills_an_empty_rod():
    p = Rod(lambda x: 0 * x, s=2.0)
    with RONS(p.u, {"mass": p.mass}) as rons:
        history = integrate(rons, p.L, 1.0, 0.05, t=p.t, progress=False)
    assert_close(history.values["mass"], 2 * np.sin(history.t), 1e-8)
    assert history.drift["mass"].max() < 1e-14


def test_a_pulse_leaves_through_an_open_boundary():
    from scipy.special import erf

    p = Rod(lambda x: np.exp(-((8 * (x - 0.6)) ** 2)), c=1.0, cells=32)
    bcs = [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(p.V, lambda x: x[0] == 0), p.V)]
    with RONS(p.u, {"mass": p.mass, "energy": p.energy}, bcs=bcs) as rons:
        history = integrate(rons, p.L, 0.5, 0.005, progress=False)
    inside = 8 * (0.4 - history.t)
    assert_close(history.values["mass"], np.pi**0.5 / 16 * (1 + erf(inside)), 1e-3)
    assert_close(
        history.values["energy"], (np.pi / 2) ** 0.5 / 16 * (1 + erf(2**0.5 * inside)), 1e-3
    )
    assert max(drift.max() for drift in history.drift.values()) < 1e-14


def test_in_their_own_loop_users_write_to_the_targets():
    errors = {False: [], True: []}
    for project, steps in ((False, 10), (False, 20), (True, 10), (True, 20)):
        p, dt = Rod(lambda x: np.cos(np.pi * x), nu=0.1), 0.5 / steps
        old, w, step = p.u.copy(), ufl.TrialFunction(p.V), fem.Constant(p.V.mesh, dt)
        problem = LinearProblem(
            (w * p.v + step * p.nu * w.dx(0) * p.v.dx(0)) * dx,
            old * p.v * dx,
            u=p.u,
            petsc_options=ref.DIRECT,
            petsc_options_prefix="balance_",
        )
        with RONS(p.u, {"energy": p.energy}) as rons:
            for _ in range(steps):
                old.x.array[:] = p.u.x.array
                before = ref.value(p.energy.rate)
                problem.solve()
                rons.targets["energy"] += dt * (before + ref.value(p.energy.rate)) / 2
                if project:
                    rons.project()
        errors[project].append(p.error(lambda x: np.exp(-0.05 * np.pi**2) * np.cos(np.pi * x)))
    assert np.log2(np.divide(*errors[False])) == pytest.approx(1, abs=0.1)
    assert errors[True][1] < errors[False][1] / 20


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        (lambda p: p.u**2, "no measure"),
        (lambda p: p.L, "test or trial"),
        (lambda p: np.nan, "finite"),
        (lambda p: "1.0", "Pass a UFL form"),
    ],
)
def test_bad_rates(rate, message):
    p = Rod(np.cos)
    with pytest.raises(RONSError, match=message):
        RONS(p.u, [Invariant(p.mass.form, rate=rate(p))])


@pytest.mark.parametrize("number", [2, np.float32(2), np.int64(2)])
def test_a_rate_may_be_any_real_number(number):
    p = Rod(np.cos)
    udot = fem.Function(p.V)
    with RONS(p.u, [Invariant(p.mass.form, rate=number)]) as rons:
        rons.correct(udot)
    assert_close(gather(udot), 2.0)


@pytest.mark.ranks(2)
@pytest.mark.parametrize(("how", "tolerance"), [("assign", 1e-15), ("update", 2e-3)])
def test_a_restart_does_not_take_its_rate_from_the_state_before_loading(how, tolerance):
    V = fem.functionspace(ref.square(), ("P", 1))
    u, later = ref.random_function(V, 1, 1, 2), fem.Function(V)
    whole, restarted = (RONS(f, [Invariant(f * dx, rate=-f * dx)]) for f in (u, later))
    later.x.array[:] = u.x.array
    if how == "assign":
        restarted.targets = dict(whole.targets)
    else:
        restarted.targets.update(whole.targets)
    for f, rons in ((u, whole), (later, restarted)):
        f.x.array[:] *= np.exp(-0.05)
        rons.project(0.05)
    assert_close(gather(later), gather(u), tolerance)
    later.x.array[:] *= 1e6
    assert restarted.drift()["I1"] > 1e5
