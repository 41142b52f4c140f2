"""Every threshold of the directions, with its reason."""

#: Our own solver leaves an error in the rate that no step of a stepper would notice.
OWN_TOLERANCE = 1e-13
#: A product with a row that has only its diagonal is rounded once, and a symmetric one a few times.
ONLY_DIAGONAL, SYMMETRIC = 1e-14, 1e-13
#: A lumped entry below this share of its field's largest is a zero that was rounded.
LUMPED_ZERO = 1e-14
#: `g M^-1 g` as a share of `g diag(M)^-1 g`: below the first `M` is indefinite, and below the
#: second its constraints fix the invariant already, as `div u = 0` does the momentum in a box.
INDEFINITE, FIXED = -1e-6, 1e-9
