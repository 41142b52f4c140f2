r"""Two condensates collide in a trap, with a complex state.

The nonlinear Schroedinger equation in 2D,

$$i u_t = -\tfrac12 \Delta u + V u + |u|^2 u, \qquad V = |x|^2 / 8,$$

keeps the mass $\int |u|^2$ and the energy $\int |\nabla u|^2 / 2 + V |u|^2 + |u|^4 / 2$. So do the
elements, but RK4 loses both. The state is complex128, so this runs in either build of DOLFINx.
"""

import numpy as np
import ufl
from common import COMM, parser, save_numbers, say
from dolfinx import fem
from fields import draw, draw_difference, sample
from finer import errors, parse_with_reference
from matplotlib.figure import Figure
from meshes import disk
from ufl import dx, grad, inner

from rons_fem import RONS, integrate

args = parse_with_reference(parser(__doc__))
n, t_end = (24, 1.0) if args.quick else (64, 3.1)
n *= args.finer
msh = disk(COMM, n)
msh.geometry.x[:] *= 9
space = fem.functionspace(msh, ("Lagrange", 1))
u, v = fem.Function(space, dtype=np.complex128), ufl.TestFunction(space)
x = ufl.SpatialCoordinate(msh)
V = (x[0] ** 2 + x[1] ** 2) / 8

L = -1j * (inner(grad(u), grad(v)) / 2 + inner((V + inner(u, u)) * u, v)) * dx
invariants = {
    "mass": abs(u) ** 2 * dx,
    "energy": (inner(grad(u), grad(u)) / 2 + V * abs(u) ** 2 + abs(u) ** 4 / 2) * dx,
}


def clouds(x: np.ndarray) -> np.ndarray:
    """At rest, on opposite sides of the trap."""
    return sum(1.5 * np.exp(-((x[0] - c) ** 2 + (x[1] - c / 4) ** 2) / 4 + 0j) for c in (-4, 4))


histories, pictures = {}, {}
u.interpolate(clouds)
first = sample(inner(u, u), msh, dtype=u.dtype)
for name, on in (("Galerkin", False), ("RONS", True)):
    u.interpolate(clouds)
    with RONS(u, invariants) as rons:
        times = np.linspace(0, t_end, 11 if args.quick else 51)
        histories[name] = integrate(
            rons, L, t_end, 40 / n**2, outputs=times, correct=on, project=on
        )
    pictures[name] = sample(inner(u, u), msh, dtype=u.dtype)

worst = {name: {key: d.max() for key, d in h.drift.items()} for name, h in histories.items()}
for name, drift in worst.items():
    say(f"{name:9}", *(f"{key}: {d:.1e}" for key, d in drift.items()))
peaks = [picture[3].max(initial=0) for picture in (first, *pictures.values())]
numbers = {"drift": worst, "peak density": peaks}
if COMM.rank == 0:
    figure = Figure(figsize=(15, 3.6), layout="constrained")
    *maps, middle, ax = figure.subplots(1, 4, width_ratios=[1, 1, 1, 1.3])
    numbers["error"] = errors(args, pictures, "density")
    shown = {"t = 0": first, f"RONS, t = {t_end:g}": pictures["RONS"]}
    for panel, (title, picture) in zip(maps, shown.items(), strict=True):
        image = draw(panel, picture, title, cmap="magma", vmin=0, vmax=max(peaks))
    figure.colorbar(image, ax=maps, label="$|u|^2$", shrink=0.8)
    numbers["change"] = draw_difference(middle, *pictures.values(), "$|u|^2$")
    for history, line in zip(histories.values(), ("--", "-"), strict=True):
        history.plot(ax, linestyle=line)
        ax.set_prop_cycle(None)
    ax.legend(ax.lines[2:], invariants)
    ax.set_title("Galerkin (dashed) and RONS (solid)")
    figure.savefig(args.out / "nls_2d.png", dpi=100)
save_numbers(args.out, numbers)
