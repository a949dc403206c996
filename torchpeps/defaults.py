"""Defaults and thresholds. Energies are in units of `Model.scale`."""

SYMMETRY_TOLERANCE = 1e-12  # a larger relative asymmetry takes the general path


def chi(D: int) -> int:
    return max(16, 4 * D**2)


# The environment
ENVIRONMENT_TOLERANCE = 1e-12  # on the change of corner·edge·corner in one step
CORNER_FLOOR = 1e-10  # the response divides by the corner's values, so smaller ones are dropped
VUMPS_CORNER_FLOOR = 1e-6  # VUMPS works with their squares
GAP_RATIO = 0.9  # a cut is at a gap if the first dropped over the last kept value is below this
TIE_RATIO = 0.99  # no cut parts two corner values that are closer: they may be one multiplet
ENERGY_FLOOR = 1e-4  # enough for a descent, whose gradient errs by a tenth of its square
ENERGY_TOLERANCE = 1e-9  # of an environment that gives nothing but an energy
GROWTH_STEPS = 4
CTMRG_ROUNDS = 16  # each converges at a fixed cut, then looks at the spectrum again
CTMRG_FREE_ROUNDS = 4  # after these, χ may only fall
CTMRG_ROUND_STEPS = 300
CTMRG_PATIENCE = 60  # steps without progress after which the general path gives up
SETTLED_CHANGE = 1e-4  # below it the spectrum tells a tie from a gap
FOLLOWING_STEPS = 100  # at most, for one trial of a line search
FOLLOWING_PATIENCE = 12
ANDERSON_DEPTH = 8  # past steps that a descent's environment mixes
LINEAR_CHANGE = 1e-2  # below it a step is linear enough for that
LAST_DIGITS = 1e-6  # any other environment mixes only below this, and only once it has slowed
UNSTABLE_DEPTH = 30  # past steps that hold an unstable fixed point, which has many ways out
EXACT_TRIPS = 8  # round trips that make singular vectors exact enough to keep a multiplet whole
GAUGE_SHARE = 1e-3  # the weight in that mixing of changes that the energy does not see
OVERSAMPLING = 8  # singular vectors beyond χ, without which cuts at close values do not settle
FOLLOWING_OVERSAMPLING = 4  # enough within a line search, where no cut is sought
BALANCE_STEPS = 40
BALANCE_TOLERANCE = 1e-12  # on the difference between the two ends of a bond
BALANCE_FLOOR = 1e-11  # fainter bond states stay as they are; their best gauge may be singular

# Its response
GMRES_RESTART = 40
GMRES_STEPS = 300
CLOSE_VALUES = 0.1  # singular vectors with a smaller relative gap are no firm gauge for a gradient
MULTIPLIER_TOLERANCE = 1e-10
RESPONSE_TOLERANCE = 1e-10
SWAP_STEPS = 1000  # of the search for the basis that exchanges ket and bra
SWAP_TOLERANCE = 1e-9
RATIO_CLIP = 0.7  # for levels, dropped over kept eigenvalues are capped here: 1/(1 - t) is noise
FUSED_LAYER_MAX_D = 4  # up to here the inner loop is faster with ket and bra as one matrix

# Terms
ROUNDING = 1e-14  # a smaller share of a term is dropped
SHARED_WINDOW_MAX_d = 4  # up to here bonds join the plaquette's window, if there is one
LARGEST_WINDOW = 9**4  # states; the matrix of a larger one is never formed, even sparsely
DENSE_EIGENVALUES = 300  # beyond this size Lanczos is faster

# Limits, well above real use, which refuse a mistake before it takes the machine
LARGEST_ARRAY = 2**26  # entries of an input
LARGEST_d = 64
LARGEST_PATTERN = 625  # entries
LARGEST_COUPLING = 4096  # states of the atoms that one term couples
MOST_ATOMS = 36  # in a lattice's cell
MOST_SHELLS = 20
MOST_POINTS = 10**6
LARGEST_CHI = 10**5
LARGEST_D = 64

# The class of tensors, and the cell
SIGN_TOLERANCE = 1e-10  # a smaller share of a term is rounding error
MIRROR_TOLERANCE = 1e-4  # a tensor this close to its mirror image sits at the mirror's saddle
WRONG_SIGN = 1e-3  # weaker pairs that a state cannot make cost less than 1e-5, and get no warning
EXACT_GAIN = 1e-9  # a state from which no more can be gained counts as exact
PRODUCT_STARTS = 6  # real ones, and as many complex ones
PRODUCT_STEPS = 150
PRODUCT_TOLERANCE = 1e-11  # on the gradient: an exact product state must come out exact
ORDER_GAIN = 1e-4  # a larger cell, or a complex product state, must be lower by this much
ORDER_CURVATURE = 2e-3  # and an instability must be this strong
STRONG_ORDER = 0.1  # quantum fluctuations will not make up for a cell that loses more
MOMENTUM_GRID = 48
LARGEST_CELL = 6  # that `pattern="auto"` tries, unless the model's own is over half as large

# Internal symmetries
EXACT_SYMMETRY = 1e-8  # sectors share their products, so what leaks between them must not show
BROKEN_SYMMETRY = 1e-7  # an environment that conserves the charge less well has broken it
NEAR_SYMMETRY = 1e-3  # `symmetry=` projects a start that is this close
MOST_GENERATORS = 300  # one-site operators of a cell; with more, no symmetry is sought

# Lattices, and their rotating frames
SAME_LENGTH = 1e-3  # relative; positions are typed with three or four digits
PITCH_GRID = 12  # it holds the periods 2, 3, 4 and 6
PITCH_DIGITS = 6  # so that every machine finds the same frame
SPIRAL_GAIN = 1e-8  # a spiral must be lower by this much
SPIRAL_TIE = 1e-6  # two orders that are closer are degenerate

# The ground state
IMAGINARY_TIME = (
    (1.0, 40),
    (0.3, 30),
    (0.1, 20),
)  # steps of the simple update: their length and number
GRADIENT_TOLERANCE = 1e-7
FLAT_GRADIENT = 1e-4  # no run with more has converged just because its energy has stopped falling
MAX_STEPS = 500
TRIALS = 3  # short runs from different noise on a given state
TRIAL_STEPS = 25
GRACE_STEPS = 8  # before a trial that lags behind is given up
TRIAL_TOLERANCE = 1e-3  # on the gradient; by then the energy tells two minima apart
PITCH_TOLERANCE = 3e-4  # on the gradient, while a spiral's pitch is optimised
HEAD_START_STEPS = 75  # of the trial that won, at most, before the full χ is first asked
TRUNCATION_SLOPE = 1.0  # times the squared truncation: the gradient at which that ends
GUIDED_STEPS = 25  # at a small χ, before the full one is asked again
GUIDED_FALL = 1e-2  # of the gradient; by then the tilt toward the full χ is out of date
FORETOLD_SHARE = 0.5  # of a small χ's gain: if the full χ finds less, the small one has had its day
GUIDE_TRUNCATION = 0.02  # beyond it, values that cross at a general cut stop a small χ's descent
VARIANCE_SHARE = 1e-3  # of the product state's variance: a search must gain this much
COARSE_TRUNCATION = 0.06  # beyond it a general descent gains more from the cut than from the model
ANISOTROPY = 0.01  # between the strengths of vertical and horizontal bonds
UNUSED_WEIGHT = 1e-8  # a bond state with a smaller share of a balanced tensor counts as padding
NOISE = 0.1
SETTLING_STEPS = 20
RECUT_STEPS = 5
VAIN_CUTS = 3  # abandoned in a row with no gain, after which a run ends
ACCURACY_SHARE = 0.1  # of the gradient's norm, for the environments and solves of a line search
C4V_ACCURACIES = 1e-13**0.5, 1e-5**0.5  # its bounds
GENERAL_ACCURACIES = 1e-10, 5e-4  # above, faint states still trade places and no step is linear
GAIN_SLOPE = 2  # a step that expects the gain g needs no more accuracy than the slope 2·√g
CAUTION = 1e-2  # on the slope that sets a general accuracy, after a line search has failed
LONGEST_STEP = 0.2  # for tensors of norm 1
LBFGS_MEMORY = 50
ENERGY_DRIFT = 1e-3  # a larger change of the optimum's energy at a larger χ gets a warning


def trial_chi(D: int, symmetric: bool) -> int:
    """The C4v path is cheap, and loses some of its χ to a gap."""
    return max(12, 3 * D**2 // 2) if symmetric else max(8, D**2 + 2)


# Levels: the norm cut, which is relative to N's largest eigenvalue
METRIC_FLOOR = 1e-8  # directions with less relative weight in the site's environment are left out
NORM_RESOLUTION = 1e-7  # and so are those in which the scaled N is rounding error
NOISE_MARGIN = 100  # keep eigenvalues of N above this multiple of its most negative one
LARGEST_NORM_CUT = 0.02  # beyond it, χ is too small
HIGH_NORM_CUT = 1e-5  # from here up a cut costs accuracy
NORM_CUT_STEPS = 10, 3  # so it rises by the first factor below that, and by the second above

# Their precision. An accuracy is a share of the tolerance on a residual.
ROUGH_TOLERANCE = 3e-3  # the default beyond the cheapest problems
SINGLE_PRECISION_TOLERANCE = 1e-4  # from here up, the search runs in float32
ENERGY_ACCURACY = 1e-3  # energies are good to the tolerance's square, and need such products
ERROR_ACCURACY = 1e-2  # an error bar needs one digit
VERDICT_ACCURACY = 1e-1  # a spurious level jumps by far more
HARMLESS_WEIGHT = 1e-6  # directions fainter than this need solves that are tighter in proportion
ROUGH_WEIGHT = 1e-3  # a solve's residual stays below the faintest direction's weight over this
HARMLESS_AMPLIFICATION = 40  # of a product's error by 1/N, which the accuracies above allow for
SINGLE_ROUNDING, DOUBLE_ROUNDING = 1e-6, 1e-12  # no linear solve gets further
RESIDUAL_MARGIN = 30  # by how much rough products may underrate a residual
MATRIX_MARGIN = 1000  # by how much a matrix may err beyond the accuracy of its linear solves
POLISHED_LEVELS = 2  # of each sector of `spectrum`, evaluated again in float64
POLISH_SHARE = 1 / 3  # of the tolerance: if they move by more, float32 has spoiled them all

# The search for the lowest ones, and its rough start at a small χ
LOBPCG_STEPS = 80
SMALL_SECTOR = 50  # columns, up to which the whole H costs no more than the steps of a search
START_NOISE = 0.02
COARSE_STEPS = 15
COARSE_TOLERANCE = 0.1  # a start needs no more
COARSE_NORM_CUT = 1e-3  # above the noise of so small a χ
COARSE_ACCURACY = 3e-3  # of its N, which only preconditions
COARSE_FLOOR = 0.03, 0.3  # that N is lifted to its noise, within these bounds, to be positive
COARSE_ENVIRONMENT_TOLERANCE = 1e-7
COARSE_GAIN = 1.25  # a χ that is not this much smaller saves nothing
HALFWAY_GAIN = 1.8  # half the main χ must be this much larger to tell more than that one
INHERITED_CUT = 1 / 30  # of the norm cut that half the χ needs, for the first attempt

# Their confirmation, and warnings
SECOND_CHI_FACTOR = 1.15  # at least; a gap closer to χ would make the error look too small
SECOND_TOLERANCE = 1e-10  # of the environment at the second χ
NEGLIGIBLE_TRUNCATION = 1e-8  # below it, a second χ that finds no more states has not failed
RELAXATION_GAP = 4  # to the states that a residual mixes in: a flip in four windows
ERROR_MARGIN = 3  # on a level's estimated change; with 2, benchmarks/sweep.py finds short bars
SPURIOUS = 0.2  # a level whose error exceeds this share of its energy, or of 1, is not real
NORM_CHANGE = 0.5  # nor is one whose norm changes by this share
LOST_WEIGHT = 0.01  # if spurious levels take more of a spectrum's weight, it gets a warning
LOW_LEVELS = 10  # of a large spectrum; they and those with that much weight are confirmed singly
RANDOM_SUMS = 4  # of levels, which bound the errors of the rest to about a third
STATIONARY = 0.02  # a larger gradient gets a warning
UNSTABLE = 1e-6  # and so does a level that lies further below zero than this and its error
NO_WEIGHT = 1e-12  # a smaller S(q) is rounding error

# Pairing
POLISH_STEPS = 300
UNPOLISHED = 1e-3  # a larger gradient would move a zero mode by over 0.03
# A mode's brightness is its share in the span of the one-site operators.
DARK_NORM = 0.7  # of u†·N·u - v†·N·v; dark modes of the Heisenberg model at D = 3 have 0 to 0.63
SHOWN_BRIGHTNESS = 0.01  # `spectrum` keeps a brighter mode below that norm, for its weight
FOLLOWED_BRIGHTNESS = 0.2  # and `lowest` follows it: a level may split among several
ZERO_MODE_NORM = 1e-5  # with less, rounding cannot tell a stable mode from an unstable one
SOFTEST_H = 0.1  # for the error of a mode whose variational energy vanishes too
FAINT_NORM = 1e-3  # dark modes live below this eigenvalue of N
MIXING_MARGIN = 1.5  # on the shift that those directions give a level
GOLDSTONE_GAP = 0.01  # a level that lies further from zero than this and its error is gapped
VELOCITY_STEP = 0.08  # small for the lattice's curvature, and large for the zero mode's error
SUSCEPTIBILITY_DRIFT = 0.01  # a larger relative change at the second χ gets a warning

# The error from D
LADDER_MARGIN = 2.5  # on the changes between rungs; ω(π,0) of the Heisenberg model needs 2.1
STEEPEST_FALL = 1e-3  # of the gain from one rung to the next; a search that gains less may be stuck
GENERIC_MOMENTUM = 0.4, 1.3  # no symmetry makes anything vanish there

# Interpolation in q
INTERPOLATION_TOLERANCE = 1e-3  # on the lowest and the bright levels
INTERPOLATION_MARGIN = 2  # on what the momenta that were left out of the fit have shown
BRIGHT_WEIGHT = 0.05  # of the weight of all one-site operators
FINEST_GRID = 8  # 48×48
MOST_PAIRS = 32  # of nodes on one leg of a path
SAMPLED_COLUMNS = 24  # random ones, between which the matrices set their common denominator
NOISE_GAIN = 50  # at most, from the nodes to any momentum; a zero of that denominator has no bound
SCANNED_MOMENTA = 32  # of a finished leg, at which N must be positive
SHORT_LEG = 8  # a path with fewer momenta on a leg is solved point by point
POINT_SYMMETRY = 1e-8  # a larger relative change of a product with H_q breaks a symmetry
ANCHOR_GRID = 24  # the levels of its momenta are the basis for those of a map nearby
ANCHOR_FLOOR = 1e-2  # N is 1 in that basis at the anchor; less is a gauge mode's approach
MAP_POINTS = 100  # along each axis
MAP_BROADENING = 0.05  # about what a band changes from one of those to the next
POWDER_DIRECTIONS = 3000
DENSITY_GRID = 96  # along each axis; the levels of a powder are those of such a grid too

# Results
PATH_POINTS = 40
DRAWN_POINTS = 200  # of a zone's own picture
BINS_IN_A_LINE = 16  # in its half width; the intensity then errs by under 1e-3
DRAWN_CELLS = 4  # along each of a lattice's vectors
OMEGA_POINTS = 400
VISIBLE_WEIGHT = 0.01  # of a typical momentum's brightest pole
BROADENING_SHARE = 0.01  # of the range of energies


def residual_tolerance(D: int, chi: int, frames: int) -> float:
    """Of an eigenvector; its energy is good to the square. Cheap problems are solved tighter."""
    return 2e-5 if D <= 2 and frames * chi**3 <= 2e5 else ROUGH_TOLERANCE


def second_chi(chi: int) -> int:
    """Where levels are confirmed, before it is lowered to a gap."""
    return max(4 * chi // 3 + 3, chi + 5)


def coarse_chi(D: int) -> int:
    """Where N is built as the preconditioner of `lowest`."""
    return max(16, D**2)


# The machine
CACHE_BYTES = 4_000_000
VMAP_BATCH = 8  # below it, the copies that vmap adds cost more than a loop
GPU_BLOCK_BYTES = 2**30
MEMORY_SHARE = 0.8  # of what is free
ASSUMED_MEMORY = 8e9  # where the system does not tell
LOG_SECONDS = 10
CHECKPOINT_SECONDS = 2  # between two saves, at least
CHECKPOINT_SHARE = 0.01  # of the time, at most
POLL_SECONDS = 0.1  # while other ranks finish the last momenta
MEETING_MINUTES = 10  # for all of Slurm's tasks to start
