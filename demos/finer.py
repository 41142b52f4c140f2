"""The error of a demo that has no exact solution: its distance from a run on a finer mesh."""

import argparse
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from common import COMM, Flags, at_least
from fields import Picture, areas
from scipy.interpolate import griddata

FILE = "last_field.npz"
#: The barycentric points of a rule on triangles that is exact for quadratics.
POINTS = (1 + 3 * np.eye(3)) / 6


def parse_with_reference(flags: Flags) -> argparse.Namespace:
    """Add `--finer` and `--reference`, and parse. `args.reference` is then x, y and the values."""
    flags.add_argument("--finer", type=at_least(1), default=1, help="divides the cells' size")
    flags.add_argument(
        "--reference", type=Path, help="the --out of a run with --finer, to measure the errors by"
    )
    args = flags.parse_args()
    args.case = flags.prog + " --quick" * args.quick
    if getattr(args, "mesh", None):
        if args.finer > 1 or args.reference:
            flags.error("argument --mesh: not allowed with --finer or --reference")
        args.case += " --mesh"
    if folder := args.reference:
        args.reference = _load(folder / FILE, args) if COMM.rank == 0 else None
        if COMM.bcast(args.reference is None):
            flags.error(
                f"argument --reference: '{folder}' holds no finer run of {args.case}. "
                f"Make one with: {args.case} --finer {4 * args.finer} --out '{folder}'"
            )
    return args


def errors(args: argparse.Namespace, pictures: dict[str, Picture], what: str) -> dict[str, float]:
    """Print and return the relative L2 errors, if there is a reference. On the first rank.

    The first picture, which is the uncorrected one, is saved to serve as a reference itself.
    """
    x, y, _, values = next(iter(pictures.values()))
    args.out.mkdir(parents=True, exist_ok=True)
    np.savez_compressed(args.out / FILE, field=[x, y, values], case=args.case, finer=args.finer)
    if args.reference is None:
        return {}
    found = {name: distance(picture, args.reference) for name, picture in pictures.items()}
    cells = ", ".join(f"{name} {error:.4f}" for name, error in found.items())
    print(f"Relative L2 error of the last {what}: {cells}", flush=True)
    return found


def distance(picture: Picture, reference: np.ndarray) -> float:
    """The L2 norm of their difference over that of the reference, which is x, y and values."""
    x, y, values = (nodal[picture[2]] @ POINTS for nodal in (picture[0], picture[1], picture[3]))
    exact = griddata(reference[:2].T, reference[2], (x, y))
    error, size = ((areas(picture) @ f**2).sum() for f in (values - exact, exact))
    return np.sqrt(error / size)


def _load(file: Path, args: argparse.Namespace) -> np.ndarray | None:
    try:
        with np.load(file) as run:
            return run["field"] if run["case"] == args.case and run["finer"] > args.finer else None
    except (OSError, EOFError, KeyError, ValueError, BadZipFile):
        return None
