"""Compile forms and the fast paths' C code, whatever state DOLFINx's form cache is in."""

import atexit
import ctypes
import hashlib
import os
import platform
import shlex
import shutil
import struct
import subprocess
import sys
import sysconfig
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from mpi4py import MPI

import ffcx
import ufl
from dolfinx import fem, jit

#: Tried in turn, since not every compiler and processor knows each.
_TUNINGS = [["-march=native", "-mprefer-vector-width=256"], ["-march=native"], []]
_VECTORISE = ["-fno-math-errno", "-fno-trapping-math", "-fopenmp-simd"]
#: Seconds after which a form's compilation is taken to have been killed.
_LONGEST = 3600


def compile_form(
    comm: MPI.Comm,
    form: ufl.Form,
    dtype: Any,
    form_compiler_options: dict,
    jit_options: dict | None,
    entity_maps: Any,
) -> Any:
    """`fem.form`, also where the cache is damaged or cannot be written to. Collective."""
    options = jit.get_options(jit_options)
    compiler_options = {**form_compiler_options, "scalar_type": dtype}
    stem = options["cache_dir"] / _module_name(form, compiler_options, options)
    if comm.rank == 0:
        _clear_if_damaged(stem)
    comm.Barrier()
    usable = _built(stem) or (_writable(stem.parent) and not any(map(os.path.exists, _files(stem))))
    if not comm.allreduce(usable, MPI.LAND):
        options["cache_dir"] = _spare_cache()
    with _same_arithmetic():
        return fem.form(
            form,
            dtype=dtype,
            form_compiler_options=compiler_options,
            jit_options=options,
            entity_maps=entity_maps,
        )


def _files(stem: Path) -> list[Path]:
    """A form's source, its library and a mark that it is ready, in the order FFCx writes them."""
    return [stem.with_suffix(end) for end in (".c", EXTENSION_SUFFIXES[0], ".c.cached")]


def _built(stem: Path) -> bool:
    source, library, ready = _files(stem)
    return os.path.exists(source) and os.path.exists(ready) and _whole(library)


def _clear_if_damaged(stem: Path) -> None:
    """Remove what FFCx would crash on, or wait for in vain, unless it may be being written."""
    source, library, ready = _files(stem)
    with suppress(OSError):
        begun = source.exists() and not ready.exists()
        if not _built(stem) and not (begun and time.time() - source.stat().st_mtime < _LONGEST):
            for path in filter(Path.exists, (ready, library, source)):
                path.unlink()


def _module_name(form: ufl.Form, compiler_options: dict, options: dict) -> str:
    """What FFCx will call the files of a form. It has no public way to tell beforehand."""
    with suppress(AttributeError, TypeError):  # another FFCx: its libraries go unchecked
        theirs = ffcx.codegeneration.jit
        tag = theirs._compute_option_signature(ffcx.get_options(compiler_options))
        tag += theirs._compilation_signature(
            options["cffi_extra_compile_args"], options["cffi_debug"]
        )
        return f"libffcx_forms_{ffcx.naming.compute_signature([form], tag)}"
    return "unknown"


def load(comm: MPI.Comm, text: str, jit_options: dict | None) -> ctypes.CDLL | None:
    """The compiled code, or `None` on every rank if any cannot have it. Collective."""
    options = jit.get_options(jit_options)
    if comm.rank == 0:
        _library(text, options)
    comm.Barrier()  # the others find it in the cache, if they share one
    library = _library(text, options)
    return library if comm.allreduce(library is not None, op=MPI.LAND) else None


def _library(text: str, options: dict) -> ctypes.CDLL | None:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    flags = ["-O3" if flag == "-O2" else flag for flag in options["cffi_extra_compile_args"]]
    command = [*compiler, "-shared", "-fPIC", *_VECTORISE, *flags]
    digest = hashlib.sha256(repr((text, command, _processor())).encode()).hexdigest()
    path = Path(options["cache_dir"]).absolute() / f"librons_fem_{digest[:32]}.so"
    try:
        if not _whole(path) and not _writable(path.parent):
            path = Path(_spare_cache(), path.name)
        if not _whole(path):
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                Path(folder, "kernel.c").write_text(text)
                for tuning in _TUNINGS:
                    line = [*command, *tuning, "kernel.c", "-o", "kernel.so", "-lm"]
                    if not subprocess.run(line, cwd=folder, capture_output=True).returncode:
                        break
                Path(folder, "kernel.so").replace(path)
        with _same_arithmetic():
            return ctypes.CDLL(str(path))
    except OSError:
        return None


def _whole(library: Path) -> bool:
    """Whether a library has its start and its end. To load one that is cut off is a bus error."""
    try:
        data = library.read_bytes()
        if sys.platform != "linux" or sys.maxsize < 2**32:
            return bool(data)
        # A 64-bit ELF file ends with a table of its sections, in which the last has a type.
        magic, table, width, count = struct.unpack_from("=4s36xQ10xHH", data)
        (kind,) = struct.unpack_from("=4xI56x", data, table + width * (count - 1))
    except (OSError, OverflowError, struct.error):
        return False
    return magic == b"\x7fELF" and kind != 0


def _writable(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


@cache
def _spare_cache() -> str:
    """Stands in for a cache that cannot be written to, until the process ends."""
    folder = tempfile.mkdtemp(prefix="rons_fem_")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@contextmanager
def _same_arithmetic() -> Iterator[None]:
    """Undo the switch to flush-to-zero that a library linked with `-Ofast` makes as it loads."""
    libm, environment = ctypes.CDLL(None), ctypes.create_string_buffer(1024)
    libm.fegetenv(environment)
    try:
        yield
    finally:
        libm.fesetenv(environment)


@cache
def _processor() -> str:
    """Tells processors apart, since a cluster's nodes may differ and share one cache."""
    try:
        with open("/proc/cpuinfo") as info:
            return next(line for line in info if line.startswith(("flags", "Features")))
    except (OSError, StopIteration):
        return f"{platform.machine()} {platform.node()}"
