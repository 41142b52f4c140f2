r"""A level-set drop in a reversing vortex keeps its area.

The drop is where $\phi > 0$. A vortex $b$ draws it out into a spiral, and is then reversed:

$$\phi_t + b \cdot \nabla\phi = 0, \qquad
b = \pm\operatorname{curl}\frac{\sin^2 \pi x \, \sin^2 \pi y}{\pi}.$$

The exact drop ends as the disk it began as. With linear elements, SUPG and Crank-Nicolson, most
of it vanishes. The two lines marked RONS keep its area, and $\int \phi$, which the scheme keeps
already. The usual remedy, to add a constant to $\phi$ after each step, runs beside them. The shape
error is the area that lies in the drop or in the exact disk but not in both, over the disk's.
"""

from pathlib import Path

import ufl
from common import COMM, parser, save_numbers, say
from dolfinx import fem, mesh
from dolfinx.fem import petsc
from fields import sample
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from meshes import read
from petsc4py import PETSc
from tqdm import trange
from ufl import dot, dx, grad, pi, sin

from rons_fem import RONS

args = parser(__doc__).parse_args()
refinements, t_end = (1, 4.0) if args.quick else (2, 8.0)
msh = read(COMM, Path(__file__).with_name("square.msh"))  # from gmsh, with edges of about 1 / 24
for _ in range(refinements):
    msh.topology.create_entities(1)
    msh = mesh.uniform_refine(msh)
h = 1 / 24 / 2**refinements
dt, steps = h, round(t_end / h)

V = fem.functionspace(msh, ("Lagrange", 1))
phi, trial, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
x, sense = ufl.SpatialCoordinate(msh), fem.Constant(msh, 1.0)
CENTRE, RADIUS = (0.5, 0.75), 0.15
disk = RADIUS - ufl.sqrt((x[0] - CENTRE[0]) ** 2 + (x[1] - CENTRE[1]) ** 2)
b = sense * ufl.curl(sin(pi * x[0]) ** 2 * sin(pi * x[1]) ** 2 / pi)
supg = v + ufl.CellDiameter(msh) / (2 * ufl.sqrt(dot(b, b) + 1e-12)) * dot(b, grad(v))
sides = fem.form(
    [(trial + s * dt / 2 * dot(b, grad(trial))) * supg * dx(degree=3) for s in (1, -1)]
)
area = (1 + ufl.tanh(phi / (0.75 * h))) / 2 * dx(degree=3)  # a smoothed step, to have a gradient


def crank_nicolson(direction: float) -> tuple[PETSc.KSP, PETSc.Mat]:
    """The factorised `A`, and `B`, of the step `A phi_new = B phi_old`."""
    sense.value = direction
    A, B = (petsc.assemble_matrix(side) for side in sides)
    A.assemble()
    B.assemble()
    ksp = PETSc.KSP().create(COMM)
    ksp.setOperators(A)
    ksp.setType("preonly")
    ksp.getPC().setType("lu")
    ksp.getPC().setFactorSolverType("mumps" if COMM.size > 1 else "petsc")
    return ksp, B


def integral(form: fem.Form) -> float:
    return COMM.allreduce(fem.assemble_scalar(form))


def shift(target: float) -> None:
    """The usual remedy: add the constant that restores the area, found by Newton's method."""
    while abs(excess := integral(smoothed) - target) > 1e-8 * target:
        phi.x.array[:] -= excess / integral(slope)


smoothed, slope = fem.form([area, ufl.derivative(area, phi, fem.Constant(msh, 1.0))])
inside, exact = (ufl.conditional(f > 0, 1, 0) for f in (phi, disk))
measures = fem.form([f / (pi * RADIUS**2) * dx(degree=12) for f in (inside, abs(inside - exact))])
halves, rhs = [crank_nicolson(1.0), crank_nicolson(-1.0)], phi.x.petsc_vec.duplicate()

say(f"{V.dofmap.index_map.size_global} dofs, t = 0 to {t_end:g}, reversed half-way")
numbers, pictures = {}, {}
for name in ("uncorrected", "constant shift", "RONS"):
    phi.interpolate(fem.Expression(disk, V.element.interpolation_points))
    target = integral(smoothed)
    rons = RONS(phi, {"area": area, "integral": phi * dx})  # RONS
    for step in trange(steps, desc=name, disable=COMM.rank > 0, mininterval=1):
        ksp, B = halves[step >= steps // 2]
        B.mult(phi.x.petsc_vec, rhs)
        ksp.solve(rhs, phi.x.petsc_vec)
        phi.x.scatter_forward()
        if name == "constant shift":
            shift(target)
        if name == "RONS":
            rons.project()  # RONS
        if step + 1 in (steps // 2, steps):
            pictures.setdefault(name, []).append(sample(phi, msh))
    numbers[name] = dict(zip(("area", "shape error"), map(integral, measures), strict=True))
    rons.close()
for ksp, _ in halves:
    ksp.destroy()

say(f"\n{'':16}{'area / exact':>14}{'shape error':>14}")
for name, row in numbers.items():
    say(f"{name:16}{row['area']:14.3f}{row['shape error']:14.3f}")
if COMM.rank == 0:
    figure = Figure(figsize=(9, 3.7), layout="constrained")
    for ax, (name, states) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        for state, colour in zip(states, ("0.85", "tab:blue"), strict=True):
            ax.tricontourf(*state, levels=[0, 1], colors=[colour])
        ax.add_patch(Circle(CENTRE, RADIUS, fill=False, linestyle="--"))
        caption = "area {area:.0%}, shape error {shape error:.2f}".format(**numbers[name])
        ax.set(title=name, xlabel=caption, aspect="equal", xticks=[], yticks=[])
    legend = f"Grey: the drop at t = {t_end / 2:g}. Blue: at t = {t_end:g}. Dashed: the exact drop."
    figure.supxlabel(legend, fontsize="medium")
    args.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.out / "drop.png", dpi=100)
save_numbers(args.out, numbers)
