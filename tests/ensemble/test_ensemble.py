"""Ensembles: the same numbers on any ranks, and nothing lost to kills, errors or a full disk."""

import os
import shutil
import signal
import sys
import time
from collections import Counter
from contextlib import contextmanager

from mpi4py import MPI

import launch
import numpy as np
import pytest

from rons_fem import RONSError
from rons_fem.ensemble import run_ensemble

COMM = MPI.COMM_WORLD
SETTINGS = {"cells": 8, "dt": 1.0, "scheme": "RK4", "band": (1, 2), "limit": float("nan")}


def noise(number, rng):
    return {"number": number, "x": rng.normal(size=3)}


def expected(members, seed=0, size=3):
    children = np.random.SeedSequence(seed).spawn(members)
    return np.array([np.random.default_rng(child).normal(size=size) for child in children])


def run(folder, members=7, member=noise, **keywords):
    keywords = {"settings": SETTINGS, "progress": False} | keywords
    return run_ensemble(member, members, folder, **keywords)


def stored(folder):
    return {int(path.stem.removeprefix("member-")) for path in folder.glob("member-*.npz")}


@pytest.mark.ranks(2, 3)
@pytest.mark.complex_build
def test_members_are_spread_seeded_by_number_and_computed_once(shared_path):
    calls = []

    def member(number, rng):
        calls.append(number)
        return noise(number, rng)

    for members in (1, 7, 7, 3, 11):
        results = run(shared_path / "a b", members, member, seed=5)
        np.testing.assert_array_equal(results["x"], expected(members, seed=5))
        np.testing.assert_array_equal(results["number"], np.arange(members), strict=True)
    assert sorted(COMM.allreduce(calls)) == list(range(11))
    assert abs(len(calls) - 11 / COMM.size) < 2
    assert list(results) == ["number", "x"] and "y" not in results and results.get("y") is None


@pytest.mark.ranks(2)
def test_progress_counts_all_ranks_and_earlier_runs(shared_path, capsys):
    run(shared_path, 3)
    run(shared_path, 9, progress=True)
    assert ("9/9" in capsys.readouterr().err) == (COMM.rank == 0)


def test_a_huge_number_of_members_starts_at_once(tmp_path):
    run(tmp_path, 2)
    with pytest.raises(RONSError, match="Member 2 failed"):
        run(tmp_path, 10**15, lambda number, rng: 1 / 0)


def test_types_are_promoted_not_cut(tmp_path):
    values = [1, 0.5, 2j]
    assert run(tmp_path, 3, lambda number, rng: {"v": values[number]})["v"].tolist() == values


@pytest.mark.ranks(2)
def test_other_settings_are_refused_by_name(shared_path):
    run(shared_path, 2)
    for change, message in [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"settings": SETTINGS | {"cells": 16}}, r"settings: cells was 8 and is now 16\."),
        ({"settings": SETTINGS | {"g": None}}, "g was not set and is now null"),
        ({"settings": {}}, 'scheme was "RK4" and is now not set'),
    ]:
        with pytest.raises(RONSError, match=message):
            run(shared_path, 4, **change)
    assert stored(shared_path) == {0, 1}
    respelt = dict(reversed(SETTINGS.items())) | {"dt": np.int64(1), "band": np.array([1.0, 2.0])}
    np.testing.assert_array_equal(run(shared_path, 4, settings=respelt)["x"], expected(4))


@pytest.mark.ranks(2)
def test_a_foreign_folder_and_bad_arguments_are_refused(shared_path):
    (shared_path / "thesis.tex").touch()
    with pytest.raises(RONSError, match=r"it has 'thesis\.tex'"):
        run(shared_path)
    with pytest.raises(RONSError, match="Cannot use"):
        run(shared_path / "thesis.tex")
    bad = [{"members": 0}, {"members": 1e4}, {"seed": -1}, {"member": 3}, {"settings": None}]
    for arguments in [*bad, {"member": lambda rng: {}}, {"comm": None}]:
        with pytest.raises(RONSError, match=f"{next(iter(arguments))} must be"):
            run(shared_path / "new", **arguments)
    with pytest.raises(RONSError, match="is a function"):
        run(shared_path / "new", settings={"flux": noise})
    with pytest.raises(RONSError, match="no path"):
        run(None)
    if COMM.size > 1:
        with pytest.raises(RONSError, match="seed was 0 and is now 1"):
            run(shared_path / "new", seed=COMM.rank)
    assert os.listdir(shared_path) == ["thesis.tex"]


@pytest.mark.ranks(2)
@pytest.mark.parametrize(
    ("member", "message"),
    [
        (lambda number, rng: None, "must return a dict"),
        (lambda number, rng: {"x": None}, "'x' must be an array of numbers"),
        (lambda number, rng: {"x": np.ones(number % 2)}, "same names and shapes"),
        (lambda number, rng: {"x": np.ma.masked_less([1, 2], 2)}, "has a mask"),
        (lambda number, rng: sys.exit("enough"), "SystemExit: enough"),
    ],
)
def test_a_bad_member_is_an_error(shared_path, member, message):
    with pytest.raises(RONSError, match=message):
        run(shared_path, member=member)


@pytest.mark.parametrize("fault", ["truncated", "renamed", "foreign"])
def test_a_bad_file_is_named_and_deleting_it_mends(tmp_path, fault):
    run(tmp_path / "a", 3)
    run(tmp_path / "b", 3, seed=1)
    path = tmp_path / "a/member-000001.npz"
    if fault == "truncated":
        os.truncate(path, 100)
    else:
        source = "a/member-000002.npz" if fault == "renamed" else "b/member-000001.npz"
        shutil.copy(tmp_path / source, path)
    with pytest.raises(RONSError, match="member-000001"):
        run(tmp_path / "a", 5)
    path.unlink()
    np.testing.assert_array_equal(run(tmp_path / "a", 5)["x"], expected(5))


@pytest.mark.ranks(2, 3)
def test_after_a_failure_long_members_finish_and_no_more_start(shared_path):
    last = COMM.size - 1

    def member(number, rng):
        COMM.Barrier()  # every rank is in its first member
        if number == last:
            raise ValueError("the wave broke")
        time.sleep(0.7)
        return noise(number, rng)

    with pytest.raises(RONSError, match=f"Member {last} failed. ValueError: the wave broke"):
        run(shared_path, 1000, member)
    assert stored(shared_path) == set(range(last))
    COMM.Barrier()
    np.testing.assert_array_equal(run(shared_path)["x"], expected(7))


JOB = """
import os, resource, sys, time
from mpi4py import MPI
from rons_fem.ensemble import run_ensemble

folder, members, trouble = sys.argv[1], int(sys.argv[2]), sys.argv[3]

def member(number, rng):
    os.write(1, f"{os.getpid()} {number}\\n".encode())
    if trouble == "disk" and number == 5:
        resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
    if trouble == "interrupt" and number == 5:
        raise KeyboardInterrupt("stop here")
    time.sleep(0 if trouble == "none" else 0.05)
    return {"x": rng.normal(size=5000)}

run_ensemble(member, members, folder, settings={}, progress=False)
"""


@contextmanager
def job(folder, members, ranks):
    with launch.start("-c", JOB, folder, members, "none", ranks=ranks) as process:
        try:
            yield process
        finally:
            process.terminate()


def finish(folder, members):
    """Resume on this one rank, check every number, and return the members that were computed."""
    calls = []

    def member(number, rng):
        calls.append(number)
        return {"x": rng.normal(size=5000)}

    results = run(folder, members, member, settings={})
    np.testing.assert_array_equal(results["x"], expected(members, size=5000))
    assert len(os.listdir(folder)) == len(stored(folder)) + 1
    return calls


def test_kills_at_random_moments_lose_nothing(tmp_path):
    """The members are so short that most of the time, and so most kills, go to their saving."""
    rng = np.random.default_rng(7)
    before = set()
    for ranks in (2, 1, 3):
        with job(tmp_path, 10**5, ranks) as process:
            lines = [process.stdout.readline() for _ in range(rng.integers(4, 12))]
            assert all(lines), process.stderr.read()
            time.sleep(rng.uniform(0, 0.01))
            os.kill(int(lines[-1].split()[0]), signal.SIGKILL)
            assert process.wait(timeout=60) != 0
            lines += process.stdout.readlines()
        words = [line.split() for line in lines]
        started = [(w[0], int(w[1])) for w in words if len(w) == 2 and "".join(w).isdigit()]
        numbers = Counter(number for _, number in started)
        assert max(numbers.values()) == 1 and not before & numbers.keys()
        running = set(dict(started).values())  # the last that each process began
        assert stored(tmp_path) >= before | (numbers.keys() - running)
        before = stored(tmp_path)
    members = max(before) + 3
    assert finish(tmp_path, members) == sorted(set(range(members)) - before)


@pytest.mark.parametrize(
    ("trouble", "message"), [("disk", "File too large"), ("interrupt", "stop here")]
)
def test_trouble_on_one_rank_ends_a_long_job(tmp_path, trouble, message):
    child = launch.run("-c", JOB, tmp_path, 10**5, trouble, ranks=2, check=False, timeout=60)
    assert child.returncode != 0 and message in child.stderr
    before = stored(tmp_path)
    assert {n for n in before if n % 2} == {1, 3}
    assert finish(tmp_path, 8) == sorted(set(range(8)) - before)
