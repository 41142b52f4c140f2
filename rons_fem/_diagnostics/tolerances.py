"""Every threshold of the warnings, with its reason."""

#: So many calls in a row must look wrong. A single one may be a chance of the initial data.
REPEATS = 3
#: A discretisation error is a small share of the rate or the step. This much of it is not one.
LARGE = 0.25
#: A drift of so many times what the step could have done comes from a change of the targets.
RETARGETED = 3
#: Below this share of the largest rate so far the state is steady, and all that is left is error.
STEADY = 1e-3
#: A growth that is the negative of the rate to within this share shows a sign error.
MIRRORED = 0.05
#: A corrected rate that misses its `S` by this share of `|g| |u'|` does not keep the invariant.
MISSED = 1e-3
#: A first correction above this share, of an `f` within that of `M u`, was given the next state.
NOTABLE, NEXT_STATE = 0.01, 0.5
#: A smaller drift than this says nothing about the step.
DRIFTED = 1e-9
