"""Every number that steers a solve, with its reason.

Prices are in `selection.costs`. The limits of `linalg` and `codegen` stand beside their code.
"""

# Accuracy

ACCURACY = 1e-8
"""Error allowed in a field, over its change in the solve, at usual tolerances. A hundred steps
then add up to 1e-6."""

SENSITIVE_ACCURACY = 1e-3
"""Later steps amplify the errors of a front, or of a step too nonlinear for anything but Newton.
So those get this factor, which costs little beside their Jacobians."""

STEP_ACCURACY = 0.1
"""A further factor for each of Newton's steps beyond the usual number. The run may be near a
blow-up, and a digit costs a fraction of such a step."""

OVERSHOOT = 1.5
"""Newton ends between a loose tolerance and its square, so we aim at this power of it."""

LOOSE_RTOL = 0.02
"""At a tolerance this loose, the script's answer is visibly Newton's iterate and not the root."""

DEFAULT_RTOL = 1e-9
"""What an absolute tolerance is taken to ask: `NewtonSolver`'s own rtol."""

INCREMENT_MARGIN = 0.1
"""An error is only an estimate, so it must beat an increment tolerance by this factor."""

RATE_WINDOW = 3
"""Iterations over which a contraction is averaged, as Anderson's is uneven."""

SLOWEST_RATE = 1 - 1e-4
"""Bounds 1/(1 - ρ) where the steps do not shrink."""

RESCALE_RATIO = 100.0
"""A field that outgrows its weight by this much is weighed again, which empties the window."""

SETTLED = 1e-3
"""Once errors are this far below the change, sizes no longer move and are not measured again."""

# Rounding error

ROUNDING_ULPS = 2.0
"""A shift of x by this many units in the last place shows how much rounding moves a step."""

ROUNDING_SPREAD = 10.0
"""An ill-conditioned solve gathers rounding error in one mode, where it varies widely."""

STALLED = 0.5
"""A step that shrinks by less than this may be rounding error."""

ROUNDING_SUSPECT = 0.35
"""So may only a step below eps to this power, times x: enough for a condition number of 1e10."""

ROUNDING_INTERVAL = 4
"""Iterations between two measurements of rounding error in one stall."""

IDLE_NEWTON_STEPS, IDLE_ULPS = 3, 1e3
"""Newton steps that change only so many last units, before the tolerance is called out of reach."""

WITHIN_LUCK = 3.0
"""Rounding error varies by about this factor, so Newton may still meet a tolerance this near."""

# Evidence that does not rest on P

STUCK_ROW, LANDED_ROW = 1 / 30, 1e3
"""A row of F that changes by less than the first, relatively, is not being iterated on. One that
has fallen by more than the second may have dropped out of contact."""

NEGLIGIBLE_ROW, LOW_QUANTILE, SAMPLED_ROWS = 1e-4, 0.2, 200
"""A row this far below that quantile of the first residual hides nothing. So many rows of a field
give the quantile to a factor of two."""

NEARBY = 1e4
"""Iterates within this many allowed errors are near enough to show how the rows behave."""

STUCK_MARGIN = 30.0
"""A random probe can understate a row's stiffness, and a false alarm costs a Jacobian."""

# Newton's root and Newton's count

LARGEST_CURVATURE = 0.5
"""Below this contraction of Newton's first step, Kantorovich's theorem leaves one root in reach."""

SURE_CURVATURE = 0.1
"""Below this estimate, a stale P cannot have hidden the limit above. Between the two, the step is
solved for with the true Jacobian and followed by a second."""

CARRIED_CURVATURE, CLOSE_PREDICTION, CARRIED_SOLVES, CARRIED_DOUBT = 0.03, 0.01, 3, 2.0
"""A curvature below the first is not measured again while predictions leave less than the second
of the residual, for the third many solves. A run that smooth changes it by less than the last."""

REFINEMENTS = 6
"""Iterations for that solve. It needs one digit."""

CURVATURE_PROBE = 0.125
"""Where between start and root F is sampled: near enough to the start to give Newton's tangent,
and far enough to stay above rounding error."""

LOCAL_FLOOR = 1e-3
"""Entries that are smaller than this share of their field's change are measured against it."""

LINEAR_CURVATURE = 1e-9
"""Below this the problem is linear to within the noise of the probe."""

COUNT_DOUBT, COUNT_DOUBT_GROWTH = 30.0, 1.5
"""Quadratic convergence predicts Newton's next residual to within the first factor. After a
measurement the doubt starts at one, and grows by the second factor with each solve."""

STALE_DOUBT = 5.0
"""The same for a distance that rests on P in place of the Jacobian."""

KRYLOV_OVERSHOOT = 0.5
"""The share of its tolerance at which an iterative linear solve usually ends."""

# Fronts

QUIET = 1e-3
"""Rows below this share of their field's largest residual are hidden from a norm."""

QUIET_SHARE = 0.02
"""Fewer quiet rows than this are only where the change crosses zero."""

GROWTH = 1e-3
"""A disturbance that grows by less in one step needs thousands of steps to matter."""

FRONT_CHECK_INTERVAL = 8
"""Solves between two looks for a front. A look costs two residuals a field."""

# Newton mode

FAST_CONTRACTION = 0.1
"""After a Newton step that gains a digit, its Jacobian is good enough to keep."""

NEWTON_FORCING = 1e-5
"""A linear solve this accurate keeps to Newton's path while Newton contracts."""

REFINED = 1e-10
"""Refinement to this accuracy is as good as a direct solve for following Newton."""

WANDERING = 0.9
"""A Newton step that contracts less is sensitive to errors, and is found in full precision."""

RUN_OFF_GROWTH, RUN_OFF_DROP = 1e6, 1e-3
"""A singular Jacobian gives a huge step, and relative tests then pass though F has not fallen."""

ARMIJO, BACKTRACKS = 1e-4, 10
"""The usual sufficient decrease, and the halvings tried, in our own line search."""

PLAIN_UNKNOWNS = 5000
"""Below this, Python is much of a solve on the stock kernels, and a false start is cheap."""

PLAIN_STEPS = 16
"""Newton's steps with no watch kept on them. A solve that needs more is in some trouble."""

RESCUE_PATIENCE, RESCUE_GAIN = 3, 0.9
"""After Newton fails, our line search goes on until this many steps in a row have contracted by
less than the second factor. That keeps a failure near Newton's own cost."""

# Giving up an accelerated run

BLOW_UP, PINNED_BLOW_UP = 1e3, 1e25
"""Growth of the step that ends a run. A pinned operator has nowhere else to go."""

PATIENCE, EXPLICIT_PATIENCE = 4, 6
"""Iterations without a new smallest step. Anderson on a diagonal is the more uneven."""

REAL_PROGRESS = 0.3
"""A run that cut the residual by less has shown nothing, and Newton's step is taken instead."""

RETREATS, RETREAT_DAMPING = 3, 0.1
"""How often a pinned operator that blew up is tried again, and how much shorter its steps get."""

# Selection

HORIZON = 16.0
"""Digits over which a preconditioner must pay for itself: those of two solves."""

FRESH_DIGITS = 2.0
"""Gained in an iteration with a fresh Jacobian."""

CHECK_ITERATIONS = 4.0
"""What the predictor, the root check and the count add to a run, in sub-iterations."""

NEWTON_OVERHEAD, NEWTON_SOLVES = 0.3, 2.5
"""The Python in Newton's step over that in a sub-iteration, and the same for Krylov iterations."""

METER_RISE = 1.5
"""A timing may raise a price by this factor at most: a slow one is often only noise."""

DEAR_SET_UP = 6.0
"""Iterations that the set-up of a Krylov solver must cost, before it is kept for a new Jacobian."""

USUAL_NEWTON_STEPS = 3
"""Newton's count, until a solve has shown it."""

MASS_DOMINATES, NO_MASS = 0.5, 0.01
"""Mass shares above which a diagonal needs no rival, and below which it has no chance."""

MASS_ITERATIONS_PER_DIGIT = 7.0
"""More than the mass matrix of any common element needs under a diagonal."""

MEASURED_RATE_AFTER, EXPLICIT_RATE_WINDOW = 5, 8
"""Iterations before a diagonal's measured rate replaces the predicted one, and its window."""

COMPARABLE_FIELDS = 1e3
"""A rough linear solve would neglect a field that is this much smaller than another."""

EXPLICIT_BACKOFF, JACOBIAN_BACKOFF, NEWTON_BACKOFF = (4, 64), (32, 1024), (1, 4)
"""The first and the longest wait, in solves, after a choice has failed. A diagonal or an
accelerated start is cheap to try again, and a matrix is not."""

GUARD_MARGIN, GUARD_PATIENCE, GUARD_BACKOFF = 1.2, 2.0, (24, 1024)
"""What solves take beyond this factor over Newton's adds up; the margin is for noise. After a loss
of so many solves, Newton's steps run alone for long enough to make that a tenth of the time."""

FIRST_FORCING, LOOSEST_FORCING, TIGHTEST_FORCING = 0.01, 0.1, 1e-5
"""Tolerances of a solve with a kept Jacobian. Single precision sets the last."""

TELLING_FORCING = 1e-3
"""A Krylov solve tighter than this has met the slow modes, so its iterations show its real rate."""

# Preconditioners

DIAGONAL_DAMPING = 0.6
"""The eigenvalues of D⁻¹J reach 2 to 4.4 for common elements; this centres them near 1."""

FACTOR_ERROR = 0.02
"""Beyond this error the matrix is singular, or too ill-conditioned for single precision."""

FACTOR_FEWEST, PETSC_LU_MOST = 400, 2000
"""Unknowns from which our factor beats MUMPS, and from which MUMPS beats PETSc's own LU in 3D."""

WIDEST_BAND, BAND_BULGE = 64, 3
"""The mean half-width beyond which a band never beats fronts, and how much wider it may get in
places. Its storage is as wide as its widest row."""

SPARE_BYTES, SPARE_BYTES_PER_ENTRY = 20e6, 30
"""The size of a factor that may replace an iterative solver: about a fifth of what Python and
DOLFINx take by themselves, and of what a mesh, a matrix and a Krylov basis add."""

FACTOR_LIMITS = {2: (4, 2e6), 3: (2, 2e5)}
"""By dimension, the ranks and unknowns up to which our factor is used. Every rank eliminates the
whole interface, which on more ranks would be most of the work."""

WIDE_INTERFACE = 1000
"""Unknowns that ranks may share however small the problem: a front that takes milliseconds."""

FACTOR_ENTRIES = 2e8
"""Matrix entries that are well within 32-bit indices."""

KRYLOV_LIMITS = (20, 6000)
"""Iterations that a Krylov solve may take. Between these, it may cost what a rival's step would."""

KRYLOV_FEWEST = 5000
"""Below this many unknowns a factor or Jacobi always does, and ILU or multigrid is not tried."""

GAMBLE = 2.5
"""A script may use a direct solver because Krylov methods fail on its problem. So their iterations
are priced this much higher until one has worked."""

MASS_RTOL = 1e-6
"""The published tolerance of a mass solve."""

NEGLIGIBLE_MASS = 1e-8
"""Of the Jacobian's trace: the noise of a finite difference."""

DEPTHS = {"auto": 10, "jacobian": 20}
PINNED_DEPTH = 50
"""Anderson's depth. An operator that cannot be changed needs a longer memory."""

# Compilation

SET_UP_PATIENCE, SET_UP_IN_SIGHT = 0.04, 0.012
"""Seconds of solving, spent or expected of one solve, before cached kernels are looked for, loaded
and checked. That takes a few milliseconds, and a first solve takes longer than most."""

BACKGROUND_PATIENCE = 0.3
"""Seconds of solving, spent or in sight, that are worth a second process on a free core."""

MOST_COMPILERS = 3
"""Run at once on free cores. That builds a usual solver's libraries in two or three rounds."""

TAKE_UP_INTERVAL = 0.1
"""Seconds of solving that are worth taking up some libraries while others are still compiling."""

COMPILE_PATIENCE, USUAL_BUILD, USUAL_LIBRARIES = 3.0, 0.7, 4
"""With no core free, this many seconds of solving earn the seconds of one usual build, so a run
loses at most a fifth. One solve that outlasts that for all the usual libraries waits for them."""

CACHE_BYTES = 256e6
"""Room for thousands of kernels. Beyond it, those used longest ago are removed."""

# The predictor

PREDICTOR_ORDER, PREDICTOR_SPARE = 10, 4
"""Steps remembered, and spare directions that spread the cost of shrinking their basis."""

SAME_STATE = 0.01
"""An incoming u within this share of the last increment is the last solve's input or output."""

ALREADY_HOLDS = 1e-3
"""An equation whose residual starts this far below the others has no time derivative."""

STEP_SIZE_CHANGE = 0.02
"""A guess that is off by this much, along itself, signals a new Δt."""

RESCALE_GAIN, LONGEST_RESCALE = 0.1, 10.0
"""A new length must promise this gain to be worth a residual, and be no wilder than the second."""

USEFUL_GUESS = 0.7
"""If no guess would have come nearer than this share of the increment, none is made."""
