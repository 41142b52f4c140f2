"""The L2 mass matrix of finite volumes. Given to RONS, it makes every move the paper's."""

import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc


def mass_solver(V: fem.FunctionSpace) -> PETSc.KSP:
    """The solver for a DG0 space, whose mass matrix is diagonal. Collective."""
    product = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx
    M = petsc.assemble_matrix(fem.form(product))
    M.assemble()
    ksp = PETSc.KSP().create(V.mesh.comm)
    ksp.setOperators(M)
    ksp.setType("preonly")
    ksp.getPC().setType("jacobi")
    return ksp
