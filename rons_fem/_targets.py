"""The user's dict of targets, as the projections of full and reduced models take and leave it."""

from collections.abc import MutableMapping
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
        self._left: dict[str, float] = {}

    def read(self, owner: Any) -> np.ndarray:
        """The targets as an array. A read-only mapping, as from `np.load`, becomes a dict."""
        with together(self._comm):
            targets = self._roster.read_targets(owner.targets)
        if not isinstance(owner.targets, MutableMapping):
            owner.targets = self._roster.named(targets)
        if self._comm.size == 1:
            return targets
        ends = np.array([targets, -targets])
        self._comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
        for name, high, low in zip(self._roster.names, ends[0], -ends[1], strict=True):
            if high - low > FEASIBLE * abs(high):
                raise RONSError(
                    f"The target of invariant {name!r} differs between ranks, from {low} to "
                    f"{high}. Sum what assemble_scalar returns with comm.allreduce first."
                )
        return ends[0]

    def unwritten(self, owner: Any) -> np.ndarray:
        """For each target, whether no rank has set it since the last `leave`."""
        # A write, even of an equal number, puts another object into the dict.
        written = [owner.targets[name] is not self._left.get(name) for name in self._roster.names]
        return total(self._comm, np.array(written, float)) == 0

    def leave(self, owner: Any, targets: np.ndarray, after: np.ndarray) -> None:
        """Write the targets back after a projection, with bounds lowered to the values."""
        lowered = np.where(self._roster.inequality, targets + np.minimum(after, 0), targets)
        self._left = self._roster.named(lowered)
        owner.targets.update(self._left)
