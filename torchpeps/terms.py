"""The lines of a Hamiltonian for `Model.on`, in the laboratory's frame.

A term on pairs takes all those of a `shell` of neighbours, each once, or the `bond=(i, j, (x, y))`
from atom i to atom j of the cell at x·a₁ + y·a₂, or a list of such bonds. A term on single atoms
takes all, or the `atoms` named. Each is repeated in every cell.

If the lattice has a third vector, `bond=(i, j, (x, y, z))` joins layers. Such a term is
*decoupled*: each of its two spins sees only the other's mean value. So is a term that reaches too
far for the tensors, and any term on two spins with `mean_field=True`.
"""

import inspect
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial, reduce, wraps
from itertools import combinations
from numbers import Integral
from typing import Any, ParamSpec

import numpy as np
from scipy.constants import physical_constants

from torchpeps.crystal.couplings import Coupling
from torchpeps.crystal.lattice import Lattice, Site, shifted
from torchpeps.crystal.symmetry import breaks_symmetry
from torchpeps.runtime.checks import Array, as_tensor, detached, real_array, with_graph
from torchpeps.runtime.diagnostics import warn
from torchpeps.spins import multiplicity, spin_matrices, spin_tensor

__all__ = ["anisotropy", "biquadratic", "dm", "exchange", "field", "operator", "ring", "zeeman"]

_BOHR_MAGNETON = 1000 * physical_constants["Bohr magneton in eV/T"][0]  # meV per tesla

Arguments = ParamSpec("Arguments")


def _differentiable(function: Callable[Arguments, Coupling]) -> Callable[Arguments, Coupling]:
    """The term remembers those of its arguments that require a gradient."""

    @wraps(function)
    def term(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Coupling:
        given = inspect.signature(function).bind(*args, **kwargs).arguments
        plain: Any = {name: detached(value) for name, value in given.items()}
        make: Any = function
        graphs = ((name, with_graph(value)) for name, value in given.items())
        inputs = [(x, partial(_remade, make, plain, name)) for name, x in graphs if x is not None]
        return replace(make(**plain), inputs=tuple(inputs))

    return term


def _remade(
    make: Callable[..., Coupling], given: dict[str, Any], name: str, value: Array
) -> Coupling:
    return make(**given | {name: value})


@_differentiable
def exchange(
    J: Array,
    shell: int | None = None,
    *,
    bond: Any = None,
    symmetric: bool = False,
    mean_field: bool = False,
) -> Coupling:
    """The exchange S_i·J·S_j on each bond, counted once. A positive J is antiferromagnetic.

    Args:
        J: an energy: a number, the three entries of a diagonal, or a 3×3 matrix.
        shell: which neighbours: 1 for the nearest, which is the default, 2 for the next, and so on.
        bond: in place of a shell, the bond (i, j, (x, y)) from atom i to atom j of the cell at x·a₁
            + y·a₂, or a list of bonds. (i, j, (x, y, z)) joins layers.
        symmetric: whether to add every equivalent bond, with the coupling turned as the lattice's
            symmetry requires. A coupling that the symmetry forbids is refused.
        mean_field: whether to decouple the term, so that each spin sees only the other's mean
            value.

    Returns:
        A term for `Model.on`.

    Example:
        >>> terms.exchange((1, 1, 0.9), bond=(0, 0, (1, 0)), symmetric=True)
        exchange((1, 1, 0.9), bond=(0, 0, (1, 0)), symmetric=True)
    """
    matrix = spin_tensor(J, "J")
    if bond is None and not np.allclose(matrix, matrix.T, 1e-10, 0):
        raise ValueError("a J that is not symmetric depends on the bond's direction: give bond=")
    line = _on_pairs("exchange", J, shell, bond, partial(_bilinear, matrix), mean_field)
    if _flag(symmetric, "symmetric"):
        if bond is None:
            raise ValueError("symmetric=True needs the one bond= on which J is given")
        return _with_images(line, matrix, _bilinear)

    def checked_pairs(lattice: Lattice) -> Iterable[Sequence[Site]]:
        if breaks_symmetry(lattice, matrix):
            warn(
                f"{line.name} puts one matrix on bonds of all directions, which breaks the "
                "lattice's symmetry. In a crystal the matrix turns with the bond: give one bond= "
                "and symmetric=True. If this is what you mean, write bond=lattice.bonds(shell)",
                UserWarning,
            )
        return line.sites(lattice)

    return replace(line, sites=checked_pairs) if bond is None else line


@_differentiable
def dm(D: Array, *, bond: Any, symmetric: bool = False, mean_field: bool = False) -> Coupling:
    """The Dzyaloshinskii-Moriya term D·(S_i × S_j). Its sign follows the bond's direction.

    Args:
        D: three energies (x, y, z).
        bond: the bond (i, j, (x, y)) from atom i to atom j of the cell at x·a₁ + y·a₂, or a list of
            bonds. (i, j, (x, y, z)) joins layers.
        symmetric: whether to add every equivalent bond, with the coupling turned as the lattice's
            symmetry requires. A coupling that the symmetry forbids is refused.
        mean_field: whether to decouple the term, so that each spin sees only the other's mean
            value.

    Returns:
        A term for `Model.on`.
    """
    matrix = np.cross(np.eye(3)[:, None], np.eye(3)) @ _vector(D, "D")
    line = _on_pairs("dm", D, None, bond, partial(_bilinear, matrix), mean_field)
    return _with_images(line, matrix, _bilinear) if _flag(symmetric, "symmetric") else line


@_differentiable
def biquadratic(
    B: float, shell: int | None = None, *, bond: Any = None, mean_field: bool = False
) -> Coupling:
    """The biquadratic exchange B·(S_i·S_j)².

    Args:
        B: an energy.
        shell: which neighbours: 1 for the nearest, which is the default, 2 for the next, and so on.
        bond: in place of a shell, the bond (i, j, (x, y)) from atom i to atom j of the cell at x·a₁
            + y·a₂, or a list of bonds. (i, j, (x, y, z)) joins layers.
        mean_field: whether to decouple the term, so that each spin sees only the other's mean
            value.

    Returns:
        A term for `Model.on`.
    """
    strength = _number(B, "B")

    def matrix(spins: list[float]) -> np.ndarray:
        return strength * np.linalg.matrix_power(_bilinear(np.eye(3), spins), 2)

    return _on_pairs("biquadratic", B, shell, bond, matrix, mean_field)


@_differentiable
def field(h: Array, atoms: Any = None) -> Coupling:
    """The term -h·S of a field that is given as an energy.

    Args:
        h: three energies (x, y, z).
        atoms: the number of an atom, or a list of them; by default all.

    Returns:
        A term for `Model.on`.
    """
    vector = _vector(h, "h")
    return replace(
        _on_atoms(f"field({_brief(h)}", atoms, partial(_linear, -vector)), applied=vector
    )


@_differentiable
def zeeman(B: Array, g: Array = 2.0, atoms: Any = None) -> Coupling:
    """The Zeeman term +μ_B·B·g·S, in the model's unit or else in meV. Neutrons see this g too.

    Args:
        B: the field (x, y, z) in tesla.
        g: a number, the three entries of a diagonal, or a 3×3 matrix.
        atoms: the number of an atom, or a list of them; by default all.

    Returns:
        A term for `Model.on`.
    """
    tensor, call = spin_tensor(g, "g"), f"zeeman({_brief(B)}, g={_brief(g)}"
    vector = _BOHR_MAGNETON * _vector(B, "B") @ tensor
    return replace(
        _on_atoms(call, atoms, partial(_linear, vector)), g=tensor, applied=_vector(B, "B")
    )


@_differentiable
def anisotropy(
    D: Array, axis: Array = (0, 0, 1), atoms: Any = None, *, symmetric: bool = False
) -> Coupling:
    """The single-ion anisotropy D·(axis·S)², or S·D·S with a matrix.

    Args:
        D: an energy, which is negative for an easy axis; or a diagonal or a 3×3 matrix.
        axis: the direction, if D is one number.
        atoms: the number of an atom, or a list of them; by default all, or with `symmetric` atom 0.
        symmetric: whether to add every equivalent atom, with the anisotropy turned as the lattice's
            symmetry requires.

    Returns:
        A term for `Model.on`.
    """
    name, matrix = f"anisotropy({_brief(D)}", spin_tensor(D, "D")
    if real_array(D, "D").ndim == 0:
        if not (direction := _vector(axis, "axis")).any():
            raise ValueError("axis is zero")
        name += f", axis={_brief(axis)}"
        matrix = matrix[0, 0] * np.outer(direction, direction) / (direction @ direction)
    elif not np.array_equal(axis, (0, 0, 1)):
        raise ValueError("anisotropy takes an axis only with one number as D")
    matrix, symmetric = (matrix + matrix.T) / 2, _flag(symmetric, "symmetric")
    line = _on_atoms(name, 0 if symmetric and atoms is None else atoms, partial(_quadratic, matrix))
    return _with_images(line, matrix, _quadratic) if symmetric else line


@_differentiable
def ring(K: complex, sites: Sequence[Any] | None = None) -> Coupling:
    """The ring exchange K·P + K*·P⁻¹, where P moves each spin to the next site of a loop.

    Args:
        K: an energy, which may be complex.
        sites: the sites, each `atom` or `(atom, (x, y))` for the cell at x·a₁ + y·a₂. By default
            every loop of four nearest neighbours, anticlockwise.

    Returns:
        A term for `Model.on`.
    """
    if (number := as_tensor(K, "K")).ndim:
        raise ValueError(f"K must be one number; got {K!r}")
    strength = complex(number.item())

    def matrix(spins: list[float]) -> np.ndarray:
        if len(set(spins)) > 1:
            raise ValueError("its spins must be equal")
        shape = [multiplicity(spins[0])] * len(spins)
        identity = np.eye(shape[0] ** len(shape))
        cycle = np.moveaxis(identity.reshape(*shape, -1), len(shape) - 1, 0).reshape(identity.shape)
        return strength * cycle + strength.conjugate() * cycle.T

    name = f"ring({number.item():g}" + (")" if sites is None else f", sites={sites})")
    return Coupling(name, _loops if sites is None else _named(sites), matrix)


@_differentiable
def operator(
    matrix: Array, sites: Sequence[Any], name: str = "operator", *, mean_field: bool = False
) -> Coupling:
    """Any matrix on some sites. An atom of spin S stands for any system of 2S + 1 states.

    Args:
        matrix: the operator, with its sites in the order of `kron`.
        sites: the sites, each `atom` or `(atom, (x, y))` for the cell at x·a₁ + y·a₂.
        name: for printouts and messages.
        mean_field: whether to decouple the term, so that each spin sees only the other's mean
            value.

    Returns:
        A term for `Model.on`.
    """
    array = as_tensor(matrix, name).numpy(force=True)
    return Coupling(f"{name}(sites={sites})", _named(sites), lambda _: array, _flag(mean_field))


def _on_pairs(
    kind: str,
    value: Array,
    shell: int | None,
    bond: Any,
    matrix: Callable[[list[float]], np.ndarray],
    mean_field: bool,
) -> Coupling:
    if shell is not None and bond is not None:
        raise ValueError(f"{kind} takes shell or bond, but not both")

    def pairs(lattice: Lattice) -> Iterator[list[Site]]:
        bonds = lattice.bonds(1 if shell is None else shell) if bond is None else bond
        single = not isinstance(bonds, Sequence) or not bonds or not isinstance(bonds[0], Sequence)
        for each in [bonds] if single else bonds:
            if not isinstance(each, Sequence) or len(each) not in (2, 3):
                raise ValueError(f"a bond is (i, j, (x, y)), with the cell of j; got {each!r}")
            yield [lattice.site(each[0]), lattice.site(each[1:] if len(each) == 3 else each[1])]

    place = f"bond={bond}" if bond is not None else f"shell={1 if shell is None else shell}"
    return Coupling(f"{kind}({_brief(value)}, {place})", pairs, matrix, _flag(mean_field))


def _on_atoms(call: str, atoms: Any, matrix: Callable[[list[float]], np.ndarray]) -> Coupling:
    def sites(lattice: Lattice) -> list[list[Site]]:
        chosen = range(len(lattice)) if atoms is None else np.atleast_1d(atoms).tolist()
        return [[lattice.site(atom)] for atom in chosen]

    name = call + (")" if atoms is None else f", atoms={atoms})")
    return Coupling(name, sites, matrix)


def _named(sites: Sequence[Any]) -> Callable[[Lattice], list[list[Site]]]:
    listed = [sites] if isinstance(sites, Integral) else sites
    return lambda lattice: [[lattice.site(site) for site in listed]]


def _loops(lattice: Lattice) -> list[list[Site]]:
    """Each loop of four nearest neighbours once, from its least site and anticlockwise."""
    bonds = lattice.bonds()
    steps = [(i, (j, cell)) for i, j, cell in bonds] + [
        (j, (i, (-x, -y))) for i, j, (x, y) in bonds
    ]

    def beside(site: Site) -> set[Site]:
        return {shifted(other, site[1]) for atom, other in steps if atom == site[0]}

    loops = []
    for first in (lattice.site(atom) for atom in range(len(lattice))):
        for second, fourth in combinations(sorted(beside(first)), 2):
            for third in sorted(beside(second) & beside(fourth) - {first}):
                loop = [first, second, third, fourth]
                diagonals = [
                    lattice.cartesian(loop[n + 2]) - lattice.cartesian(loop[n]) for n in (0, 1)
                ]
                if first == min(loop, key=lambda site: site[::-1]):
                    loops.append(loop if np.cross(*diagonals)[2] >= 0 else loop[::-1])
    if not loops:
        raise ValueError("this lattice has no loop of four nearest neighbours; give sites=")
    return loops


def _bilinear(matrix: np.ndarray, spins: list[float]) -> np.ndarray:
    first, second = map(spin_matrices, spins)
    return reduce(np.add, map(np.kron, first, np.tensordot(matrix, second, 1)))


def _linear(vector: np.ndarray, spins: list[float]) -> np.ndarray:
    return np.tensordot(vector, spin_matrices(spins[0]), 1)


def _quadratic(matrix: np.ndarray, spins: list[float]) -> np.ndarray:
    return np.einsum("ab,aij,bjk->ik", matrix, *[spin_matrices(spins[0])] * 2)


def _with_images(
    line: Coupling, tensor: np.ndarray, matrix: Callable[[np.ndarray, list[float]], np.ndarray]
) -> Coupling:
    return replace(line, name=f"{line.name[:-1]}, symmetric=True)", symmetric=(tensor, matrix))


def _vector(value: Array, name: str) -> np.ndarray:
    if (vector := real_array(value, name)).shape != (3,):
        raise ValueError(f"{name} must be three numbers (x, y, z); got {value!r}")
    return vector


def _number(value: float, name: str) -> float:
    if (number := real_array(value, name)).ndim:
        raise ValueError(f"{name} must be one number; got {value!r}")
    return float(number)


def _flag(value: bool, name: str = "mean_field") -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False; got {value!r}")
    return bool(value)


def _brief(value: Array) -> str:
    array = real_array(value, "the value")
    return f"({', '.join(map(_brief, array))})" if array.ndim else f"{array:.6g}"
