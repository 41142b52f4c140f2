"""The outline of a user's plane mesh: whether it is sound, and where it leaves most room."""

import numpy as np
from dolfinx import mesh
from scipy.spatial import KDTree


def widest_circle(msh: mesh.Mesh) -> tuple[np.ndarray, float]:
    """The centre and radius of about the largest circle in the domain. Collective."""
    msh.topology.create_connectivity(1, 2)
    msh.topology.create_connectivity(0, 2)
    facets = mesh.exterior_facet_indices(msh.topology)
    ends = mesh.compute_incident_entities(msh.topology, facets, 1, 0)
    wall = np.vstack([mesh.compute_midpoints(msh, 0, ends), mesh.compute_midpoints(msh, 1, facets)])
    owned = {d: np.arange(msh.topology.index_map(d).size_local, dtype=np.int32) for d in (0, 2)}
    centres = np.vstack([mesh.compute_midpoints(msh, d, entities) for d, entities in owned.items()])
    radii = KDTree(np.vstack(msh.comm.allgather(wall))).query(centres)[0]

    # A channel has many circles as wide. Round-off, and so the ranks, must not choose among them.
    widest = max(msh.comm.allgather(radii.max(initial=0)))
    rivals = np.vstack(msh.comm.allgather(centres[radii > (1 - 1e-6) * widest, :2]))
    return rivals[np.argmin(rivals @ [1, np.pi])], widest


def flaw(points: np.ndarray, corners: np.ndarray) -> str | None:
    """Where surfaces overlap, or touch without sharing nodes, if they do.

    Just inside each edge of the outline of a sound mesh is one cell, and just outside is none.
    """
    z = points @ [1, 1j]  # points of the plane as complex numbers
    starts, ends = corners, np.roll(corners, -1, axis=1)
    sides = z[ends] - z[starts]
    centres = z[corners].mean(axis=1, keepdims=True)
    inward = 1j * sides * np.sign((sides.conj() * (centres - z[starts])).imag)
    keys = np.minimum(starts, ends) * len(z) + np.maximum(starts, ends)
    _, first, uses = np.unique(keys, return_index=True, return_counts=True)
    outline = first[uses == 1]
    along = (z[starts] + 0.382 * sides).flat[outline]  # another surface may halve this edge
    probes = np.concatenate([along + s * inward.flat[outline] for s in (1e-3, -1e-3)])

    tree, reach = KDTree(_xy(probes)), abs(z[corners] - centres).max(axis=1)
    covering = np.zeros(len(probes), int)
    for cell in np.flatnonzero(tree.query_ball_point(_xy(centres), reach, return_length=True)):
        near = np.array(tree.query_ball_point(_xy(centres[cell])[0], reach[cell]))
        heights = (inward[cell].conj() * (probes[near, None] - z[starts[cell]])).real
        covering[near] += (heights > 0).all(axis=1)

    inside, outside = covering.reshape(2, -1)
    for what, where in {"overlap": inside > 1, "touch without sharing nodes": outside > 0}.items():
        if where.any():
            return f"surfaces {what} at ({along[where][0].real:.4g}, {along[where][0].imag:.4g})"
    return None


def _xy(z: np.ndarray) -> np.ndarray:
    return np.column_stack([z.real, z.imag])
