"""`RONS.gradients`, against finite differences of the values."""

import numpy as np
import pytest
import reference as ref
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from ufl import dx, grad, inner

from rons_fem import RONS, Invariant


@pytest.mark.ranks(2, 3)
@pytest.mark.complex_build
@pytest.mark.parametrize("kind", ["one", "mpi", "nest"])
def test_a_gradient_gives_the_change_of_its_value(kind):
    msh = ref.square()
    spaces = [fem.functionspace(msh, ("P", k)) for k in (1, 2)][: 1 + (kind != "one")]
    us, steps = ([ref.random_function(V, seed) for V in spaces] for seed in (0, 1))
    invariants = {"size": inner(us[0], us[0]) * dx, "slope": inner(grad(us[-1]), grad(us[-1])) * dx}
    ksp = None
    if kind == "nest":
        masses = [inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * dx for V in spaces]
        M = petsc.assemble_matrix(fem.form([[masses[0], None], [None, masses[1]]]), kind="nest")
        M.assemble()
        ksp = ref.solver(M, ref.CG)
    with RONS(us, invariants, ksp) as rons:
        gradients, ends = rons.gradients(), []
        for h in (0.01, -0.02):
            for u, step in zip(us, steps, strict=True):
                u.x.array[:] += h * step.x.array
            ends.append(rons.values())
        rons.solve(gradients["slope"], [u.copy() for u in us])  # it has the layout of f
    du = np.concatenate([ref.owned(step) for step in steps])
    for name, g in gradients.items():
        assert (g.getType() == "nest") == (kind == "nest")
        parts = g.getNestSubVecs() if kind == "nest" else [g]
        local = np.vdot(np.concatenate([part.array_r for part in parts]), du).real
        assert ref.COMM.allreduce(local) == pytest.approx((ends[0][name] - ends[1][name]) / 0.02)


def test_a_given_gradient_is_returned_and_each_vector_is_new():
    V = fem.functionspace(ref.square(), ("P", 1))
    u, given = ref.random_function(V, 0), 3 * ufl.TestFunction(V) * dx
    with RONS(u, [Invariant(u * dx, gradient=given)]) as rons:
        rons.gradients()["I1"].set(0.0)
        g = rons.gradients()["I1"]
    assert isinstance(g, PETSc.Vec)
    ref.assert_close(g.array, ref.gather(ref.assembled(given)))
