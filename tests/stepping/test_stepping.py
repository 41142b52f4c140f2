"""`integrate`, on a rotation whose speed depends on the state, and so has an exact solution."""

import csv

import numpy as np
import pytest
import reference as ref
import ufl
from dolfinx import fem, mesh
from reference import COMM, assert_close, gather
from ufl import dx, inner

from rons_fem import RK4, RONS, SSPRK3, Invariant, RONSError, RungeKutta, integrate

pytestmark = pytest.mark.ranks(2)
HEUN = RungeKutta([[0, 0], [1, 0]], [1 / 2, 1 / 2])


class Rotation:
    """`z' = i (1 + t) |z|^2 z - damping z` in each cell, with `z = u[0] + i u[1]`."""

    def __init__(self, damping=0.0):
        V = fem.functionspace(mesh.create_unit_interval(COMM, 9), ("DG", 0, (2,)))
        self.u = u = fem.Function(V)
        u.interpolate(lambda x: [0.5 + x[0], 0.2 * x[0] ** 2])
        self.start = gather(u)
        self.t, self.damping = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, damping)
        rate = (1 + self.t) * inner(u, u) * ufl.perp(u) - self.damping * u
        self.L = inner(rate, ufl.TestFunction(V)) * dx
        self.invariants = {"energy": inner(u, u) * dx, "quartic": inner(u, u) ** 2 * dx}

    def rate(self, t):
        z = self.u.x.array.view(complex)
        return (1j * (1 + t) * abs(z) ** 2 * z).view(float)

    def error(self, t):
        z, a = self.start.view(complex), 2 * float(self.damping.value)
        angle = (1 + 1 / a) / a - (1 + t + 1 / a) / a * np.exp(-a * t) if a else t + t**2 / 2
        exact = z * np.exp(1j * abs(z) ** 2 * angle - a * t / 2)
        return abs(gather(self.u).view(complex) - exact).max()


def order(errors):
    return -np.polyfit(np.arange(len(errors)), np.log2(errors), 1)[0]


@pytest.mark.parametrize(("method", "expected"), [(HEUN, 2), (SSPRK3, 3), (RK4, 4)])
@pytest.mark.parametrize("in_ufl", [True, False], ids=["form", "function"])
def test_order_with_correction_and_projection(method, expected, in_ufl):
    errors = []
    for steps in (40, 80, 160):
        p = Rotation()
        with RONS(p.u, p.invariants) as rons:
            rhs = p.L if in_ufl else p.rate
            history = integrate(rons, rhs, 1.0, 1 / steps, method=method, t=p.t, progress=False)
        assert history.steps == steps
        assert max(drift.max() for drift in history.drift.values()) < 1e-14
        errors.append(p.error(1.0))
    assert order(errors) == pytest.approx(expected, abs=0.2)


@pytest.mark.parametrize(("method", "expected"), [(SSPRK3, 3), (RK4, 4)])
def test_a_balance_law_advances_its_target_at_the_methods_order(method, expected):
    errors, misses = [], []
    for steps in (80, 160, 320):
        p = Rotation(damping=0.5)
        energy = p.invariants["energy"]
        with RONS(p.u, [Invariant(energy, rate=-2 * p.damping * inner(p.u, p.u) * dx)]) as rons:
            exact = rons.targets["I1"] * np.exp(-1.0)
            integrate(rons, p.L, 1.0, 1 / steps, method=method, t=p.t, progress=False)
            assert ref.value(energy) == pytest.approx(rons.targets["I1"], rel=1e-14)
        errors.append(p.error(1.0))
        misses.append(abs(ref.value(energy) - exact))
    assert order(errors) == pytest.approx(expected, abs=0.2)
    assert order(misses) > expected - 0.2


def test_each_switch_stops_its_own_leak():
    drifts = {}
    for correct in (False, True):
        for project in (False, True):
            p = Rotation(damping=0.01)
            with RONS(p.u, p.invariants) as rons:
                history = integrate(rons, p.L, 1, 0.02, correct=correct, project=project)
            drifts[correct, project] = history.drift["energy"][-1]
            assert history.multipliers["energy"].any() == correct
    assert drifts[False, False] == pytest.approx(1 - np.exp(-0.02), rel=1e-3)
    assert 1e-10 < drifts[True, False] < 1e-6
    assert max(drifts[False, True], drifts[True, True]) < 1e-14


@pytest.mark.ranks(3)
def test_steps_land_on_the_output_times_and_take_the_least_over_ranks():
    p, asked, seen = Rotation(), [], []

    def dt(t):
        asked.append(t)
        return 0.04 + COMM.rank

    with RONS(p.u, p.invariants) as rons:
        history = integrate(
            rons, p.L, 0.3, dt, t=p.t, outputs=[0.1, 0.0, 0.1 + 0.2], callback=seen.append
        )
    assert seen == history.t.tolist() == [0, 0.1, 0.3]
    assert_close(asked, [0, 0.04, 0.08, 0.1, 0.14, 0.18, 0.22, 0.26], 1e-15)
    assert p.t.value == 0.3
    assert p.error(0.3) < 1e-4


def test_only_the_first_rank_shows_progress(capsys):
    p = Rotation()
    with RONS(p.u) as rons:
        integrate(rons, p.L, 0.1, 0.05)
        assert ("100%" in capsys.readouterr().err) == (COMM.rank == 0)
        integrate(rons, p.L, 0.1, 0.05, progress=False)
        assert not capsys.readouterr().err


def test_the_history_as_csv_and_as_a_plot(shared_path):
    from matplotlib.figure import Figure

    p, name = Rotation(), '=E, "total" $\\x$\n'
    with RONS(p.u, {name: p.invariants["energy"]}) as rons:
        history = integrate(rons, p.L, 0.2, 0.05, project=False)
    history.to_csv(shared_path / "run.csv")
    with open(shared_path / "run.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    assert [float(row["t"]) for row in rows] == history.t.tolist()
    assert [float(row[f"value:{name}"]) for row in rows] == history.values[name].tolist()
    assert {row["format"] for row in rows} == {"1"}
    with pytest.raises(RONSError):
        history.to_csv(shared_path / "run.csv" / "under a file.csv")
    figure = Figure()
    (line,) = history.plot(figure.subplots()).lines
    figure.savefig(shared_path / f"{COMM.rank}.png")
    assert np.array_equal(line.get_ydata()[1:], history.drift[name][1:])


@pytest.mark.parametrize("correct", [True, False])
@pytest.mark.parametrize("fault", ["NaN", "exception"])
@pytest.mark.ranks(3)
def test_a_step_that_fails_on_one_rank_is_undone_on_all(fault, correct):
    p = Rotation()

    def rate(t):
        if t > 0.11 and COMM.rank == COMM.size - 1:
            return np.nan * p.rate(t) if fault == "NaN" else {}["no such flux"]
        return p.rate(t)

    with RONS(p.u, p.invariants) as rons:
        with pytest.raises((RONSError, KeyError), match=r"NaN|no such flux"):
            integrate(rons, rate, 1.0, 0.02, t=p.t, correct=correct)
    assert p.t.value == pytest.approx(0.1)
    assert p.error(0.1) < 1e-6


def test_dirichlet_dofs_hold_still_under_a_form():
    V = fem.functionspace(mesh.create_unit_interval(COMM, 12), ("P", 1))
    u, level = fem.Function(V), fem.Constant(V.mesh, 1.0)
    u.interpolate(lambda x: 1 + np.sin(np.pi * x[0]))
    bcs = [fem.dirichletbc(level, fem.locate_dofs_geometrical(V, lambda x: x[0] % 1 == 0), V)]
    L, start = -u.dx(0) * ufl.TestFunction(V).dx(0) * dx, gather(u)
    cosine = np.cos(np.pi / 12)
    decay = np.exp(-0.01 * 6 * 12**2 * (1 - cosine) / (2 + cosine))  # of the discrete mode
    with RONS(u, bcs=bcs) as rons:
        integrate(rons, L, 0.01, 5e-4)
        assert_close(gather(u), 1 + decay * (start - 1))
        with pytest.raises(RONSError, match="Dirichlet data have changed"):
            integrate(rons, L, 0.01, 5e-4, callback=lambda t: setattr(level, "value", 1 + t))
    with RONS(u, [], ref.solver(ref.mass(V), ref.CG), bcs=bcs) as rons:
        with pytest.raises(RONSError, match="Assemble it with bcs"):
            integrate(rons, L, 0.01, 5e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"dt": 0.0}, "time step"),
        ({"dt": lambda t: np.nan if COMM.rank == 0 else 0.1}, "time step"),
        ({"dt": "0.1s"}, "number"),
        ({"dt": 0.1 + 1j}, "not real"),
        ({"dt": lambda t: None if COMM.rank == 0 else 0.1}, "one real number"),
        ({"dt": lambda t: np.ones(3)}, "one real number"),
        ({"dt": lambda: 0.1}, r"called as dt\(t\)"),
        ({"rhs": lambda t, u: u}, r"called as rhs\(t\)"),
        ({"callback": lambda: None}, r"called as callback\(t\)"),
        ({"t_end": -1.0}, "t_end"),
        ({"outputs": [2.0]}, "outside"),
        ({"outputs": 0.5}, "number"),
        ({"method": "rk4"}, "Pass RK4"),
        ({"rhs": lambda t: None}, "NoneType"),
        ({"rhs": lambda t: np.zeros(1)}, "entries"),
    ],
)
def test_bad_arguments(change, message):
    p = Rotation()
    with RONS(p.u) as rons, pytest.raises(RONSError, match=message):
        integrate(rons, **{"rhs": p.L, "t_end": 1.0, "dt": 0.1} | change)
    assert np.array_equal(gather(p.u), p.start)


@pytest.mark.parametrize(("A", "b"), [([[1]], [1]), ([[0]], [2]), ([[0], [1, 0]], [0.5, 0.5])])
def test_bad_tableaux(A, b):
    with pytest.raises(RONSError, match="strictly lower triangular"):
        RungeKutta(A, b)


def test_an_uncorrected_run_records_no_multipliers_of_an_earlier_one():
    p = Rotation(damping=0.01)
    with RONS(p.u, [p.invariants["energy"]]) as rons:
        assert integrate(rons, p.L, 0.1, 0.1, progress=False).multipliers["I1"].any()
        history = integrate(rons, p.L, 0.1, 0.1, correct=False, progress=False)
    assert not history.multipliers["I1"].any()


def test_the_legend_shows_any_name_as_text():
    from matplotlib.figure import Figure

    p, names = Rotation(), ["_energy", r"$\x$"]
    with RONS(p.u, dict.fromkeys(names, p.invariants["energy"])) as rons:
        history = integrate(rons, p.L, 0.05, 0.05, project=False)
    ax = history.plot(Figure().subplots())
    ax.figure.draw_without_rendering()  # \x is no mathematics
    shown = [text.get_text().lstrip("\N{ZERO WIDTH SPACE}") for text in ax.legend().get_texts()]
    assert shown == ["_energy", r"\$\x\$"]
