"""Stored files: writes that are all or nothing, and named arrays with a kind and a version.

Nothing here is collective: call it on one rank, inside `together` if the others must know.
"""

import json
import math
import os
import secrets
import shutil
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import ArrayLike

from rons_fem._errors import RONSError

#: How the name of a file that is still being written begins. A kill can leave one behind.
PARTIAL = ".rons-partial-"
_HEADER = "header.json"
_NUMBERS = "biufc"


def as_path(path: Any) -> Path:
    """The user's name of a file or a folder."""
    try:
        return Path(os.fsdecode(path))
    except TypeError:
        raise RONSError(f"{path!r:.60} is no path. Give a string or a pathlib.Path.") from None


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, whose file takes the place of `path` once the block has ended.

    The block writes the file and closes it. Whatever happens, `path` is afterwards either as it
    was or complete. The temporary path has the suffix of `path`, for writers that look at it.

    Raises:
        RONSError: The file could not be written, for instance because the disk is full.
    """
    target = Path(os.path.realpath(as_path(path)))  # write through a link, as `open` does
    temporary = target.parent / f"{PARTIAL}{secrets.token_hex(8)}{target.suffix}"
    try:
        if target.exists() and not target.is_file():
            raise RONSError(f"Cannot write '{path}': it is not a regular file. Give a file's name.")
        if not target.parent.is_dir():
            raise RONSError(f"Cannot write '{path}': make the folder '{target.parent}' first.")
        yield temporary
        _sync(temporary)
        with suppress(OSError):  # a new file, or a file system without permissions
            shutil.copymode(target, temporary)
        os.replace(temporary, target)
    except OSError as error:
        raise RONSError(
            f"Cannot write '{path}': {error.strerror or error}. An earlier file of that name is "
            "unchanged. Check the free space and the permissions, or write elsewhere."
        ) from error
    finally:
        with suppress(OSError):
            temporary.unlink()
    with suppress(OSError):  # not every file system can sync a folder
        _sync(target.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def to_json(value: Any) -> str:
    """JSON text of plain Python values, NumPy's numbers and arrays, and paths."""

    def plain(item: Any) -> Any:
        if isinstance(item, np.ndarray | np.generic) and item.dtype.char not in "gG":
            return item.tolist()
        if isinstance(item, os.PathLike):
            return os.fspath(item)
        raise TypeError(f"{item!r} is a {type(item).__name__}")

    try:
        return json.dumps(value, default=plain)
    except (TypeError, ValueError) as error:
        raise RONSError(
            f"Only real numbers, text, and lists and dicts of them can be stored: {error}."
        ) from error


def as_arrays(arrays: Mapping[str, ArrayLike]) -> dict[str, np.ndarray]:
    """Convert to arrays of numbers, the only ones that are stored."""
    converted = {}
    for name, value in arrays.items():
        if not (isinstance(name, str) and name.isprintable()):
            raise RONSError(f"The name of an array must be printable text, not {name!r}.")
        if np.ma.is_masked(value):
            raise RONSError(f"'{name}' has a mask, which is not stored. Use .filled(np.nan).")
        try:
            converted[name] = np.asarray(value)
        except (TypeError, ValueError) as error:
            raise RONSError(f"'{name}' must be an array of numbers: {error}") from error
        if converted[name].dtype.kind not in _NUMBERS:
            raise RONSError(f"'{name}' must be an array of numbers, not {value!r:.60}.")
    return converted


def save_arrays(
    path: str | os.PathLike[str],
    arrays: Mapping[str, ArrayLike],
    metadata: Mapping[str, Any],
    *,
    kind: str,
    version: int,
) -> None:
    """Write arrays of numbers and JSON metadata atomically, as a file that `np.load` opens.

    Args:
        path: The file, taken as it is: no suffix is added.
        arrays: By name.
        metadata: What `to_json` accepts.
        kind: What the file holds, in words for a message, such as "reduced basis".
        version: Of the layout of this kind, from 1.
    """
    checked = as_arrays(arrays)
    with writing_arrays(path, metadata, kind=kind, version=version) as write:
        for name, array in checked.items():
            write(name, array)


@contextmanager
def writing_arrays(
    path: str | os.PathLike[str], metadata: Mapping[str, Any], *, kind: str, version: int
) -> Iterator[Callable[[str, np.ndarray], None]]:
    """As `save_arrays`, but yield `write(name, array)`, so that one array at a time is held."""
    names: list[str] = []
    header = {"kind": kind, "version": version, "arrays": names, "metadata": dict(metadata)}
    to_json(header)  # refuse bad metadata before anything is written
    with atomic_write(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:

        def write(name: str, array: np.ndarray) -> None:
            names.append(name)
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                npy.write_array(entry, array, version=(1, 0), allow_pickle=False)

        yield write
        archive.writestr(zipfile.ZipInfo(_HEADER), to_json(header))


def load_arrays(
    path: str | os.PathLike[str],
    *,
    kind: str,
    version: int,
    names: Collection[str] | None = None,
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    """Read what `save_arrays` wrote. The arrays never take more memory than the file has bytes.

    Args:
        path: The file.
        kind: What it must hold.
        version: The newest that the caller understands.
        names: The arrays to read, which must be there. By default, all.

    Returns:
        The arrays and the metadata.

    Raises:
        RONSError: The file is missing, damaged, of another kind or of a newer version.
    """
    try:
        file = open(as_path(path), "rb")  # noqa: SIM115
    except OSError as error:
        raise RONSError(f"Cannot read '{path}': {error.strerror}. Check the path.") from error
    try:
        with file, zipfile.ZipFile(file) as archive:
            entries = archive.infolist()
            if any(entry.compress_type != zipfile.ZIP_STORED for entry in entries):
                raise ValueError("it is compressed")
            claimed = sum(max(entry.file_size, entry.compress_size) for entry in entries)
            if claimed > os.fstat(file.fileno()).st_size:
                raise ValueError(f"it claims {claimed} bytes, more than it has")
            header = json.loads(archive.read(_HEADER))
            if header["kind"] != kind:
                raise RONSError(
                    f"'{path}' is of the kind {header['kind']!r}, not {kind!r}. Check the path."
                )
            if header["version"] > version:
                raise RONSError(
                    f"'{path}' has format version {header['version']}, and this rons_fem reads up "
                    f"to version {version}. Upgrade rons_fem."
                )
            wanted = header["arrays"] if names is None else names
            return {name: _read(archive, name) for name in wanted}, dict(header["metadata"])
    except (RONSError, MemoryError):
        raise
    except Exception as error:  # zipfile, json and NumPy raise a dozen types on damaged bytes
        raise RONSError(
            f"'{path}' is truncated, damaged or not a file of the kind {kind!r} ({error}). "
            "Restore it from a copy, or delete it and compute it again."
        ) from error


def _read(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    info = archive.getinfo(f"{name}.npy")
    with archive.open(info) as entry:
        if npy.read_magic(entry) != (1, 0):
            raise ValueError(f"'{name}' has an unknown header")
        shape, _, dtype = npy.read_array_header_1_0(entry)
        if dtype.kind not in _NUMBERS:
            raise ValueError(f"'{name}' does not hold numbers")
        stored = info.file_size - entry.tell()
        if math.prod(shape) * dtype.itemsize != stored:
            raise ValueError(f"'{name}' claims the shape {shape} but has {stored} bytes")
        entry.seek(0)
        return npy.read_array(entry, allow_pickle=False)  # its last byte triggers the CRC check
