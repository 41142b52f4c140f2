"""Each mistake gets a `RONSError` on every rank that names its cause, and nothing is lost."""

from functools import partial

import numpy as np
import pytest
import reference as ref
import ufl
from dolfinx import fem
from petsc4py import PETSc
from reference import COMM, gather
from ufl import dx

from rons_fem import RK4, RONS, SSPRK3, Audit, Invariant, RONSError, integrate

pytestmark = [pytest.mark.ranks(2, 3), pytest.mark.filterwarnings("ignore:RONS")]


@pytest.fixture
def u():
    return ref.random_function(fem.functionspace(ref.square(), ("P", 1)), 1, 1, 2)


def v(u):
    return ufl.TestFunction(u.function_space)


@pytest.mark.parametrize(
    ("invariant", "message"),
    [
        (lambda u: u**2, "no measure.*ufl.dx"),
        (lambda u: u * v(u) * dx, "test or trial function.*integral itself"),
        (lambda u: u.copy() ** 2 * dx, "does not contain u.*old step"),
        (lambda u: u * dx(domain=ref.square(2)), "another mesh"),
        (lambda u: fem.Function(fem.functionspace(ref.square(2), ("P", 1))) * dx, "another mesh"),
        (lambda u: fem.form(u * dx), "before it is compiled"),
        (lambda u: ufl.Form([]), "identically zero"),
        (lambda u: u * dx(3), "no tags.*subdomain_data"),
        (lambda u: Invariant(u * dx, sense=">="), "negate"),
        (lambda u: Invariant(u * dx, gradient=u * dx), "must be a linear form"),
        (lambda u: Invariant(u * dx, rate=u), "no measure"),
        (lambda u: Invariant(u * dx, rate=np.nan), "finite"),
        (lambda u: fem.Constant(u.function_space.mesh, np.float32(2)) * u * dx, "type float64"),
        (lambda u: ufl.ln(-u) * dx, "NaN or infinite"),
    ],
)
def test_a_bad_invariant_is_named(u, invariant, message):
    before = gather(u)
    with pytest.raises(RONSError, match=f"'mine'.*{message}"):
        RONS(u, {"mass": u * dx, "mine": invariant(u)})
    assert np.array_equal(gather(u), before)


def test_a_view_in_place_of_split():
    w = fem.Function(fem.functionspace(ref.square(), ("P", 1, (2,))))
    for form in (w.sub(0) ** 2 * dx, w.sub(0) * w[1] * dx):
        with pytest.raises(RONSError, match=r"'mine'.*ufl\.split"):
            RONS(w, {"mine": form})
    with pytest.raises(RONSError, match="Pass the whole Function"):
        RONS(w.sub(0), [])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda u: RONS(u.x.array, []), "must be a dolfinx.fem.Function"),
        (lambda u: RONS([u, u], []), "twice"),
        (lambda u: RONS(u, u * dx), "Pass a dict"),
        (lambda u: RONS(u, [u * dx] * 65), "65 invariants, and the limit is 64"),
        (lambda u: RONS(u, [u * dx], ref.mass(u.function_space)), "must be a live PETSc.KSP"),
        (lambda u: RONS(u, [u * dx], update=3), "update must be a function"),
        (lambda u: RONS(u, [u * dx], update=u), "Pass it uncalled"),
        (lambda u: RONS(u, [u * dx], update=lambda t: t), r"called as update\(\)"),
        (lambda u: RONS(u, [u * dx], bcs=[3]), "dirichletbc"),
        (lambda u: RONS(u, [u * dx], petsc_options={"ksp_type": "nonsense"}), "Check them"),
        (lambda u: RONS(u, [u * dx], PETSc.KSP().create(COMM)).correct(u.copy()), "setOperators"),
        (lambda u: RONS([u, fem.Function(u.function_space, dtype=complex)], []), "all float64"),
    ],
)
def test_bad_arguments(u, make, message):
    with pytest.raises(RONSError, match=message):
        make(u)


def test_vectors_and_matrices_of_the_wrong_size(u):
    W = fem.functionspace(u.function_space.mesh, ("P", 2))
    right, wrong = u.copy(), fem.Function(W)
    with RONS(u, [u * dx]) as rons:
        for f, udot, message in [
            (wrong.x.petsc_vec, right, "f has .* entries"),
            (right, wrong.x.petsc_vec, "udot has .* entries"),
            (right, wrong, "udot lies in another space"),
            *((right, twin, "udot is the state itself") for twin in (u, u.x, u.x.petsc_vec)),
            (right, right.x.array[: 1 if COMM.rank == 0 else None], "udot has 1 entries"),
            (None, right, "f is a NoneType"),
        ]:
            with pytest.raises(RONSError, match=message):
                rons.solve(f, udot)
    assert np.array_equal(gather(right), gather(u))
    with pytest.raises(RONSError, match="operator of ksp has the size"):
        RONS(u, [u * dx], ref.solver(ref.mass(W), ref.CG))


@pytest.mark.parametrize("degree", [2, 1])
def test_a_lumped_mass_that_is_not_definite(u, degree):
    """Row sums are zero at the vertices of P2. For P1, one entry on one rank is made negative."""
    V = fem.functionspace(u.function_space.mesh, ("P", degree))
    u, M = fem.Function(V), ref.mass(V)
    sums = M.getRowSum()
    if degree == 1 and COMM.rank == COMM.size - 1:
        sums.array[0] *= -1
    M.zeroEntries()
    M.setDiagonal(sums)
    with pytest.raises(RONSError, match=r"diagonal.*Row-sum lumping"):
        RONS(u, [u * dx], ref.solver(M, ref.DIRECT))


@pytest.mark.parametrize("options", [ref.CG, ref.GMRES, ref.DIRECT], ids=lambda o: o["ksp_type"])
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.filterwarnings("ignore:invalid value")
def test_nan_on_one_rank_stops_all_and_does_not_last(u, options, bad):
    V = u.function_space
    M, forms = ref.mass(V), [u * dx, u**2 * dx]
    f, udot = ref.random_function(V, 2), ref.random_function(V, 3)
    with RONS(u, dict(zip(["mass", "energy"], forms, strict=True)), ref.solver(M, options)) as rons:
        for victim, calls, message in [
            (u, [rons.project, rons.drift, lambda: rons.solve(f, udot)], "'(mass|energy)' is NaN"),
            (f, [lambda: rons.solve(f, udot), lambda: rons.correct(f)], "holds NaN"),
        ]:
            good = victim.x.array.copy()
            if COMM.rank == COMM.size - 1:
                victim.x.array[0] = bad
            before = gather([u, f, udot])
            for call in calls:
                with pytest.raises(RONSError, match=message):
                    call()
                assert np.array_equal(gather([u, f, udot]), before, equal_nan=True)
            victim.x.array[:] = good
        ref.check_rates(rons, V, ref.dense(M), ref.gradients(forms, u))


def test_bad_targets(u):
    with RONS(u, {"mass": u * dx}) as rons:
        mass = rons.targets["mass"]
        cases = [({"Mass": mass}, "one target for each name"), ({"mass": "1"}, "finite real")]
        cases += [({"mass": np.nan if COMM.rank == 0 else mass}, "finite real")]
        cases += [({"mass": mass + 1e-3 * COMM.rank}, "differs between ranks")] * (COMM.size > 1)
        for rons.targets, message in cases:
            with pytest.raises(RONSError, match=message):
                rons.project()


def test_arguments_that_differ_between_ranks(u):
    first, seen = COMM.rank == 0, []
    with RONS(u, [u * dx]) as rons:
        run = partial(integrate, rons, lambda t: 0 * u.x.array, progress=False)
        assert run(1.0, 0.25 if first else 0.5, callback=seen.append if first else None).steps == 4
        assert len(seen) == 5 * first
        for call in (COMM.size > 1) * [
            lambda: run(1.0 + COMM.rank, 0.5),
            lambda: run(1.0, 0.5, outputs=[0.5] * first),
            lambda: run(1.0, 0.5, project=first),
            lambda: run(1.0, 0.5, correct=first),
            lambda: run(1.0, 0.5, method=RK4 if first else SSPRK3),
            lambda: Audit(rons, lambda t: 0 * u.x.array).record(COMM.rank),
            lambda: RONS(u, [Invariant(u * dx, sense="==" if first else "<=")]),
            lambda: RONS(u, [Invariant(u * dx, rate=COMM.rank)]),
            lambda: RONS(u, [u * dx], update=print if first else None),
        ]:
            with pytest.raises(RONSError, match="The ranks differ"):
                call()


def test_a_closed_object(u):
    rons = RONS(u, [u * dx])
    rons.close()
    rons.close()
    assert rons.multipliers == {"I1": 0}
    with pytest.raises(RONSError, match="closed"):
        rons.project()


def test_an_update_that_fails_on_one_rank_restores_the_state(u):
    calls = []

    def update():
        calls.append(None)
        if len(calls) > 2 and COMM.rank == COMM.size - 1:
            raise ValueError("my own bug")

    with RONS(u, [u**2 * dx], update=update) as rons:
        u.x.array[:] *= 1.01
        before = gather(u)
        with pytest.raises((RONSError, ValueError), match="my own bug"):
            rons.project()
    assert np.array_equal(gather(u), before)
