"""A bad flag is refused by its name, before a form is compiled or a file is written."""

import sys

import finer
import launch
import numpy as np
import pytest
from common import COMM, parser

pytestmark = pytest.mark.ranks(2)
DEMOS = [path.stem.removeprefix("demo_") for path in sorted(launch.ROOT.glob("demos/demo_*.py"))]


@pytest.fixture
def refusal(demo, shared_path, capsys, monkeypatch):
    """Runs a demo that must refuse its flags, and checks what it says."""
    monkeypatch.chdir(shared_path)
    monkeypatch.setattr("dolfinx.jit.ffcx_jit", lambda *_, **__: pytest.fail("it began to work"))
    if COMM.rank == 0:
        (shared_path / "file").touch()
    COMM.Barrier()

    def check(name, flags, message):
        with pytest.raises(SystemExit, match="2"):
            demo(name, *flags.split())
        assert (f"error: argument {message}" in capsys.readouterr().err) == (COMM.rank == 0)
        assert [path.name for path in shared_path.iterdir()] == ["file"]

    return check


@pytest.mark.parametrize("name", DEMOS)
def test_out_must_be_a_folder(name, refusal):
    for out in ("file", "file/below"):
        refusal(name, f"--out {out}", "--out: 'file' exists and is not a folder")


@pytest.mark.parametrize(
    ("name", "flags", "message"),
    [
        ("euler_disk", "--mesh a.msh", "--mesh: Cannot use the mesh 'a.msh'"),
        ("euler_disk", "--mesh a.msh --finer 2", "--mesh: not allowed with --finer"),
        ("euler_periodic", "--finer 0", "--finer: it must be at least 1"),
        ("navier_stokes", "--reference file", "--reference: 'file' holds no finer run"),
        ("nls_rom", "--members 0", "--members: it must be at least 1"),
        ("nls_rom", "--training 0", "--training: it must be at least 1"),
        ("nls_rom", "--seed -1", "--seed: it must be at least 0"),
        ("shallow_water_ensemble", "--members 1", "--members: it must be at least 2"),
        ("shallow_water_ensemble", "--seed x", "--seed: invalid integer value"),
    ],
)
def test_other_flags(name, flags, message, refusal):
    refusal(name, flags, message)


def test_a_reference_is_a_finer_run_of_the_same_case(shared_path, monkeypatch):
    def parse(command):
        monkeypatch.setattr(sys, "argv", [*command.split(), "--out", "."])
        return finer.parse_with_reference(parser(None))

    monkeypatch.chdir(shared_path)
    x, y, triangle = np.array([0, 1, 0]), np.array([0, 0, 1]), np.array([[0, 1, 2]])
    runs = {"plain": (x, y, triangle, 1 + 0 * x), "tilted": (x, y, triangle, 1 + x)}
    fine = parse("a.py --finer 2")
    if COMM.rank == 0:
        assert finer.errors(fine, runs, "field") == {}
    for other in ("b.py", "a.py --quick", "a.py --finer 2"):
        with pytest.raises(SystemExit):
            parse(f"{other} --reference .")
    coarse = parse("a.py --reference .")
    if COMM.rank == 0:  # the mean of x^2 on the triangle is 1 / 6
        assert finer.errors(coarse, runs, "field") == pytest.approx({"plain": 0, "tilted": 6**-0.5})
