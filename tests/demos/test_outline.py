"""What the demos make of the shape of a user's mesh."""

import warnings

import meshes
import meshio
import numpy as np
import outline
import pytest
from reference import COMM

pytestmark = pytest.mark.ranks(2)


def grid(n, keep=lambda x, y: x == x, shift=(0, 0)):
    """Points, and those of n x n quadrilaterals on [0, 3]^2 whose centres are to be kept."""
    points = np.mgrid[0 : n + 1, 0 : n + 1].reshape(2, -1).T * 3 / n
    first = np.arange(len(points)).reshape(n + 1, n + 1)[:-1, :-1].reshape(-1, 1)
    cells = first + np.array([0, n + 1, n + 2, 1])
    return points + shift, cells[keep(*points[cells].mean(axis=1).T)]


def channel(x, y):
    """A U of width 1, whose bounding box has its centre outside it."""
    return (abs(x - 1.5) > 0.5) | (y < 1)


def saved(folder, kind, *surfaces):
    starts = np.cumsum([0, *(len(points) for points, _ in surfaces)])
    cells = np.vstack([cells + start for (_, cells), start in zip(surfaces, starts, strict=False)])
    if kind == "triangle":
        cells = np.vstack([cells[:, :3], cells[:, [0, 3, 2]]])  # of both orientations
    if COMM.rank == 0:
        mesh = meshio.Mesh(np.vstack([points for points, _ in surfaces]), [(kind, cells)])
        meshio.gmsh.write(folder / "a.msh", mesh, "4.1")
    COMM.Barrier()
    return folder / "a.msh"


@pytest.mark.parametrize("kind", ["triangle", "quad"])
@pytest.mark.parametrize(
    ("surfaces", "flaw"),
    [
        ([grid(6, channel)], None),
        ([grid(6, lambda x, y: np.hypot(x - 1.5, y - 1.5) > 0.5)], None),
        ([grid(4), grid(4, shift=(3.01, 0))], None),
        ([grid(4), grid(4, shift=(3, 0))], "touch without sharing nodes at (3, "),
        ([grid(4), grid(8, shift=(3, 0))], "touch without sharing nodes at (3, "),
        ([grid(4), grid(5, shift=(2, 1))], "overlap"),
        ([grid(4), grid(3, lambda x, y: np.hypot(x - 1.5, y - 1.5) < 0.1)], "overlap"),
    ],
)
def test_surfaces_that_overlap_or_only_touch_get_a_warning(surfaces, flaw, kind, shared_path):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        meshes.read(COMM, saved(shared_path, kind, *surfaces))
    expected = [True] if flaw and COMM.rank == 0 else []
    assert [f"surfaces {flaw}" in str(warning.message) for warning in caught] == expected


def test_the_vortices_lie_inside_a_u_shaped_channel(demo, shared_path):
    file = saved(shared_path, "triangle", grid(36, channel))
    numbers, variables = demo("euler_disk", "--mesh", file)
    centre, radius = outline.widest_circle(variables["msh"])
    assert centre == pytest.approx([7 / 12, 7 / 12])  # in the bend, where it is widest
    assert radius == pytest.approx(7 / 12)
    assert max(COMM.allgather(variables["w"].x.array.max())) > 6  # it began as 8
    assert max(numbers["drift"]["RONS"].values()) < 1e-12
