"""The folder of an ensemble: its settings, and a file for each finished member."""

import hashlib
import json
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from rons_fem._errors import RONSError
from rons_fem._storage import PARTIAL, as_arrays, load_arrays, save_arrays

_VERSION = 1
_Shapes = dict[str, tuple[int, ...]]


def differences(old: dict[Any, Any], new: dict[Any, Any]) -> list[str]:
    """What differs between two dicts from JSON, in words. Here 1 equals 1.0, and NaN equals NaN."""
    found = []
    for key in old | new:
        a, b = (json.dumps(d[key], sort_keys=True) if key in d else "not set" for d in (old, new))
        if a != b and not (key in old and key in new and old[key] == new[key]):
            found.append(f"{key} was {a:.80} and is now {b:.80}")
    return found


def prepare(folder: Path, identity: dict[str, Any], members: int) -> list[int]:
    """Make the folder, or check that it is this ensemble's. Return its finished members."""
    header = folder / "ensemble.npz"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        names = set(os.listdir(folder))
        partial = {name for name in names if name.startswith(PARTIAL)}
        if header.name in names:
            stored = load_arrays(header, kind="ensemble", version=_VERSION)[1]
            changes = differences({"seed": stored["seed"]}, {"seed": identity["seed"]})
            if changes := changes + differences(stored["settings"], identity["settings"]):
                raise RONSError(
                    f"The ensemble in '{folder}' was made with other settings: "
                    f"{'; '.join(changes)}. Use those settings, or another folder."
                )
        elif names - partial:
            raise RONSError(
                f"'{folder}' is not an ensemble's folder: it has '{min(names - partial)}' and no "
                f"'{header.name}'. Use a new or empty folder."
            )
        for name in partial:
            (folder / name).unlink(missing_ok=True)
    except OSError as error:
        raise RONSError(f"Cannot use '{folder}': {error.strerror}. Use another folder.") from error
    if header.name not in names:
        save_arrays(header, {}, identity, kind="ensemble", version=_VERSION)
    numbers = {int(digits) for name in names for digits in re.findall(r"\d+", name)}
    return sorted(number for number in numbers if number < members and _file_name(number) in names)


def _file_name(number: int) -> str:
    return f"member-{number:06d}.npz"


def same_shapes(number: int, shapes: _Shapes, other: int, other_shapes: _Shapes) -> None:
    """Refuse two members whose arrays cannot be stacked."""
    if shapes != other_shapes:
        raise RONSError(
            f"Member {number} has the arrays {shapes}, but member {other} has {other_shapes}. "
            "Return the same names and shapes from every member, and use a new folder."
        )


class Store:
    """The members' files. Each carries its number and a digest of the settings."""

    def __init__(self, folder: Path) -> None:
        header = folder / "ensemble.npz"
        if not header.exists():
            raise RONSError(f"This rank does not see '{header}'. Use a shared file system.")
        identity = load_arrays(header, kind="ensemble", version=_VERSION)[1]
        self.folder = folder
        self.digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()
        #: The number and the shapes of the first member that this rank has seen.
        self.model: tuple[int, _Shapes] | None = None

    def check(self, number: int, arrays: dict[str, np.ndarray]) -> None:
        shapes = {name: array.shape for name, array in arrays.items()}
        self.model = self.model or (number, shapes)
        same_shapes(number, shapes, *self.model)

    def save(self, number: int, result: Mapping[str, ArrayLike]) -> None:
        if not isinstance(result, Mapping):
            raise RONSError(f"It must return a dict of arrays, not {result!r:.60}.")
        arrays = as_arrays(result)
        self.check(number, arrays)
        label = {"number": number, "ensemble": self.digest}
        path = self.folder / _file_name(number)
        save_arrays(path, arrays, label, kind="ensemble member", version=_VERSION)

    def load(self, number: int, names: list[str] | None = None) -> dict[str, np.ndarray]:
        path = self.folder / _file_name(number)
        arrays, label = load_arrays(path, kind="ensemble member", version=_VERSION, names=names)
        if label != {"number": number, "ensemble": self.digest}:
            raise RONSError(f"'{path}' is not member {number} of this ensemble. Remove it.")
        return arrays


class Results(Mapping[str, np.ndarray]):
    """The members' arrays by name, each stacked on first use and then kept."""

    def __init__(self, store: Store, members: int, names: list[str]) -> None:
        self._store, self._members, self._names = store, members, names
        self._stacked: dict[str, np.ndarray] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self._names:
            raise KeyError(name)
        if name not in self._stacked:
            for number in range(self._members):
                row = self._store.load(number, [name])[name]
                if number == 0:
                    rows = np.zeros((self._members, *row.shape), row.dtype)
                same_shapes(number, {name: row.shape}, 0, {name: rows.shape[1:]})
                rows = rows.astype(np.promote_types(rows.dtype, row.dtype), copy=False)
                rows[number] = row
            self._stacked[name] = rows
        return self._stacked[name]

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return f"<{self._members} members with {self._names} in '{self._store.folder}'>"
