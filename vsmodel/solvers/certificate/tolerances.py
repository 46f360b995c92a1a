"""Every number by which a point is judged. docs/methods.md explains the tests."""

from vsmodel.arrays import EPSILON

# --- The first-order residual

# Where every force vanishes, as in an exact fit, moving x by this fraction of itself sets the scale.
VANISHING = 1e-6
# A prox that is not entrywise passes this share of the forces from entry to entry.
PASSED_ON = 0.1
# The prox-gradient step moves an entry by about this fraction, so the map is close to its limit.
SHORT_STEP = 1e-4
# The prox of a composite term that may jump moves its argument by about this fraction, so that it does not.
HARD_STEP = 1e-7
# A prox that moves an entry by more than this fraction has jumped to another basin.
JUMP = 1e-2
# A constraint's row is measured against this share of its terms, so it holds to a hundredth of `tol`.
ROW_SHARE = 1e-2
# No distance is measured against less than this share of the numbers that it is computed from. At the default
# `tol` that leaves some hundreds of units in their last place.
LEAST_SHARE = 1e-7
# Stands in for zero as a divisor.
TINY = 1e-60

# --- The objective

# A sum of many rounded numbers is known to this share of their magnitudes.
ROUNDING = 8 * EPSILON
# An objective that cancels to less than this share of its terms is measured against that share.
CANCELLED = 1e-6
# A fit whose residuals are this share of its data is exact, and needs no relative accuracy.
EXACT_FIT = 1e-12
# The first-order test alone settles for this share instead.
NEARLY_EXACT_FIT = 1e-10

# --- The duality gap

# Conjugates are evaluated by a prox whose step would move the argument by this multiple of its size.
LONG_STEP = 1e6
# Unpenalised entries are minimised out of the bound by a Newton step, if there are at most so many.
MOST_FREE_ENTRIES = 64
# Or the multipliers are moved, until the force on each is below this share of its terms, which is rounding.
BALANCED, BALANCING_TRIES = 1e-12, 4
# A gap within this factor of its goal is waited for, in place of a costlier or a weaker test.
WORTH_WAITING = 30.0

# --- Newton's test

# A factorisation up to this much work, about 50 ms, is always afforded: it gives the unknowns their digits.
CHEAP = 2e9
# The test takes between so many steps, by what they cost.
FEWEST_STEPS, MOST_STEPS = 6, 80
# A decrement counts as none below this share of the gap that is allowed.
NEGLIGIBLE = 1e-3
# Steps that enlarge x by this factor have found a better point, and no bound.
OUTGROWN = 1e6
# Where the forces cancel less well than this, the plain gradient gets a try too.
UNBALANCED = 1e-2
# The envelopes start at these shares of their natural parameters. A nonconvex problem needs stiff ones, so
# that its Hessian is positive wherever the reduced Hessian is.
CONVEX_SOFTNESS, NONCONVEX_SOFTNESS = 0.1, 1e-4
# The polish stiffens them by this factor per round, for so many rounds, until the residual is this share of
# `tol`.
STIFFENING, MOST_ROUNDS, POLISHED = 100.0, 5, 1e-2
# A Hessian whose pivots keep this share of its diagonal can be trusted even in single precision.
WELL_CONDITIONED = 1e-4

# --- Curvature

# Up to this many unknowns, all of the Hessian's eigenvectors are found. Above, it takes so many Lanczos
# steps.
LARGEST_EIGENPROBLEM, LANCZOS_STEPS = 250, 25
# A direction is flat if moving every entry by its own size along it costs less than this share of the terms.
FLAT = 1e-6
# Lanczos may end early without a direction that would gain less than this share of the terms by such a move.
HARMLESS = 1e-3
# A kink or a bound holds nothing back if a move by this share of the entries' size would outweigh it.
IDLE = 1e-5
# At most so many directions are followed, each in both senses, by these shares of the entries' sizes.
MOST_DIRECTIONS = 6
STRIDES = (1e-3, 1e-2, 0.1, 0.5, 0.9, 0.99, 0.9999, 2.0)
# Along a curved constraint, a point is nudged by this share.
NUDGE = 0.3
# A point is lower if it gains this share of the gap that is allowed.
CLEAR_DESCENT = 1e-2

# --- Rays

# A ray's image under a map is zero where it is below this share of the terms that make it up.
RAY_ACCURACY = 1e-9
# Infeasibility is proved out to this multiple of the unknowns' natural sizes.
INFEASIBLE_RADIUS = 1e5
# Its margin must exceed this share of the numbers that it is computed from.
LEAST_MARGIN = 1e-12
# An unbounded ray is checked at these lengths, beyond every kink and every finite bound.
FAR = (1e40, 1e80)
# A minimum lies at infinity if the objective still falls at these multiples of x's size.
RECEDING = (1.0, 10.0, 100.0)
# That is tried once the work that is left is this share of the objective.
LEVELLED = 1e-3
# Above this violation, the change of the multipliers is tried as a ray.
STILL_VIOLATED = 1e-3
