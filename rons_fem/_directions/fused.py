"""Fast path: on one rank, all that follows the solves of an ordinary correction, in one C call.

With a few thousand dofs, NumPy's calls cost more than their arithmetic.
"""

import ctypes

import numpy as np

from rons_fem._algebra.direction import Correction, require_finite
from rons_fem._algebra.gram import Gram
from rons_fem._algebra.problem import Problem
from rons_fem._algebra.roster import Roster
from rons_fem._algebra.tolerances import REFINE, WEAK
from rons_fem._directions.known import Known
from rons_fem._directions.mass_matrix import MassMatrix
from rons_fem._directions.solver import Solver
from rons_fem._directions.tolerances import FIXED
from rons_fem._errors import RONSError

#: With more invariants BLAS is quicker.
MOST = 8

SOURCE = (
    f"""\
#include <math.h>
#include <stdint.h>
enum {{ MOST = {MOST}, RUN = 1024 }};
static const double REFINE = {REFINE}, WEAK = {WEAK};
"""
    + """\
#define EACH(k) for (int k = 0; k < m; k++)
#define RUNS for (int64_t i = 0, end; end = i + RUN < n ? i + RUN : n, i < n; i = end)

static inline double dot(const double *a, const double *b, int64_t start, int64_t end) {
  double sum = 0;
#pragma omp simd simdlen(16) reduction(+ : sum)
  for (int64_t i = start; i < end; i++) sum += a[i] * b[i];
  return sum;
}

/* Moves x and returns 1, or leaves it alone if a gradient is weak or nearly dependent. */
int constrain(const int64_t *in) {
  const int64_t m = in[0], n = in[1];
  const double *G = (double *)in[2], *W = (double *)in[3], *w = (double *)in[4];
  double *f = (double *)in[5], *x = (double *)in[6], *S = (double *)in[7];
  double *floors = S + m, *lam = floors + m, *growth = lam + m;
  double C[MOST][MOST] = {{0}}, scale[MOST], b[MOST] = {0}, force = 0, largest = 0;
  RUNS {
    EACH(k) {
      EACH(j) C[k][j] += dot(G + k * n, W + j * n, i, end);
      b[k] += dot(G + k * n, x, i, end);
    }
#pragma omp simd simdlen(16) reduction(+ : force)
    for (int64_t l = i; l < end; l++) force += f[l] * w[l] * f[l];
  }
  EACH(k) {
    if (!(C[k][k] > floors[k] && isfinite(C[k][k] * 0 + b[k] * 0 + force))) return 0;
    scale[k] = 1 / sqrt(C[k][k]), growth[k] = b[k], lam[k] = 0;
  }
  EACH(k) EACH(j) C[k][j] *= scale[k] * scale[j];
  EACH(p) { /* Gauss and Jordan's inversion */
    const double pivot = C[p][p];
    if (!(pivot > WEAK)) return 0;
    C[p][p] = 1;
    EACH(j) C[p][j] /= pivot;
    EACH(k) if (k != p) {
      const double factor = C[k][p];
      C[k][p] = 0;
      EACH(j) C[k][j] -= factor * C[p][j];
    }
  }
  EACH(k) EACH(j) largest = fmax(largest, fabs(C[k][j]));
  if (!(largest * WEAK < 1)) return 0;
  for (int pass = largest * REFINE > 1; pass >= 0; pass--) {
    double more[MOST] = {0};
    EACH(k) EACH(j) more[k] += scale[k] * C[k][j] * scale[j] * (b[j] - S[j]);
    EACH(k) lam[k] += more[k], b[k] = 0;
    RUNS {
      EACH(k) for (int64_t l = i; l < end; l++) x[l] -= more[k] * W[k * n + l];
      if (pass) EACH(k) b[k] += dot(G + k * n, x, i, end);
    }
  }
  double taken = 0;
  RUNS {
    double run[RUN];
    for (int64_t l = i; l < end; l++) run[l - i] = 0;
    EACH(k) for (int64_t l = i; l < end; l++) run[l - i] += lam[k] * G[k * n + l];
#pragma omp simd simdlen(16) reduction(+ : taken)
    for (int64_t l = i; l < end; l++) taken += run[l - i] * w[l] * run[l - i];
  }
  growth[m] = force, growth[m + 1] = taken;
  return 1;
}
"""
)


def suits(mass: MassMatrix, roster: Roster) -> bool:
    """Whether there are a few equalities, and a solver of the user's on one rank."""
    few = 0 < len(roster.names) <= MOST and not any(roster.inequality)
    return few and not mass.is_own and mass.solver.comm.size == 1


class Fused(Solver):
    """The same direction. `Solver` makes the first correction, and any that is not ordinary."""

    def __init__(
        self, mass: MassMatrix, problem: Problem, known: Known, library: ctypes.CDLL
    ) -> None:
        super().__init__(mass, problem, known)
        self._constrain, self._numbers = library.constrain, np.zeros(4 * len(self.W) + 2)
        #: The factors of the last ordinary correction, which stand for those of the next.
        self._ordinary: Gram | None = None
        self._weights = mass.sparsity.weights

    def correct(
        self, G: np.ndarray, usable: list[int], S: np.ndarray, x: np.ndarray, f: np.ndarray | None
    ) -> Correction:
        C, solver, numbers, m = self._ordinary, self._mass.solver, self._numbers, len(G)
        if (
            C is None
            or f is None
            or len(usable) < m
            or not self._known.plain
            or self._weights is not self._mass.sparsity.weights
        ):
            return self._prepare(super().correct(G, usable, S, x, f), G)
        self.find(G, usable)
        numbers[:m] = S
        for k, size in self._sizes.items():
            numbers[m + k] = FIXED * size
        try:
            rate = solver.inverse(f, x, borrow=True)
        except RONSError:
            require_finite(f.dot(f))
            raise
        if not self._constrain(self._table):
            self._ordinary = None
            return self.finish(G, usable, S, rate.copy(), f)
        sums = numbers[2 * m :].copy()
        return Correction(rate, sums[:m], C, sums[m:-2], None, *sums[-2:].tolist())

    def _prepare(self, done: Correction, G: np.ndarray) -> Correction:
        """Tell the C code where things are. A plain solve leaves `f` and `x` in the `views`."""
        views, self._weights = self._mass.solver.views, self._mass.sparsity.weights
        ordinary = (
            self._known.plain and views and len(done.C.active) == len(G) and done.C.margin > WEAK
        )
        self._ordinary = done.C if ordinary else None
        if ordinary:
            self._numbers[:] = 0
            arrays = G, self.W, self._weights, *views, self._numbers
            self._table = (ctypes.c_int64 * 8)(*G.shape, *(a.ctypes.data for a in arrays))
        return done
