"""Defaults, limits, and the thresholds that several modules share.

Energies are in units of `Model.scale`.
"""

SYMMETRY_TOLERANCE = 1e-12  # a larger relative asymmetry takes the general path


def chi(D: int) -> int:
    return max(16, 4 * D**2)


def first_chi(D: int) -> int:
    """Where `accuracy` starts. At D = 3, χ = 12 is off by 1 to 2% for two lattices."""
    return max(D**2 + 3 * (D - 2), 15 if D > 2 else 1)


def search_chi(D: int) -> int:
    """Where `ground_state(chi="auto")` starts."""
    return max(8, 2 * D**2)


def next_chi(chi: int) -> int:
    return max(3 * chi // 2, chi + 2)


ACCURACY = 0.005  # of `Excitation.of`, as a share of the bright bands' height
FIT_ACCURACY = 1e-5  # that of the products in a fit, whose finite differences magnify errors

# The environment
CORNER_FLOOR = 1e-10  # the response divides by the corner's values, so smaller ones are dropped
GAP_RATIO = 0.9  # a cut is at a gap if the first dropped over the last kept value is below this
ENERGY_TOLERANCE = 1e-9  # of an environment that gives nothing but an energy
GROWTH_STEPS = 4
CTMRG_ROUNDS = 16  # each converges at a fixed cut, then looks at the spectrum again
CTMRG_FREE_ROUNDS = 4  # after these, χ may only fall
CTMRG_ROUND_STEPS = 300
SETTLED_CHANGE = 1e-4  # below it the spectrum tells a tie from a gap
FOLLOWING_STEPS = 100  # at most, for one trial of a line search

# Its response
GMRES_RESTART = 40
MULTIPLIER_TOLERANCE = 1e-10
RESPONSE_TOLERANCE = 1e-10

# Terms
ROUNDING = 1e-14  # a smaller share of a term is dropped

# Limits, well above real use, which refuse a mistake before it takes the machine
LARGEST_ARRAY = 2**26  # entries of an input
LARGEST_RESULT = 2**28  # entries of an intensity
SIZES_OF_TERMS = 1e-100, 1e100  # beyond these, their squares leave the range of numbers
LARGEST_d = 64
LARGEST_PATTERN = 625  # entries
LARGEST_COUPLING = 4096  # states of the atoms that one term couples
MOST_ATOMS = 100  # in a lattice's cell
MOST_SHELLS = 20
MOST_POINTS = 10**6
LARGEST_CHI = 10**5
LARGEST_D = 64

# The class of tensors, and the cell
SIGN_TOLERANCE = 1e-10  # a smaller share of a term is rounding error
EXACT_GAIN = 1e-9  # a state from which no more can be gained counts as exact
PRODUCT_STEPS = 150
ORDER_GAIN = 1e-4  # a larger cell, or a complex product state, must be lower by this much
LARGEST_CELL = 6  # that `pattern="auto"` tries, unless the model's own is over half as large

# Internal symmetries
EXACT_SYMMETRY = 1e-8  # sectors share their products, so what leaks between them must not show

# Lattices, and their rotating frames
SAME_LENGTH = 1e-3  # relative; positions are typed with three or four digits
PITCH_GRID = 12  # it holds the periods 2, 3, 4 and 6
PITCH_DIGITS = 6  # so that every machine finds the same frame
SPIRAL_TIE = 1e-6  # two orders that are closer are degenerate

# The ground state
GRADIENT_TOLERANCE = 1e-7
FLAT_GRADIENT = 1e-4  # no run with more has converged just because its energy has stopped falling
MAX_STEPS = 500
TRIAL_STEPS = 25


def trial_chi(D: int, symmetric: bool) -> int:
    """The C4v path is cheap, and loses some of its χ to a gap."""
    return max(12, 3 * D**2 // 2) if symmetric else max(8, D**2 + 2)


# Levels
METRIC_FLOOR = 1e-8  # directions with less weight in the site's environment are left out
ROUGH_TOLERANCE = 3e-3  # on a residual: the default beyond the cheapest problems
EIGENSOLVER_STEPS = 80
ERROR_MARGIN = 3  # on a level's estimated change; with 2, benchmarks/sweep.py finds short bars
SPURIOUS = 0.2  # a level whose error exceeds this share of its energy, or of 1, is not real
LOST_WEIGHT = 0.01  # if spurious levels take more of a spectrum's weight, it gets a warning
UNSTABLE = 1e-6  # a level further below zero than this and its error gets a warning
NO_WEIGHT = 1e-12  # a smaller S(q) is rounding error
FAINT_NORM = 1e-3  # a one-site operator with a smaller norm on the state counts as none
GENERIC_MOMENTUM = 0.4, 1.3  # no symmetry makes anything vanish there

# Interpolation in q
INTERPOLATION_TOLERANCE = 1e-3  # on the lowest and the bright levels
MAP_POINTS = 100  # along each axis
MAP_BROADENING = 0.05  # about what a band changes from one of those to the next
POWDER_DIRECTIONS = 3000
DENSITY_GRID = 96  # along each axis; the levels of a powder are those of such a grid too

# Results
PATH_POINTS = 40
DRAWN_CELLS = 4  # along each of a lattice's vectors
OMEGA_POINTS = 400
BROADENING_SHARE = 0.01  # of the range of energies


def residual_tolerance(D: int, chi: int, frames: int) -> float:
    """Of an eigenvector; its energy is good to the square. Cheap problems are solved tighter."""
    return 2e-5 if D <= 2 and frames * chi**3 <= 2e5 else ROUGH_TOLERANCE


def second_chi(chi: int) -> int:
    """Where levels are confirmed, before it is lowered to a gap."""
    return max(4 * chi // 3 + 3, chi + 5)


# The machine
VMAP_BATCH = 8  # below it, the copies that vmap adds cost more than a loop
MEMORY_SHARE = 0.8  # of what is free
