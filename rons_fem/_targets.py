"""The user's dict of targets, as the projections of full and reduced models take and leave it."""

from collections.abc import Iterator, Mapping, MutableMapping
from contextlib import suppress
from numbers import Real
from operator import is_
from typing import Any

from mpi4py import MPI

import numpy as np

from rons_fem._algebra.roster import Roster
from rons_fem._algebra.tolerances import FEASIBLE
from rons_fem._collective import together, total
from rons_fem._errors import RONSError


class Targets:
    """Looks after the attribute `targets` of an owner, whose ranks must agree on it."""

    def __init__(self, comm: MPI.Comm, roster: Roster) -> None:
        self._comm, self._roster = comm, roster
        self._numbers, self._left = np.empty(0), [object()] * len(roster.names)

    def read(self, owner: Any) -> np.ndarray:
        """The targets as an array. A read-only mapping, as from `np.load`, becomes a dict."""
        return self.read_with_step(owner, None)[0]

    def read_with_step(self, owner: Any, dt: Any) -> tuple[np.ndarray, float]:
        """The targets, and the user's time step as a number, which is zero for `None`."""
        with together(self._comm):
            given, names = owner.targets, self._roster.names
            if type(given) is dict and len(given) == len(names) and all(self._as_left(given)):
                targets = self._numbers
            else:
                targets = self._roster.read_targets(given)
            step = 0.0 if dt is None else _time_step(dt)
        if type(given) is not dict and not isinstance(given, MutableMapping):
            owner.targets = self._roster.named(targets)
        if self._comm.size == 1:
            return targets, step
        ends = np.outer([1, -1], [*targets, step])
        self._comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        for k in np.flatnonzero(ends.sum(axis=0) > FEASIBLE * abs(ends[0])):
            span = f"differs between ranks, from {-ends[1, k]} to {ends[0, k]}"
            if k == len(targets):
                raise RONSError(f"dt {span}. Take the least with comm.allreduce(dt, MPI.MIN).")
            raise RONSError(
                f"The target of invariant {self._roster.names[k]!r} {span}. Sum what "
                "assemble_scalar returns with comm.allreduce first."
            )
        return ends[0, :-1], ends[0, -1]

    def unwritten(self, owner: Any) -> np.ndarray:
        """For each target, whether no rank has set it since the last `leave`."""
        return total(self._comm, 1.0 - np.array([*self._as_left(owner.targets)])) == 0

    def _as_left(self, targets: Mapping[str, float]) -> Iterator[bool]:
        # A write, even of an equal number, puts another object into the dict.
        return map(is_, map(targets.get, self._roster.names), self._left)

    def leave(self, owner: Any, targets: np.ndarray, after: np.ndarray) -> None:
        """Write the targets back after a projection, with bounds lowered to the values."""
        if True in self._roster.inequality:
            targets = np.where(self._roster.inequality, targets + np.minimum(after, 0), targets)
        self._numbers, self._left = targets, targets.tolist()
        owner.targets.update(zip(self._roster.names, self._left, strict=True))


def _time_step(dt: Any) -> float:
    with suppress(ValueError):  # ragged
        number = np.real_if_close(getattr(dt, "value", dt))[()]
        if isinstance(number, Real) and np.isfinite(number):
            return float(number)
    raise RONSError(f"dt is {dt!r:.60}. Pass the length of the step, as a number or a Constant.")
