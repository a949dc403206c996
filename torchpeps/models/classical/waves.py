"""The wave vectors at which a model may order, from the Fourier transform of its couplings.

This is the method of Luttinger and Tisza. It leaves out fields and terms on more atoms, and so only
suggests where to look: energies come from product states.
"""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np

from torchpeps import defaults
from torchpeps.geometry.grid import Position
from torchpeps.models.classical.frames import is_collinear
from torchpeps.models.crystal import Crystal
from torchpeps.models.model import Model
from torchpeps.models.pairs import Pair, PairCouplings, factorised
from torchpeps.spins import multiplicity, on_factor, spin_matrices

# Of the lowest eigenvalue. Quantum fluctuations of spins 1/2 make up for about so much.
_WINDOW = 0.4
_GRID = 24
_PITCH_TOLERANCE = 1e-4  # radians
_DEGENERATE = 1e-9  # relative


class Waves:
    """Wave vectors q are the phases along a₁, a₂ and a₃. Without a lattice, tensors are atoms."""

    def __init__(self, model: Model, pairs: list[Pair]) -> None:
        self._crystal, self._cell = model.crystal, model.local.cell
        count = len(self._crystal.lattice if self._crystal else self._cell)
        self._couplings = PairCouplings.of(pairs, count)
        stacked = self._couplings.shifts[:, 2].any()
        self._across = math.tau * np.fft.fftfreq(defaults.PITCH_GRID if stacked else 1)

    @staticmethod
    def of(model: Model) -> "Waves | None":
        """None if no term couples two atoms."""
        pairs = [x for x in _pairs(model) if np.linalg.norm(x.left) * np.linalg.norm(x.right) > 0]
        return Waves(model, pairs) if pairs else None

    def energies(self, q: np.ndarray) -> np.ndarray:
        """The lowest eigenvalue of J(q), for rows q."""
        return np.linalg.eigvalsh(self._couplings.at(q))[..., 0]

    def minima(self) -> list[np.ndarray]:
        """The local minima that are low enough to compete, one of each ±q and the lowest first."""
        angles = math.tau * np.fft.fftfreq(_GRID)
        grid = np.stack(np.meshgrid(angles, angles, self._across, indexing="ij"), -1)
        values = self.energies(grid)
        slack = _DEGENERATE * abs(values).max()
        around = [np.roll(values, x, (0, 1, 2)) for x in product((-1, 0, 1), repeat=3)]
        low = (values <= np.min(around, 0) + slack) & (values <= (1 - _WINDOW) * values.min())
        order = np.lexsort((-_commensurability(grid[low]), np.round(values[low] / slack)))
        return _without_opposites(grid[low][order])

    def lowest(self) -> np.ndarray:
        """The global minimum, off the grid."""
        from scipy.optimize import minimize  # slow to import

        start, size = self.minima()[0], 2 + (len(self._across) > 1)
        simplex = start[:size] + np.eye(size + 1, size, -1) * math.pi / _GRID
        options = {"initial_simplex": simplex, "xatol": _PITCH_TOLERANCE, "fatol": math.inf}
        found = minimize(
            lambda q: self.energies(np.pad(q, (0, 3 - size))),
            start[:size],
            method="Nelder-Mead",
            options=options,
        )
        lower = found.fun < self.energies(start) * (1 + _DEGENERATE)
        q = np.pad(found.x, (0, 3 - size)) if lower else start
        return np.where(abs(q - start) < 10 * _PITCH_TOLERANCE, start, q)

    def commensurate(self, periods: Sequence[int], any_angle: bool) -> list[np.ndarray]:
        """Those of these periods that are low enough to compete, the lowest first.

        Only collinear waves count unless `any_angle`. Each has its best phase between layers.
        """
        steps = {(m / n, k / n) for n in periods for m, k in product(range(n), repeat=2)}
        plane = [x for x in math.tau * np.array(sorted(steps)) if any_angle or is_collinear(x)]
        grid = np.array([[[*q, z] for z in self._across] for q in plane])
        values, floor = self.energies(grid), self.energies(self.minima()[0])
        values = np.round(values / (_DEGENERATE * abs(floor)))
        best, values = grid[np.arange(len(grid)), values.argmin(1)], values.min(1)
        order = np.lexsort((-_commensurability(best), values))
        return _without_opposites(best[order][values[order] * _DEGENERATE <= _WINDOW - 1])

    def spins(self, q: np.ndarray, position: Position, phases: np.ndarray) -> np.ndarray:
        """States [part, d, phase] on one tensor, whose atoms follow the lowest wave of this q."""
        couplings, crystal = self._couplings, self._crystal
        wave = np.linalg.eigh(couplings.at(q))[1][:, 0].reshape(couplings.cell_size, -1)
        wave = wave / np.exp(0.5j * np.angle((wave**2).sum()))  # real, if it is collinear
        sites = crystal.sites(position) if crystal else [(self._cell.site(*position), position)]
        sizes = crystal.sizes if crystal else [couplings.operators.shape[1]]
        fields = []
        for n, (atom, cell) in enumerate(sites):
            means = np.outer(np.exp(1j * (phases + q[: len(cell)] @ cell)), wave[atom]).real
            operators = couplings.operators[:, : sizes[n], : sizes[n]]
            fields.append(np.tensordot(means, operators, 1))
        if not (crystal and crystal.by_atom):
            fields = [np.sum([on_factor(x, n, sizes) for n, x in enumerate(fields)], 0)]
        states = [np.linalg.eigh(field)[1][..., -1].T for field in fields]
        return np.stack([np.pad(x, ((0, max(map(len, states)) - len(x)), (0, 0))) for x in states])


def _pairs(model: Model) -> list[Pair]:
    """Between atoms, without their one-site parts, and padded with zeros to the largest spin."""
    if crystal := model.crystal:
        sizes = [multiplicity(spin) for spin in crystal.spins]
        terms = [(x.matrix, x.sites) for x in crystal.sums]
    else:
        cell = model.local.cell
        sizes = [model.d] * len(cell)
        terms = [
            (matrix, tuple((cell.site(*x), x) for x in places))
            for matrix, places in model.local.placed(cell)
        ]

    def connected(operators: np.ndarray) -> np.ndarray:
        size = operators.shape[1]
        traceless = operators - np.einsum("nss,ab->nab", operators, np.eye(size) / size)
        return np.pad(traceless, [(0, 0), *[(0, max(sizes) - size)] * 2])

    found = []
    for matrix, sites in terms:
        if len(sites) == 2:
            (i, start), (j, end) = sites
            left, right = map(connected, factorised(matrix, sizes[i], sizes[j]))
            found.append(
                Pair(left, right, (i, j), np.subtract((*end, 0)[:3], (*start, 0)[:3]).tolist())
            )
    return found + (_anisotropies(crystal, max(sizes)) if crystal and found else [])


def _anisotropies(crystal: Crystal, size: int) -> list[Pair]:
    """The part of each one-atom term that is quadratic in a classical spin, as a term on a pair."""
    found, units = [], np.eye(3)
    for _, matrix, ((atom, _), *others), _ in crystal.sums:
        if not others:
            spin = spin_matrices(crystal.spins[atom]) / crystal.spins[atom]
            directions = units[:, None] + units  # the diagonal is along the axes
            states = np.linalg.eigh(np.tensordot(directions, spin, 1))[1][..., [0, -1]]
            energies = np.einsum("abSn,Ss,absn->ab", states.conj(), matrix, states).real / 2
            own = np.diag(energies)
            form = energies - (own[:, None] + own) / 2 + np.diag(own - own.mean())
            spin = np.pad(spin, [(0, 0), *[(0, size - len(matrix))] * 2])
            found.append(Pair(spin, np.tensordot(form, spin, 1), (atom, atom), (0, 0, 0)))
    return found


def _commensurability(q: np.ndarray) -> np.ndarray:
    """For rows q, a number that is larger the shorter their period is."""
    steps = np.rint(q * 120 / math.tau).astype(int)  # 120 holds every period up to 6, and the grid
    return np.gcd(np.gcd.reduce(steps, axis=1), 120)


def _without_opposites(momenta: np.ndarray) -> list[np.ndarray]:
    phases = np.exp(1j * momenta)
    opposite = abs(phases[:, None] - phases.conj()).max(2, initial=0) < 1e-9
    return list(momenta[~np.tril(opposite, -1).any(1)])
