"""Every threshold of the algebra, with its reason. All are relative, so units do not enter."""

import numpy as np

EPS = float(np.finfo(float).eps)

# Dependent gradients. The margin is about the squared angle between a gradient and the others.

#: Below this margin they count as dependent: it is a hundred times the rounding error in `C`.
DEPENDENT = 1e-12
#: Below this one they are nearly dependent, and level sets may touch in place of crossing.
WEAK = 1e-4
#: Below this one the later of two invariants may follow, if no near state keeps both.
ALIKE = 1e-2
#: Below this one a solve with `C` loses two digits, so a second pass takes out what is left.
REFINE = 1e-2
#: An inequality that is broken by this share of the terms in it is met: the rest is rounding.
FEASIBLE = 1e-14

# Gradients that are nothing but rounding noise.

#: The perturbation of the state that changes all of such a gradient, and nothing of a true one.
PERTURBATION = 1e-14
#: A gradient is noise if that changes its square by this share.
NOISY = 1 / 16
#: The test costs two gradients, so it is repeated only when a square has changed by this factor.
RETEST = 1e3

# The measure of drift.

#: A value is rounded like `sum |g_i u_i|`. This share of it leaves a quartic its own value.
ROUNDING_SCALE = 1 / 4
#: A target below this share of that sum is small by cancellation.
CANCELLED = 1e-2
#: Its drift is then measured against at least this share of `|g| |u|`.
STATE_SCALE = 1e-3
#: A drift of one part in so many of those sums is no rounding error, and they do not excuse it.
BLOWN_UP = 16
#: A field that holds less than this share of a linear invariant has its move measured against it.
TRACE = 1e-2
#: A component of a vector that is below this share of the whole is a zero that was rounded.
BLANK = 1e-14
#: An imaginary part above this share of a value may be real, and one above the next is.
MAYBE_COMPLEX, COMPLEX = 1e-10, 1e-8

# The projection.

#: It mends the error of a step. A larger drift, or a larger move, is a mistake of the user's.
FAR_DRIFT, FAR_MOVE = 0.5, 0.25
#: A move that is confined to a rim is as large as the square root of the drift.
FAR_CONFINED_MOVE = 0.75
#: A balance that starts from zero may miss by so many times what came in during the step, until
#: that is the second share of its scale.
YOUNG, GROWN = 4, 1e-2
#: A body is starting if its scale has grown by this factor. A first step of backward Euler leaves
#: it a drift of 1, and initial data that were set after the targets leave 2 or more.
STARTING, FIRST_DRIFT = 1.1, 1.5
#: It is near rest if its scale is below this share of the largest so far.
RESTING = 0.25
#: An iteration that stagnates below this drift has met the noise in the values.
NOISE = 1e-10
#: A step needs no more accuracy than leaves this drift, and no less than the second.
STEP_DRIFT, STEP_ACCURACY = 1e-13, 0.1
#: A step that leaves this share of the residual asks for new gradients.
SLOW = 1e-3
#: A curvature that changes a step by more than this share is not trusted. Before it has been
#: fitted, a step may leave that much.
FORESEEN = 0.1
#: Below this drift the square of a step is lost in rounding.
STRAIGHT = 1e-8
#: Between nearly dependent gradients, one that leaves this share shows touching level sets.
CRAWLING = 0.02
#: In the noise, a step is worth another only if it leaves less of the step, and of the drift.
STAGNANT_STEP, STAGNANT_DRIFT = 0.5, 0.9
#: A target that was written or advanced may contradict the others. If its invariant is left to
#: follow, it may gain so many margins of drift in a step, within the two ends...
FOLLOWING, LEAST_FOLLOWING, MOST_FOLLOWING = 100, 1e-8, 1e-4
#: ...or this share of what the step gave it, which shows that the others have brought it back.
FOLLOWED = 0.1
#: A drift of so many times the round-off is not worth a wider direction.
NEAR_ENOUGH = 4
#: Newton's method needs under ten, if it converges. Each step that bounds cut short adds one.
MAX_ITERATIONS = 60

# Bounds.

#: Room of this share of the state is rounding noise, and a move along it would land at random.
NO_ROOM = 1e-12
#: A dof that may not move is put onto its bound if it is out by this share, as a solver leaves it.
OVERSTEP = 1e-6
#: A step onto a bound has met a pole if it leaves so many times the drift, and the move.
LEAP = 1e3
#: So many passes settle which bound each dof is moving towards.
SIGN_PASSES = 4


def round_off(size: int) -> float:
    """The drift that counts as none, with `size` dofs a rank. A long sum rounds more."""
    return EPS * max(16, size**0.5 / 4)
