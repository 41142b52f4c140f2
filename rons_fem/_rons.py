"""The front door."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from rons_fem._callbacks import check_callback
from rons_fem._collective import abort_on_uncaught, require_same, together
from rons_fem._diagnostics.report import Report
from rons_fem._directions.mass_matrix import Operator
from rons_fem._directions.metric import Metric
from rons_fem._directions.projected_cg import ProjectedCG
from rons_fem._directions.sparsity import Structure
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import Assembler
from rons_fem._invariants.checks import Invariant, checked, outline
from rons_fem._state.layout import State, listed
from rons_fem._system import Engine
from rons_fem._targets import Targets

_Vector: TypeAlias = PETSc.Vec | fem.Function | np.ndarray | Sequence[PETSc.Vec | fem.Function]


class RONS:
    """Keeps integrals of a state constant in a time loop.

    Where a Galerkin code solves `M a' = f`, `solve` gives

        M a' = f - G lambda,    (G^T M^-1 G) lambda = G^T M^-1 f,

    with the invariants' gradients as the columns of `G`. That stops the leak of the mesh.
    `project` stops the leak of the time stepper. Construction and all methods are collective.

    Args:
        u: The state: a Function, or a list of them. The targets are taken from it now.
        invariants: A dict from names to UFL functionals or `Invariant`s, or a list of them,
            which are then named "I1", "I2" and so on.
        ksp: The user's solver, whose operator is `M`. Its settings are never changed. Without
            it `M` is the L2 mass matrix, with unit rows for the Dirichlet dofs.
        bcs: Dirichlet conditions. Their dofs are never corrected.
        update: Refreshes fields that follow from `u`. It is called before values are taken,
            and after each move of `u`; not in `solve` or `correct`, where they are current.
        movable: The fields that may be corrected, as Functions of the state or subspaces such
            as `W.sub(0)`. The default is all.
        petsc_options: Options for the solver that is made when there is no `ksp`.
        petsc_options_prefix: Its options prefix.
        jit_options: As for `dolfinx.fem.form`.
        form_compiler_options: As for `dolfinx.fem.form`.
        entity_maps: As for `dolfinx.fem.form`.

    Attributes:
        targets: The values that `project` restores, by name. Writable.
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
        petsc_options: dict | None = None,
        petsc_options_prefix: str | None = None,
        jit_options: dict | None = None,
        form_compiler_options: dict | None = None,
        entity_maps: Sequence[Any] | None = None,
    ) -> None:
        self._open: Engine | None = None
        state = State(u)
        abort_on_uncaught(state.comm)
        self._bcs = listed(bcs or ())
        with together(state.comm):
            if ksp is not None and not (isinstance(ksp, PETSc.KSP) and ksp):
                raise RONSError("ksp must be a live PETSc.KSP, such as LinearProblem.solver.")
            if ksp is not None and (petsc_options or petsc_options_prefix):
                raise RONSError("petsc_options would change your ksp. Pass one or the other.")
            if update is not None:
                check_callback(update, "update")
            invariants = checked(invariants, state, bool(entity_maps))
            constrained = state.constrained(self._bcs)
            held = ~state.within(state.functions if movable is None else listed(movable))
        require_same(state.comm, outline(invariants, update))
        self._book = Targets(state.comm)
        assembler = Assembler(state, form_compiler_options, jit_options, entity_maps)
        operator = Operator(assembler, ksp, constrained, petsc_options, petsc_options_prefix)
        try:
            cg = ProjectedCG.make(operator, assembler, invariants) if self._fast else None
            metric = Metric(operator, Structure(operator, state, constrained, held), cg)
            self._open = Engine(assembler, invariants, metric, update, self._fast)
            if operator.is_assembled():  # that of a LinearProblem is not, until its first solve
                self._open.refresh()
            self._lam = self._open.named(self._open.lam)
            self.reset()
        except BaseException:
            operator.close()
            raise

    @property
    def _engine(self) -> Engine:
        if self._open is None:
            raise RONSError("This RONS object is closed. Make a new one.")
        return self._open

    def solve(self, f: _Vector, udot: _Vector) -> None:
        """Put the corrected solution of `M udot = f` into `udot`. `f` is left as it was."""
        self._correct(udot, f, "solve")

    def correct(self, udot: _Vector) -> None:
        """Correct, in place, a rate that is already computed. This is finite volume RONS."""
        self._correct(udot, None, "correct")

    def _correct(self, udot: Any, f: Any, caller: str) -> None:
        engine = self._engine
        state = engine.state
        with together(state.comm):
            force = state.read(f, "f").view(float) if caller == "solve" else None
            x = state.read(udot, "udot").view(float)
            state.require_writable(udot, "udot")
        engine.enter(update=False)
        state.write(udot, engine.correct(x, force).view(state.dtype))

    def project(self) -> None:
        """Move `u` onto the targets, by the least change in the norm of `M`.

        The target of an inequality then falls to its value, so that it never grows again.

        Raises:
            RONSError: If the targets are out of reach or far away. `u` is then as it was.
        """
        engine, targets = self._engine, self._targets()
        engine.enter(update=True)
        if engine.names:
            after = engine.project(targets, lambda: self._book.unwritten(self, engine))
            self._book.leave(self, engine, targets, after)

    def values(self) -> dict[str, float]:
        """The invariants' values, by name."""
        engine = self._engine
        engine.enter(update=True)
        engine.require_real()
        return engine.named(engine.values())

    def drift(self) -> dict[str, float]:
        """Each value's relative distance from its target, by name.

        That is `|I - target| / |target|`, but the divisor is at least `sum |g_i u_i| / 4`, for the
        gradient `g`. For a target that is small by cancellation it is at least `|g| |u| / 1000`.
        An inequality has no drift below its target.
        """
        return self.report().drift

    @property
    def multipliers(self) -> dict[str, float]:
        """The multipliers `lambda` of the last `solve` or `correct`, by name."""
        return self._lam if self._open is None else self._open.named(self._open.lam)

    def reset(self) -> None:
        """Take the targets anew from the present state."""
        self.targets = self.values()
        self._seen = dict(self.targets), dict.fromkeys(self.targets, 0.0)

    def report(self) -> Report:
        """The values, drifts and multipliers, and the work that was last done."""
        engine, targets = self._engine, self._targets()
        engine.enter(update=True)
        engine.require_real()
        values, drift = engine.measure(targets)
        self._seen = engine.named(values), engine.named(drift)
        return self._last_report()

    def _last_report(self) -> Report:
        engine = self._engine
        operator, projection = engine.metric.operator, engine.projection
        return Report(
            *self._seen,
            multipliers=self.multipliers,
            rank=engine.gram.rank() if engine.gram else None,
            correction=engine.size,
            method=engine.metric.method,
            solves=operator.solves,
            krylov_iterations=operator.iterations,
            newton_iterations=projection.iterations if projection else 0,
            move=projection.move if projection else 0.0,
        )

    def _targets(self) -> np.ndarray:
        return self._book.read(self, self._engine)

    def close(self) -> None:
        """Free the PETSc objects and vectors that this object owns. It may be called again."""
        if self._open is not None:
            self._lam = self.multipliers
            self._open.metric.operator.close()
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
