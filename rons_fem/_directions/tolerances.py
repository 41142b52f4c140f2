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
#: A direction with this residual is as good as a solver's. That of a stiff `M` rounds to near it.
KNOWN = 1e-12

# The projection's default norm.

#: A rough wave moves by at most so many times what a resolved one does. 4 to 64 all work.
ROUGH = 16
#: The norm is reviewed after 1, 2, 4 and so on projections, and after every so many.
REVIEW = 32
#: It is factorised anew if one of its factors has changed by this share.
STALE = 0.5
#: A diagonal has a sign if the entries with the other sign make up less than about this share.
ONE_SIGN = 1e-3
#: A stiffness whose entries sum to less than this share of its trace ignores a constant.
RIGID = 1e-12
#: A field is constant if so small a share of its square is left when the mean is taken out.
CONSTANT = 1e-24
#: The Rayleigh quotient, as a share of the roughest wave's, of a state that has none; and the
#: least, which keeps the matrix regular. Too small a one costs little, and too large a one harms.
SOME_WAVE, LONGEST_WAVE = 1e-6, 1e-14
#: An indefinite norm gets `ROUGH` times the mass, up to so many times.
STIFFENINGS = 8
#: A field that is zero moves as if it had this share of the size that its move is measured by.
EMPTY = 1e-8
#: Two vectors are parallel if the square of their angle is below this, which is near rounding.
PARALLEL = 1e-13
#: Two matrices are alike if a sum of their entries differs by this share, as rounding makes it.
ALIKE = 1e-14
#: Up to so many dofs, by dimension, a factorisation is cheaper than multigrid.
DIRECT = {0: 10**7, 1: 10**7, 2: 10**6, 3: 10**4}
#: A parallel one gathers the matrix's pattern on one rank, so it is for small problems only.
DIRECT_SHARED = 10**5
#: The tolerance, and the most iterations. An inexact direction conserves all the same.
MULTIGRID, JACOBI = (1e-4, 30), (1e-10, 200)
