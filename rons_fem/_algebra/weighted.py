"""A move that bounds or a weight confine: `W = w D^-1 G`, with the diagonal `D` of `M`.

For bounds `w` is the room that a dof has, so what is empty stays empty. There is no solve.
"""

from collections.abc import Callable

import numpy as np

from rons_fem._algebra import tolerances as tol
from rons_fem._algebra.direction import Correction, Direction, Explicit, require_finite
from rons_fem._algebra.drift import gauge
from rons_fem._algebra.fields import ratio
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.problem import Problem


class Weighted(Explicit):
    """The direction for a problem with `bounds`, a `weight` or both.

    Attributes:
        diagonal: `D`, which the owner sets with `take`.
        rest: Gives the `W` of fields that are neither bounded nor weighted, if they have their own.
        solve: `M^-1 f`, given `f` and a guess.
    """

    name, reach = "weighted", tol.FAR_CONFINED_MOVE
    solve: Callable[[np.ndarray, np.ndarray], np.ndarray]
    rest: Callable[[np.ndarray, list[int]], np.ndarray] | None = None

    def __init__(self, problem: Problem) -> None:
        self.problem, self.total = problem, problem.total
        self.W = np.empty((len(problem.roster.names), problem.x.size))

    def wider(self) -> "Inward | None":
        return Inward(self) if self.problem.bounds else None

    def take(self, diagonal: np.ndarray, inverse: Callable[[], np.ndarray]) -> None:
        """Take `D`, and what gives `D^-1` times the user's weight, or zero where nothing may move.

        That is called at the first `aim`, when the state is within its bounds.
        """
        self.diagonal, self._find, self._inverse = diagonal, inverse, np.empty(0)
        self._found = False

    def aim(self, G: np.ndarray, usable: list[int]) -> Gram:
        bounds = self.problem.bounds
        return self.weigh(G, usable, bounds.room(self.problem.x) if bounds else None)

    def weigh(self, G: np.ndarray, usable: list[int], room: np.ndarray | None) -> Gram:
        """Form `W` and `C`. The `room` is infinite, or `None`, where there are no bounds."""
        problem, W, m = self.problem, self.W, len(G)
        if not self._found:
            self._inverse, self._found = self._find(), True
        np.multiply(G, self._inverse, out=W)
        floors = [0.0] * m
        if problem.fields.count > 1:
            W *= self._in_units(G, room)
        elif room is not None:
            sizes = abs(problem.x)
            floors = [tol.NO_ROOM * g.dot(w * sizes) for g, w in zip(G, W, strict=True)]
            W *= (
                room
                if problem.bounds and problem.bounds.everywhere
                else np.where(room < np.inf, room, 1.0)
            )
        if self.rest:
            W += self.rest(G, usable)
        C, floors = problem.totals(G.dot(W.T), floors)
        self.G, self._usable, self.whole = G, usable, True
        self.C = Gram(C, [k for k in usable if C[k, k] > floors[k]], problem.roster.inequality)
        return self.C

    def _in_units(self, G: np.ndarray, room: np.ndarray | None) -> np.ndarray:
        """The factor of each entry, such that the fields' units do not matter.

        Bounded fields share a repair in proportion to their room, and the others to their size.
        """
        problem, fields, D = self.problem, self.problem.fields, self.diagonal
        x, ones = problem.x, np.ones(D.size)
        room = ones * np.inf if room is None else room
        bounded, size = room < np.inf, abs(G) * (self._inverse > 0)
        w = np.where(bounded, room, 0.0)
        rows = [fields.dots(size, a) for a in (ones, w, abs(x) * bounded)]
        sums = self.total(np.vstack([*rows, fields.dots(np.array([ones, D]), ones)]))
        (slopes, rooms, held), (counts, volumes) = np.split(sums[:-2], 3), sums[-2:]
        roomy = (rooms > tol.NO_ROOM * held).any(axis=0)
        of = gauge(problem, problem.latest)
        shares = ratio(of.terms[:, None] + rooms.sum(axis=1)[:, None], slopes, np.inf)
        shares = np.where(shares > 0, shares, np.inf).min(axis=0, initial=np.inf)
        fields.scale(w, np.where(roomy & (shares < np.inf), shares, 0.0) * volumes)
        squares = np.where(of.sizes > 0, ratio(of.sizes**2, counts), 1.0)
        return np.where(bounded, w, fields.scale(ones, squares * volumes))

    def step(self, r: np.ndarray, accuracy: float) -> np.ndarray:
        if not self.whole:
            self.aim(self.G, self._usable)
        return self.within(super().step(r, accuracy))

    def within(self, dx: np.ndarray) -> np.ndarray:
        """As much of `dx` as the bounds allow."""
        if self.problem.bounds is None:
            return dx
        wanted = self.problem.x + dx
        allowed = self.problem.bounds.clip(wanted.copy())
        self.whole = not self.problem.totals(np.count_nonzero(allowed != wanted))[0]
        return dx if self.whole else np.where(allowed == wanted, dx, allowed - self.problem.x)

    def correct(
        self, G: np.ndarray, usable: list[int], S: np.ndarray, x: np.ndarray, f: np.ndarray | None
    ) -> Correction:
        x, C = x if f is None else self.solve(f, x), self.aim(G, usable)
        W, D = self.W, self.diagonal
        products, growth, square = self.problem.totals((W * D).dot(W.T), G.dot(x), x.dot(D * x))
        require_finite(square)
        done = Correction(x, self.constrain(x, growth, S), C, growth, products, square)
        if len(C.steered) < len(usable) and (wider := self.wider()):
            left, terms = self.total(np.array([G @ x, abs(G) @ abs(x)]))
            missed = self.problem.roster.excess(left - S) > tol.NO_ROOM * (terms + abs(S))
            if missed[usable].any():
                done = done._replace(C=wider.aim(G, usable))
                x += wider.unclipped(left - S)
        return done


class Inward(Direction):
    """For a state with too little room: `w` is the gap to the bound that a dof moves towards."""

    name, reach, whole = Weighted.name, Weighted.reach, False

    def __init__(self, weighted: Weighted) -> None:
        self._weighted, self._problem, self.total = weighted, weighted.problem, weighted.total

    def aim(self, G: np.ndarray, usable: list[int]) -> Gram:
        problem, fields, x = self._problem, self._problem.fields, self._problem.x
        assert problem.bounds is not None
        down, up = problem.bounds.gaps(x)
        near, ones = np.minimum(down, up), np.ones(x.size)
        # Towards a side with no bound, a dof has the room of its field's typical value.
        sizes, counts = gauge(problem, problem.latest).sizes, self.total(fields.dots(ones, ones))
        typical = fields.scale(ones, np.where(sizes > 0, ratio(sizes, np.sqrt(counts)), 1.0))
        far = np.where(near < np.inf, typical + near, np.inf)
        self._gaps = np.where(down < np.inf, down, far), np.where(up < np.inf, up, far)
        self.G, self._usable = G, usable
        return self._weighted.weigh(G, usable, np.add(*self._gaps))

    def step(self, r: np.ndarray, accuracy: float) -> np.ndarray:
        self.aim(self.G, self._usable)
        return self._weighted.within(self.unclipped(r))

    def unclipped(self, r: np.ndarray) -> np.ndarray:
        """The step, which may cross the bounds."""
        weighted, (down, up) = self._weighted, self._gaps
        dx = Explicit.step(weighted, r, 0.0)
        for _ in range(tol.SIGN_PASSES):
            room = np.where(dx > 0, up, down) + tol.EPS * (down + up)
            weighted.weigh(self.G, self._usable, room)
            dx = Explicit.step(weighted, r, 0.0)
        return dx
