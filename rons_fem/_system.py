"""Joins state, invariants and metric, and works on flat arrays. The drivers build on it."""

from collections.abc import Callable
from operator import mul

import numpy as np

from rons_fem._algebra.gram import Gram, Tangent, finite
from rons_fem._algebra.problem import Problem, jiggling
from rons_fem._algebra.projection import Projection, project
from rons_fem._collective import together, total
from rons_fem._diagnostics.watch import Diagnosis
from rons_fem._directions.metric import Metric
from rons_fem._directions.projected_cg import ProjectedCG
from rons_fem._errors import RONSError
from rons_fem._invariants.assembly import Assembler, update_ghosts
from rons_fem._invariants.checks import Invariant, require_real, unreal
from rons_fem._invariants.functionals import Functionals


class Engine(Problem):
    """The correction and the projection of a state of Functions.

    Attributes:
        lam: The multipliers of the last correction.
        S: The rates that it enforced.
        size: Its size beside the right-hand side, in the norm of `diag(M)^-1`.
        gram: Its constraint matrix.
        projection: What the last projection did.
    """

    def __init__(
        self,
        assembler: Assembler,
        invariants: dict[str, Invariant],
        metric: Metric,
        update: Callable[[], object] | None,
        fast: bool,
    ) -> None:
        self.assembler, self.state, self._update = assembler, assembler.state, update
        inequality = [it.sense == "<=" for it in invariants.values()]
        super().__init__(
            list(invariants), inequality, self.state.global_size // self.state.comm.size
        )
        self.x = self.state.dofs.view(float)
        self.functionals = Functionals(assembler, invariants, fast)
        self.metric, self.frozen = metric, metric.structure.frozen
        self._diagnosis = Diagnosis(self.names)
        self._balanced = np.array([it.rate is not None for it in invariants.values()])
        given = [it.gradient is not None for it in invariants.values()]
        self._unrefreshed = np.array(given, bool) & (update is None)
        self._stepped_from: np.ndarray | None = None
        self.lam, self.size = np.zeros(len(invariants)), 0.0
        self.S = np.zeros(len(invariants))
        self.gram: Gram | None = None
        self.projection: Projection | None = None

    def total(self, local: np.ndarray) -> np.ndarray:
        return total(self.state.comm, local)

    def enter(self, update: bool) -> None:
        """Take the state as the user has left it, with fresh ghosts."""
        self.state.load()
        if update:
            self.moved(changed=False)
        elif self.state.comm.size > 1:
            self.state.store(changed=False)
            update_ghosts(self.functionals.others)

    def moved(self, changed: bool = True) -> None:
        self.state.store(changed)
        if self._update is not None:
            with together(self.state.comm):
                self._update()
            self.state.load()  # it may refresh a field of the state that is not movable
        update_ghosts(self.functionals.others)

    def evaluate(self) -> np.ndarray:
        return self.functionals.values().real

    def differentiate(self) -> np.ndarray:
        return self.functionals.gradients()

    def jiggled(self) -> np.ndarray:
        try:
            with jiggling(self.x), self.state.stretched(bool(self.functionals.assembled)):
                self.state.store(changed=False)
                return self.functionals.gradients(use_cache=False)
        finally:
            self.state.store(changed=False)

    def require_real(self) -> None:
        """Refuse an invariant whose value has an imaginary part beyond round-off."""
        if not self.state.is_complex:
            return
        values = self.functionals.values()
        self.require_finite(abs(values).tolist(), "value")
        if (abs(values.imag) > 1e-10 * abs(values.real)).any():
            scales = self.scales(self.gradients()[0], values.real)
            require_real(unreal(self.names, values, scales))

    def rates(self) -> np.ndarray:
        """The rates `S` that the invariants are to have."""
        S = self.functionals.rates()
        if self.functionals.has_rates:
            self.require_finite(abs(S).tolist(), "rate")
        return S.real

    def linearise(self, G: np.ndarray, usable: list[int]) -> Tangent:
        return self.metric.linearise(G, usable, self.inequality, self.names)

    def norm(self, x: np.ndarray) -> float:
        return self.metric.norm(x)

    def refresh(self) -> None:
        """Notice a change of the metric."""
        self.metric.refresh()
        self.frozen = self.metric.structure.frozen

    def uncorrected(self, f: np.ndarray, guess: np.ndarray | None = None) -> np.ndarray:
        """`M^-1 f`."""
        self.refresh()
        return self.metric.inverse(self.finite(f), guess)

    def finite(self, x: np.ndarray) -> np.ndarray:
        """`x`, unless it has NaN or infinity in it on any rank."""
        finite(self.total(np.array([x.sum()])))
        return x

    def correct(self, x: np.ndarray, f: np.ndarray | None = None) -> np.ndarray:
        """The corrected rate for the right-hand side `f`, with the guess `x`, or else for the
        uncorrected rate `x`. It may overwrite `x`."""
        if not self.names:
            return self.finite(x) if f is None else self.uncorrected(f, x)
        metric = self.metric
        self.refresh()
        self.require_real()
        G, usable = self.gradients()
        self.S = S = self.rates()
        if self._diagnosis.signs_wanted and self.functionals.has_rates and S.any():
            self._diagnosis.signs(self.total(G @ (x if f is None else self.uncorrected(f))), S)
        tangent = self.linearise(G, usable)
        first_force = f if self.gram is None else None
        if isinstance(tangent, ProjectedCG):
            if f is None:
                f = metric.operator.apply(x)
            else:
                metric.start(f, x)
            lam = tangent.solve(f, x, S)
            force = tangent.force
        else:
            force = metric.force(x, f)
            if f is not None:
                x = metric.inverse(f, x)
            lam = tangent.correct(x, S)
        self._review(tangent, lam, force**0.5, x, S)
        if first_force is not None and self.size > 0.01:
            rest = first_force - metric.operator.apply(self.x)
            gap, size = metric.lengths([rest, first_force])
            self._diagnosis.first_solve(gap / size)
        self.lam, self.gram = lam, tangent.gram
        return x

    def _review(
        self, tangent: Tangent, lam: np.ndarray, force: float, x: np.ndarray, S: np.ndarray
    ) -> None:
        """Measure the correction, and look for invariants that it has left out."""
        plain, active = self.metric.plain, tangent.gram.active
        self.size = 0.0
        if force:
            b, squares = plain.dot(lam).tolist(), plain.diagonal().tolist()
            self.size = abs(sum(map(mul, b, lam.tolist()))) ** 0.5 / force
            leaks = [0.0] * len(b)
            for k in active:
                leaks[k] = abs(b[k]) / (squares[k] ** 0.5 * force)
            self._diagnosis.rate(leaks, force)
        missed = []
        if len(active) < len(lam):
            G = tangent.G
            *growth, square = self.total(np.array([*(G @ x), x @ x]))
            reach = np.sqrt(self.total(np.einsum("ij,ij->i", G, G)) * square) + abs(S)
            broken = self.excess(np.array(growth) - S) > 1e-3 * reach
            missed = np.flatnonzero(broken & (self._hidden == 0)).tolist()
        self._diagnosis.unenforced(missed)

    def project(self, targets: np.ndarray, unwritten: Callable[[], np.ndarray]) -> np.ndarray:
        """Move the state onto the targets, and return what is left of `values - targets`.

        `unwritten` says of each target whether it is as the last projection left it.
        """
        self.refresh()
        self.require_real()
        leap = 0.0 if self._stepped_from is None else self.norm(self.x - self._stepped_from)
        self._stepped_from = None
        start = self.x.copy()
        self.projection = done = project(self, targets, start)
        try:
            if done.iterations and self.functionals.has_rates:
                idle = self._balanced & unwritten()
                self._diagnosis.idle([k for k, it in enumerate(idle) if it and self.rates()[k]])
            self._review_move(done, start, leap)
        except (Warning, RONSError):  # the user may have made the warning an error
            self.restore(start)
            raise
        start[:] = self.x
        self._stepped_from = start
        return done.after

    def _review_move(self, done: Projection, start: np.ndarray, leap: float) -> None:
        """Compare the drift with the step of length `leap`, and its mend with the gradients."""
        G, excess = self.functionals.G.view(float), self.excess(done.before)
        leaks, drifted = np.zeros(len(G)), excess > 1e-9 * done.scales
        if done.iterations and leap:
            reach = self.metric.lengths(G) * leap
            np.divide(excess, reach, out=leaks, where=drifted & (reach > 0))
        self._diagnosis.step(leaks.tolist())
        if done.iterations and (asked := drifted & self._unrefreshed).any():
            self._diagnosis.stale(self.total(G @ (self.x - start)), done.after - done.before, asked)
