"""Have gmsh save one mesh in every way, and check that the main demo gives one result for all.

    sh tools/env.sh real python tools/check_meshes.py

It needs gmsh (`pip --python .venv/bin/python install -c constraints.txt gmsh`), which needs the
system's X and GL libraries, and so it is not part of `make test`. Every fourth run is on 2 ranks.
"""

import json
import math
import subprocess
import sys
import tempfile
from itertools import product
from pathlib import Path

import gmsh

DEMO = Path(__file__).parents[1] / "demos/demo_euler_disk.py"
#: gmsh's version and encoding of the file.
FORMATS = list(product((2.2, 4.1), ("text", "CRLF", "binary")))


def save(path: Path, shape: str, order: int, groups: bool, version: float, encoding: str) -> None:
    """A polygon is the same domain at either order. A disk is curved at the second."""
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    cad = gmsh.model.occ
    if shape == "disk":
        surface = cad.addDisk(0, 0, 0, 1, 1)
    else:
        corners = [cad.addPoint(math.cos(k), math.sin(k), 0) for k in range(6)]
        sides = [cad.addLine(corners[k - 1], corners[k]) for k in range(6)]
        surface = cad.addPlaneSurface([cad.addCurveLoop(sides)])
    cad.synchronize()
    if groups:
        gmsh.model.addPhysicalGroup(1, [tag for _, tag in gmsh.model.getEntities(1)], name="wall")
        for name in ("the fluid", "all"):
            gmsh.model.addPhysicalGroup(2, [surface], name=name)
    options = {"MeshSizeMax": 0.1, "ElementOrder": order, "MshFileVersion": version}
    for key, value in (options | {"Binary": encoding == "binary"}).items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(path))
    gmsh.finalize()
    if encoding == "CRLF":
        path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n"))


def leaks(path: Path, ranks: int) -> list[float]:
    """What the uncorrected run leaks on this mesh, if the corrected one leaks nothing."""
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    command = [*launcher, sys.executable, DEMO, "--quick", "--mesh", path, "--out", path.parent]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, timeout=600)
    if done.returncode:
        sys.exit(done.stderr.decode())
    drift = json.loads((path.parent / "results.json").read_text())["drift"]
    if not max(drift["RONS"].values()) < 1e-13:
        sys.exit(f"RONS leaks: {drift['RONS']}")
    return [drift["Galerkin"][name] for name in ("w^2", "w^3", "w^4")]


cases = [("polygon", *case) for case in product((1, 2), (False, True), FORMATS)]
cases += [("disk", 2, True, file) for file in FORMATS]
first: dict[str, list[float]] = {}
with tempfile.TemporaryDirectory(prefix="my meshes ") as folder:
    for k, (shape, order, groups, file) in enumerate(cases):
        path, ranks = Path(folder, f"mesh {k}.msh"), 1 + (k % 4 == 3)
        save(path, shape, order, groups, *file)
        found = leaks(path, ranks)
        gap = max(
            abs(a / b - 1) for a, b in zip(found, first.setdefault(shape, found), strict=True)
        )
        print(f"{shape}, {order=}, {groups=}, {file}, {ranks=}: differs by {gap:.0e}", flush=True)
        if not gap < 1e-6:
            sys.exit(f"The leaks are {found}, not {first[shape]}.")
print(f"All {len(cases)} files passed")
