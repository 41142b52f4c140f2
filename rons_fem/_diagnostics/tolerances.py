"""Every threshold of the warnings, with its reason."""

#: So many calls in a row must look wrong. A single one may be a chance of the initial data.
REPEATS = 3
#: A discretisation error is a small share of the rate or the step. This much of it is not one.
LARGE = 0.25
#: A drift of so many times what the step could have done comes from a change of the targets.
RETARGETED = 3
#: Below this share of the largest rate so far the state is steady, and all that is left is error.
STEADY = 1e-3
#: So it is if a step is below this share of the state, which is what a loose solver leaves.
STILL = 1e-5
#: A growth that is the negative of the rate to within this share shows a sign error.
MIRRORED = 0.05
#: A corrected rate that misses its `S` by this share of `|g| |u'|` does not keep the invariant.
MISSED = 1e-3
#: A first correction above this share, of an `f` within that of `M u`, was given the next state.
#: The first share is also the least of a move that changes an integral, and the most of a kept one.
NOTABLE, NEXT_STATE = 0.01, 0.5
#: A smaller drift than this says nothing about the step.
DRIFTED = 1e-9
#: A smaller change of an integral than this may be rounding error.
ROUNDED = 1e-12
#: A multistep scheme repeats less than so many times a move: BDF2 a half, and BDF6 1.45.
ECHO = 2
#: An invariant that follows the others has been left behind at this drift.
BEHIND = 1e-4
#: One projection in so many is looked at, whatever else happens.
LOOK = 64
#: For so many steps from zero, a step's error may be as large as the step.
YOUNG = 8
#: An unstable step grows an invariant so many times in a row, and by this share in all...
STREAK, GAINED = 10, 0.05
#: ...at a pace that grows by this factor, or with steps that change this share of the state.
FASTER, WILD = 10, 0.5
