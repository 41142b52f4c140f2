"""The front door."""

from collections.abc import Callable, Mapping, MutableMapping, Sequence
from contextlib import suppress
from typing import Any, Self, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from rons_fem._algebra.drift import measure, take_targets
from rons_fem._callbacks import check_callback
from rons_fem._collective import abort_on_uncaught, require_same, together
from rons_fem._diagnostics.report import Report
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import Assembler
from rons_fem._invariants.checks import Invariant, checked, outline
from rons_fem._state import fields, vectors
from rons_fem._state.confinement import Confinement
from rons_fem._state.layout import State, listed
from rons_fem._state.ties import read_ties
from rons_fem._system import System
from rons_fem._targets import Targets

_Vector: TypeAlias = PETSc.Vec | fem.Function | np.ndarray | Sequence[PETSc.Vec | fem.Function]


class RONS:
    """Keeps integrals of a state constant in a time loop.

    Where a Galerkin code solves `M a' = f`, `solve` gives

        M a' = f - G lambda,    (G^T M^-1 G) lambda = G^T M^-1 f,

    with the invariants' gradients as the columns of `G`. That stops the leak of the mesh.
    `project` stops the leak of the time stepper. Construction and all methods are collective,
    and a `with` block calls `close`.

    On several ranks, construction installs a `sys.excepthook` and a listening thread. After an
    uncaught exception they flush open files and end the job, whose other ranks would wait for ever.

    Args:
        u: The state: a Function on any space, or a list of them. The targets are taken from it now.
        invariants: A dict from names to UFL functionals or `Invariant`s, or a list of them,
            which are then named "I1", "I2" and so on. With none, nothing is corrected.
        ksp: The user's solver, whose operator is `M`. Its settings are never changed. Without
            it `M` is the L2 mass matrix, with unit rows for the Dirichlet dofs, solved by CG to
            1e-13, and `project` takes its norm from the invariants.
        bcs: Dirichlet conditions. Their dofs are never corrected. As in DOLFINx's block assembly,
            one holds for every Function on its space: tell them apart with `V.clone()`.
        update: A function of no arguments that refreshes fields which follow from `u`. It is
            called before values are taken, and after each move of `u`; not in `solve` or
            `correct`, where they are current.
        movable: The fields that may be corrected, as Functions of the state or subspaces such
            as `W.sub(0)`. The default is all.
        bounds: `(lower, upper)` for every field, or a list of `(field, lower, upper)` with fields
            as in `movable`. Each bound is `None`, a number or a Function. `project` puts every
            dof within them, and each dof takes a correction in proportion to its room.
        weight: A non-negative UFL expression or Function, to which corrections are proportional,
            or a list of `(field, expression)`. It is evaluated at each call.
        mpc: A finalised `dolfinx_mpc.MultiPointConstraint`, or a list with one or `None` for each
            Function. The operator of `ksp` must be assembled with it. Corrected rates and
            projected states obey it.
        petsc_options: Options for the solver of `M` that is made when there is no `ksp`.
        petsc_options_prefix: Its options prefix.
        jit_options: As for `dolfinx.fem.form`.
        form_compiler_options: As for `dolfinx.fem.form`.
        entity_maps: As for `dolfinx.fem.form`.
    """

    _fast = True  # whether to use the fast paths; tests and benchmarks compare with the general one

    def __init__(
        self,
        u: fem.Function | Sequence[fem.Function],
        invariants: Mapping[str, ufl.Form | Invariant] | Sequence[ufl.Form | Invariant] = (),
        ksp: PETSc.KSP | None = None,
        *,
        bcs: Sequence[fem.DirichletBC] | None = (),
        update: Callable[[], object] | None = None,
        movable: Sequence[fem.Function | fem.FunctionSpace] | None = None,
        bounds: Sequence[Any] | None = None,
        weight: ufl.core.expr.Expr | Sequence[tuple[Any, Any]] | None = None,
        mpc: Any = None,
        petsc_options: dict | None = None,
        petsc_options_prefix: str | None = None,
        jit_options: dict | None = None,
        form_compiler_options: dict | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        self._open: System | None = None
        self._rates: np.ndarray | None = None
        state = State(u)
        abort_on_uncaught(state.comm)
        self._bcs, ties = listed(bcs or ()), read_ties(state, mpc)
        with together(state.comm):
            if ksp is not None and not (isinstance(ksp, PETSc.KSP) and ksp):
                raise RONSError("ksp must be a live PETSc.KSP, such as LinearProblem.solver.")
            if ksp is not None and (petsc_options or petsc_options_prefix):
                raise RONSError("petsc_options would change your ksp. Pass one or the other.")
            if update is not None:
                check_callback(update, "update")
            invariants = checked(invariants, state, bool(entity_maps))
            dirichlet = fields.dirichlet(state, self._bcs)
            held = ~fields.within(state, state.functions if movable is None else listed(movable))
        require_same(state.comm, outline(invariants, update))
        confinement = Confinement(state, ties, bounds, weight, jit_options)
        assembler = Assembler(state, form_compiler_options, jit_options, entity_maps, ties)
        mass = MassMatrix(assembler, ksp, dirichlet, held)
        try:
            if petsc_options or petsc_options_prefix:
                mass.configure(petsc_options or {}, petsc_options_prefix)
            self._open = system = System(
                assembler, invariants, mass, confinement, update, self._fast
            )
            self._roster, self._lam = system.roster, np.zeros(len(invariants))
            self._targets = Targets(state.comm, system.roster)
            # That of a LinearProblem is not assembled until its first solve.
            if ksp is not None and mass.solver.is_assembled():
                system.prepare()
            self.reset()
        except BaseException:
            mass.solver.close()
            raise

    @property
    def _system(self) -> System:
        if self._open is None:
            raise RONSError("This RONS object is closed. Make a new one.")
        return self._open

    def solve(self, f: _Vector, udot: _Vector) -> None:
        """Put the corrected solution of `M udot = f` into `udot`. `f` is left as it was.

        Both are PETSc vectors (plain, block or nest), Functions, `dolfinx.la.Vector`s, arrays of
        the owned entries, or lists with one of those for each Function. The owned entries of `f`
        must be complete, as for `ksp.solve`. The ghosts of `udot`, if it has any, are updated.
        """
        self._correct(udot, f, "solve")

    def correct(self, udot: _Vector) -> None:
        """Correct, in place, a rate that is already computed. This is finite volume RONS."""
        self._correct(udot, None, "correct")

    def _correct(self, udot: Any, f: Any, caller: str) -> None:
        system = self._system
        state = system.state
        news = [state.comm.size == 1]
        with together(state.comm, news):
            force = (
                vectors.read(state, f, "f", copy=False).view(float) if caller == "solve" else None
            )
            x = vectors.read_result(state, udot, "udot").view(float)
            news[0] = news[0] or system.has_news(force is not None)
        system.enter(update=False)
        vectors.write(state, udot, system.correct(x, force, checked=not news).view(state.dtype))

    def project(self, dt: float | fem.Constant | None = None) -> None:
        """Move `u`, ghosts included, within its bounds and onto the targets, by the least change.

        The change is measured in the norm of `M` if there is a `ksp`, and otherwise in one that
        is made from the invariants. The target of an inequality then falls to its value, so that
        it never grows again.

        Args:
            dt: The length of the step since the last call. The target of each invariant that has
                a `rate` is first advanced over it, by the trapezoidal rule.

        Raises:
            RONSError: If the targets are out of reach or far away. `u` and the targets are then
                as they were.
        """
        self._project(dt)
        self._take_rates()

    def _project(self, dt: float | fem.Constant | None) -> None:
        system, (targets, step) = self._system, self._targets.read_with_step(self, dt)
        system.enter(update=True)
        if step and system.functionals.has_rates:
            targets = targets + step * self._mean_rates(targets)
        if len(targets) or system.bounds:
            done = system.project(targets, lambda: self._targets.unwritten(self) & (not step))
            self._targets.leave(self, targets, done.after)

    def _take_rates(self) -> None:
        """Keep this rank's share of the rates at the start of the next step."""
        functionals = self._system.functionals
        self._rates = functionals.rate_shares() if functionals.has_rates else None

    def _mean_rates(self, targets: np.ndarray) -> np.ndarray:
        """Those over the step, or at its end if those at its start are unknown or undefined."""
        system = self._system
        now, shares = system.rates(), self._rates
        # Before the first projection, a written target belongs to a state that has been loaded.
        loaded = system.aimed is None and (targets != self._start)[system.balanced].any()
        then = now if shares is None or loaded else system.functionals.rates(shares).real
        return (now + np.where(np.isfinite(then), then, now)) / 2

    @property
    def targets(self) -> dict[str, float]:
        """The values that `project` restores, by name. Writable, and the same on all ranks.

        To restart, assign the saved dict after loading the state.
        """
        return self._given

    @targets.setter
    def targets(self, targets: Any) -> None:
        read_only = isinstance(targets, Mapping) and not isinstance(targets, MutableMapping)
        self._given, self._rates = dict(targets) if read_only else targets, None
        with suppress(RONSError):  # it is raised, on all ranks, where they are used
            self._start = self._roster.read_targets(self._given)
            if not self._system.has_update:
                self._take_rates()

    def _current(self) -> System:
        system = self._system
        system.enter(update=True)
        system.require_real()
        return system

    def values(self) -> dict[str, float]:
        """The invariants' values, by name."""
        return self._roster.named(self._current().values())

    def gradients(self) -> dict[str, PETSc.Vec]:
        """Each invariant's derivative at the present state, by name, as a new vector like `f`.

        It is `ufl.derivative` of the form, or the `gradient=` that was given, with its entries on
        Dirichlet dofs, and condensed onto the masters of `mpc`. Several Functions give a block
        vector, or a nest if the operator of `ksp` is one. For a complex state it is the `g` for
        which `dI = Re(g^H du)`.
        """
        system = self._current()
        state, nest = system.state, system.mass.solver.is_nest()
        pairs = zip(self._roster.names, system.gradients().G.view(state.dtype), strict=True)
        return {name: vectors.create(state, g, nest) for name, g in pairs}

    def drift(self) -> dict[str, float]:
        """Each value's relative distance from its target, by name.

        That is `|I - target| / |target|`. A target that is zero, or small by cancellation, is
        replaced by the size of the terms that cancel. An inequality has no drift below its target.
        """
        return self.report().drift

    @property
    def multipliers(self) -> dict[str, float]:
        """The multipliers `lambda` of the last `solve` or `correct`, by name. Not collective."""
        last = self._open and self._open.corrections.last
        return self._roster.named(last.lam if last else self._lam)

    def reset(self) -> None:
        """Take the targets anew from the present state."""
        self.targets = self._roster.named(take_targets(self._current()))
        if self._rates is None:  # the setter cannot know that the update has just run
            self._take_rates()
        self._system.projections.restart(self._system)
        self._seen = dict(self.targets), dict.fromkeys(self.targets, 0.0)

    def report(self) -> Report:
        """The values, drifts and multipliers, and the work that was last done."""
        values, drift = measure(self._current(), self._targets.read(self))
        self._seen = self._roster.named(values), self._roster.named(drift)
        return self._last_report()

    def _last_report(self) -> Report:
        system = self._system
        correction, projection = system.corrections.last, system.projections.last
        solves, iterations = system.work()
        return Report(
            *self._seen,
            multipliers=self.multipliers,
            rank=correction.C.rank() if correction else None,
            correction=system.corrections.size,
            method=system.method,
            solves=solves,
            krylov_iterations=iterations,
            newton_iterations=projection.iterations if projection else 0,
            move=projection.move if projection else 0.0,
        )

    def close(self) -> None:
        """Free the PETSc objects and vectors that this object owns. It may be called again."""
        if self._open is not None:
            self._lam = np.array(list(self.multipliers.values()))
            self._open.close()
            self._open = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: object, trace: object) -> None:
        # An exception may be on this rank alone, and destroying is collective. petsc4py frees
        # what is left the next time that all ranks agree on it.
        if error is None or isinstance(error, RONSError) or self._serial():
            self.close()

    def _serial(self) -> bool:
        return self._open is None or self._open.state.comm.size == 1

    def __repr__(self) -> str:
        """The report. It must be safe to print on one rank, so on several it is the last one."""
        if self._open is None:
            return "RONS (closed)"
        if not self._serial():
            return f"RONS, as of the last drift(), report() or reset()\n{self._last_report()}"
        try:
            return f"RONS\n{self.report()}"
        except RONSError as error:
            return f"RONS: {error}"
