"""All that a time stepper may ask of a `RONS` object. States and rates are flat real arrays."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from rons_fem._algebra import drift
from rons_fem._collective import together
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import fingerprint, functions_in, update_ghosts
from rons_fem._invariants.checks import compiling, linear_forms
from rons_fem._rons import RONS
from rons_fem._state import vectors


class Driver:
    """Moves the state of `rons`, and asks for rates and projections there. All is collective."""

    def __init__(self, rons: RONS) -> None:
        if not isinstance(rons, RONS):
            raise RONSError("Pass a RONS object. RONS(u) with no invariants corrects nothing.")
        self._rons, system = rons, rons._system
        self.comm, self.roster = system.state.comm, system.roster
        self.has_rates = system.functionals.has_rates

    def state(self) -> np.ndarray:
        """A copy of the state."""
        self._rons._system.state.load()
        return self._rons._system.x.copy()

    def put(self, x: np.ndarray, update: bool = True) -> None:
        """Make `x` the state, and refresh what follows from it if `update` says so."""
        system = self._rons._system
        system.x[:] = x
        system.moved() if update else system.state.store()

    @contextmanager
    def attempt(self) -> Iterator[np.ndarray]:
        """Give a copy of the state, and go back to it and to the targets if the block fails."""
        start, targets = self.state(), dict(self._rons.targets)
        try:
            yield start
        except BaseException:
            if self.has_rates:
                self._rons.targets.update(targets)
            self._rons._system.restore(start)
            raise

    def read(self, vector: Callable[[], Any], what: str) -> np.ndarray:
        """A copy of the vector that a function returns, which may fail on some ranks only."""
        with together(self.comm):
            return vectors.read(self._rons._system.state, vector(), what).view(float)

    def write(self, vector: Any, x: np.ndarray) -> None:
        """Fill a vector that `read` accepts."""
        state = self._rons._system.state
        vectors.write(state, vector, x.view(state.dtype))

    def compile(self, given: Any, what: str) -> Callable[[], np.ndarray]:
        """A function that assembles a linear form, with zero on the Dirichlet dofs."""
        assembler, bcs = self._rons._system.assembler, self._rons._bcs
        state = assembler.state
        with together(self.comm):
            forms = linear_forms(given, what, state, bool(assembler.entity_maps))
        with compiling(what):
            blocks = [assembler.compile(form) for form in forms]
        others = functions_in(forms, state)
        data = [bc.g.x.array if hasattr(bc.g, "x") else bc.g.value for bc in bcs]
        first = fingerprint(data)

        def assemble() -> np.ndarray:
            update_ghosts(others)
            f = np.empty(state.size, state.dtype)
            assembler.vector(blocks, f)
            if assembler.ties:
                assembler.ties.condense(f)
            f.view(float)[self._still_dofs(fingerprint(data) != first)] = 0
            return f.view(float)

        return assemble

    def _still_dofs(self, changed: bool) -> np.ndarray:
        mass = self._rons._system.mass
        mass.refresh()
        if self._rons._bcs:
            if not mass.sparsity.dirichlet_applied:
                raise RONSError(
                    "The operator of ksp does not have the Dirichlet conditions in it. Assemble "
                    "it with bcs=bcs."
                )
            with together(self.comm):
                if changed:
                    raise RONSError(
                        "The Dirichlet data have changed, but a UFL right-hand side holds them "
                        "still. Pass a function that returns the rate, with the data's rate on "
                        "the constrained dofs."
                    )
        return mass.sparsity.dirichlet

    def rate(self, x: np.ndarray, f: np.ndarray | None, correct: bool) -> np.ndarray:
        """`M^-1 f`, for which `x` is a guess, or else `x`; corrected or not."""
        system = self._rons._system
        return system.correct(x, f) if correct else system.uncorrected(x, f)

    def rates(self, corrected: bool) -> np.ndarray:
        """The invariants' rates `S` here, which are at hand if the rate was just `corrected`."""
        return self._rons._system.S if corrected else self._rons._system.rates()

    def advance(self, gain: np.ndarray) -> None:
        """Add to the targets."""
        rons = self._rons
        targets = rons._targets.read(rons)
        rons.targets.update(self.roster.named(targets + gain))
        rons._rates = None

    def project(self, x: np.ndarray) -> bool:
        """Make `x` the state and project it. Return whether it has moved."""
        self.put(x, update=False)
        self._rons._project(None)
        last = self._rons._system.projections.last
        return bool(last and (last.iterations or last.clipped))

    def norm(self, x: np.ndarray) -> float:
        """The size of a change of the state."""
        return self._rons._system.norm(x)

    def survey(self, rate: Callable[[], np.ndarray]) -> np.ndarray:
        """The values, their growth under a rate, their `S` and the scales of their drifts."""
        system = self._rons._current()
        udot, values, at = rate(), system.values(), system.gradients()
        growth = system.total(at.G @ udot)
        scales = drift.scales(system, at, values, drift.gauge(system, at))
        return np.array([values, growth, system.rates(), scales])

    def work(self) -> list[object]:
        """Objects that each correction and each projection replaces."""
        system = self._rons._system
        return [system.corrections.last, system.projections.last]
