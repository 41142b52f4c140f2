"""The demos' meshes: an unstructured disk, or the user's own file."""

import importlib
import os
import re
import sys
import tempfile
import warnings
from pathlib import Path
from types import ModuleType
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx.mesh import GhostMode, Mesh, create_cell_partitioner, create_mesh
from outline import flaw

from rons_fem import RONSError

#: Cells in a file, as (meshio's name of their type, their nodes).
Blocks = list[tuple[str, np.ndarray]]

#: By number of nodes: the shape, its degree, and DOLFINx's order of the nodes of gmsh and XDMF.
SHAPES = {
    3: ("triangle", 1, [0, 1, 2]),
    6: ("triangle", 2, [0, 1, 2, 4, 5, 3]),
    4: ("quadrilateral", 1, [0, 1, 3, 2]),
    9: ("quadrilateral", 2, [0, 1, 3, 2, 4, 7, 5, 6, 8]),
}


def disk(comm: MPI.Comm, n: int) -> Mesh:
    """An unstructured triangulation of the unit disk, with edges of about 2 / n.

    About 0.9 n^2 vertices are scattered about concentric circles, and each rank joins its share
    of the circles. No pattern repeats, and the mesh does not depend on the number of ranks.
    """
    rings = max(1, round(n / np.sqrt(3)))
    counts = np.maximum(6, np.rint(np.pi * n * np.arange(rings + 1) / rings)).astype(int)
    counts[0] = 1
    first = np.concatenate([[0], np.cumsum(counts)])

    def ring(k: int) -> tuple[np.ndarray, np.ndarray]:
        """The angles, in turns and ascending, and the radii of the vertices about circle k."""
        random = np.random.default_rng(k)
        along, across = random.uniform(-1, 1, (2, counts[k])) * (0 < k < rings)
        turns = (np.arange(counts[k]) + random.random() + 0.17 * along) / counts[k]
        return turns, (k + 0.1 * across) / rings

    def strip(k: int) -> np.ndarray:
        """The triangles between circles k - 1 and k: each edge faces the nearest vertex."""
        sides = []
        for j in (k - 1, k):
            turns = ring(j)[0]
            middles = (turns + np.append(turns[1:], turns[0] + 1)) / 2
            sides.append((j, np.sort(middles % 1), np.argmin(middles % 1)))
        triangles = []
        for (j, middles, start), (i, others, offset) in (sides, sides[::-1]):
            edge = start + np.arange(counts[j])
            apex = offset + np.searchsorted(others, middles, "left" if j < i else "right")
            if j > 0:
                corners = [(j, edge), (j, edge + 1), (i, apex)]
                triangles.append(np.column_stack([first[r] + v % counts[r] for r, v in corners]))
        return np.vstack(triangles)

    points, cells = [np.empty((0, 2))], [np.empty((0, 3), dtype=np.int64)]
    for k in np.flatnonzero(first[:-1] * comm.size // first[-1] == comm.rank):
        turns, radii = ring(k)
        angles = 2 * np.pi * turns
        points.append(np.column_stack([radii * np.cos(angles), radii * np.sin(angles)]))
        if k > 0:
            cells.append(strip(k))
    return _distribute(comm, np.vstack(points), np.vstack(cells))


def read(comm: MPI.Comm, path: str | Path) -> Mesh:
    """The plane mesh of triangles or quadrilaterals, straight or curved, in a .msh or .xdmf file.

    The first rank reads the file, as with DOLFINx's own gmsh reader. Tags are ignored. It warns
    if surfaces overlap, or touch without sharing nodes.

    Raises:
        RONSError: On every rank, with the cause, if the file cannot be used.
    """
    path, problem = Path(path), None
    points, cells = np.empty((0, 2)), np.empty((0, 0), dtype=np.int64)
    if comm.rank == 0:
        try:
            if not path.is_file():
                raise RONSError("there is no such file")
            if (suffix := path.suffix.lower()) not in (".msh", ".xdmf", ".xmf"):
                raise RONSError("its name must end in .msh (gmsh) or .xdmf")
            if not (content := path.read_bytes()).strip():
                raise RONSError("the file is empty")
            stored = _read_gmsh(content) if suffix == ".msh" else _read_xdmf(content, path.parent)
            points, cells = _plane_cells(*stored)
        except (RONSError, OSError, ImportError) as error:
            problem = str(error)
        except Exception as error:  # what a parser raises on a damaged file is not specified
            problem = f"the file is damaged or cut short ({type(error).__name__}: {error})"
    problem, width = comm.bcast((problem, cells.shape[1]))
    if problem:
        raise RONSError(f"Cannot use the mesh '{path}': {problem}.")
    mesh = _distribute(comm, points, cells.reshape(-1, width))
    if comm.rank == 0 and (found := flaw(points, cells[:, : 3 if width in (3, 6) else 4])):
        warnings.warn(
            f"In the mesh '{path}', {found}. Each is then a domain with walls of its own. "
            "To join them in gmsh, use BooleanFragments or Coherence.",
            stacklevel=2,
        )
    return mesh


def _distribute(comm: MPI.Comm, points: np.ndarray, cells: np.ndarray) -> Mesh:
    shape, degree, order = SHAPES[cells.shape[1]]
    element = basix.ufl.element("Lagrange", shape, degree, shape=(2,))
    partitioner = create_cell_partitioner(GhostMode.shared_facet, 2)
    return create_mesh(comm, cells[:, order], element, points, partitioner)


def _read_gmsh(content: bytes) -> tuple[np.ndarray, Blocks]:
    """meshio gets the nodes and elements alone: it fails on sound files over the other sections."""
    import meshio

    if content.startswith((b"\xff\xfe", b"\xfe\xff")):
        content = content.decode("utf-16").encode()
    header = re.search(rb"\$MeshFormat\s+(\S+)", content)
    if not header:
        raise RONSError("it is not a gmsh file, as it has no $MeshFormat")
    if not re.fullmatch(rb"2(\.\d)?|4\.1", header[1]):
        raise RONSError(f"its format is {header[1].decode()}; save it as version 4.1 or 2.2")
    parametric = RONSError("it has parametric nodes; save it with Mesh.SaveParametric = 0")
    if b"$ParametricNodes" in content:
        raise parametric
    sections = []
    for name in ("MeshFormat", "Nodes", "Elements"):
        start, end = (content.find(f"${mark}{name}".encode()) for mark in ("", "End"))
        if not 0 <= start < end:
            raise RONSError(f"it has no complete ${name} section: it is cut short, or not meshed")
        sections.append(content[start:end] + f"$End{name}\n".encode())
    with tempfile.TemporaryDirectory() as scratch:
        bare = Path(scratch, "bare.msh")
        bare.write_bytes(b"".join(sections))
        try:
            mesh = meshio.gmsh.read(bare)
        except meshio.ReadError as error:
            if "parametric" not in str(error):
                raise
            raise parametric from None
    return mesh.points, [(block.type, block.data) for block in mesh.cells]


def import_h5py() -> ModuleType:
    """h5py, bound to its own HDF5. If numba is installed, DOLFINx makes PETSc's HDF5 global."""
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        return importlib.import_module("h5py")
    finally:
        sys.setdlopenflags(flags)


def _read_xdmf(content: bytes, folder: Path) -> tuple[np.ndarray, Blocks]:
    """meshio takes no file with tags or results; DOLFINx takes none with lines among the cells."""
    from meshio.xdmf.common import xdmf_idx_to_meshio_type, xdmf_to_meshio_type

    def array(parent: ElementTree.Element) -> np.ndarray:
        (item,) = parent.findall("DataItem")
        shape = [int(size) for size in item.attrib["Dimensions"].split()]
        text, form = (item.text or "").strip(), item.get("Format", "XML")
        if form == "XML":
            return np.array(text.split(), dtype=float).reshape(shape)
        if form != "HDF":
            raise RONSError(f"its data are stored as {form}; save them as HDF or XML")
        name, _, dataset = text.rpartition(":")
        if not (folder / name).is_file():
            raise RONSError(f"its data file '{folder / name}' is missing")
        try:
            with import_h5py().File(folder / name, "r") as file:
                return file[dataset][()].reshape(shape)
        except (OSError, KeyError) as error:
            raise RONSError(f"its data file '{folder / name}' cannot be read ({error})") from None

    root = ElementTree.fromstring(content)
    for series in root.findall(".//Grid[@CollectionType='Temporal']"):
        series[:] = series.findall("Grid")[:1]
    grids = root.findall(".//Grid[Topology][Geometry]")
    if len(grids) != 1:
        raise RONSError(f"it must hold one grid with a topology and a geometry, not {len(grids)}")
    (topology,), (geometry,) = grids[0].findall("Topology"), grids[0].findall("Geometry")
    points, nodes = array(geometry), array(topology).astype(np.int64)
    kind = topology.get("TopologyType") or topology.attrib["Type"]
    if kind != "Mixed":
        names = {key.lower(): name for key, name in xdmf_to_meshio_type.items()}
        return points, [(names.get(kind.lower(), kind), nodes)]

    # Each cell is its type's code and its nodes, with their number first for points and lines.
    sizes = {"line3": 3, "triangle": 3, "triangle6": 6, "quad": 4, "quad8": 8, "quad9": 9}
    found: dict[str, list[np.ndarray]] = {}
    while len(nodes):
        kind = xdmf_idx_to_meshio_type[nodes[0]]
        if kind not in (*sizes, "vertex", "line"):
            return points, [(kind, nodes)]
        start, size = (1, sizes[kind]) if kind in sizes else (2, max(nodes[1], 0))
        found.setdefault(kind, []).append(nodes[start : start + size])
        nodes = nodes[start + size :]
    return points, [(kind, np.array(cells)) for kind, cells in found.items()]


def _plane_cells(points: np.ndarray, blocks: Blocks) -> tuple[np.ndarray, np.ndarray]:
    """The surface cells, each once, and the nodes that they use, as points of the plane."""
    kinds = {kind for kind, data in blocks if len(data) and not kind.startswith(("vertex", "line"))}
    listed = " and ".join(sorted(kinds))
    if any(kind.startswith(("tetra", "hexa", "wedge", "pyramid")) for kind in kinds):
        raise RONSError(f"it is a 3D mesh, of {listed} cells, and a 2D mesh is needed")
    if not kinds:
        raise RONSError(
            "it has no triangles or quadrilaterals. In gmsh, mesh in 2D and, if there are "
            "physical groups, put the surface into one"
        )
    if len(kinds) > 1:
        raise RONSError(f"it mixes {listed} cells; mesh it with one kind")
    if listed not in ("triangle", "triangle6", "quad", "quad8", "quad9"):
        raise RONSError(f"it has {listed} cells; use triangles or quadrilaterals of order 1 or 2")

    cells = np.vstack([data for kind, data in blocks if kind == listed]).astype(np.int64)
    if cells.min() < 0 or cells.max() >= len(points):
        raise RONSError("a cell refers to a node that is not in the file")
    # Format 2.2 repeats a cell for each physical group that it is in.
    cells = cells[np.sort(np.unique(np.sort(cells, axis=1), axis=0, return_index=True)[1])]
    used, renumbered = np.unique(cells, return_inverse=True)
    points, cells = points[used].astype(np.float64), renumbered.reshape(cells.shape)
    if not np.isfinite(points).all():
        raise RONSError("a node has a coordinate that is not finite")
    spans = np.ptp(points, axis=0)
    if (spans[2:] > 1e-9 * spans.max()).any():
        raise RONSError(f"it is not planar: z must be constant, but varies by {spans[2]:.3g}")
    points = points[:, :2]

    corners = cells[:, : 3 if listed.startswith("triangle") else 4]
    sides = (points[corners] - points[np.roll(corners, 1, axis=1)]) @ [1, 1j]
    turns = (sides * np.roll(sides, 1, axis=1).conj()).imag
    flat = np.abs(turns.sum(axis=1)) <= 1e-14 * np.abs(sides).max(axis=1) ** 2
    if flat.any():
        raise RONSError(f"the cell at {points[corners[flat][0]].mean(axis=0)} has no area")
    edges = np.sort([corners, np.roll(corners, 1, axis=1)], axis=0)
    if np.unique(edges[0] * len(points) + edges[1], return_counts=True)[1].max() > 2:
        raise RONSError("its cells overlap: more than two share an edge")
    if listed == "quad8":  # with this centre, nine nodes describe the same cell
        centres = points[cells[:, 4:]].sum(axis=1) / 2 - points[corners].sum(axis=1) / 4
        cells = np.column_stack([cells, len(points) + np.arange(len(cells))])
        points = np.vstack([points, centres])
    return points, cells
