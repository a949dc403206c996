"""The built-in Hamiltonians with one spin on a tensor.

Antiferromagnets come in a rotated frame, with every second spin turned by π about y, in which
Néel order is uniform. Each knows its rotation, and its docstring gives the laboratory's form.
"""

import math

import torch
from torch import Tensor

from torchpeps.models.model import Model
from torchpeps.spins import exchange, multiplicity, spin_operators, turn_about_y


def ising(field: float, spin: float = 0.5) -> Model:
    """-Σ σᶻσᶻ + field Σ σˣ with σ = S/spin: Pauli matrices, which are critical at field = 3.044.

    Args:
        field: the transverse field, in units of the coupling.
        spin: the spin S of each site.

    Returns:
        The `Model`.
    """
    onsite, bond = field / spin * spin_operators(spin)[0], exchange(0, 0, -1 / spin**2, spin)
    return Model(onsite, bond, name=_name(f"ising({field=:g})", spin))


def heisenberg(jx: float = 1.0, jy: float = 1.0, field: float = 0.0, spin: float = 0.5) -> Model:
    """The Heisenberg antiferromagnet Σ J S·S - field Σ Sʸ on the square lattice.

    Every second spin is turned about y, so that one tensor holds the Néel order. The field lies
    along that axis, and so stays uniform.

    Args:
        jx: J on the horizontal bonds.
        jy: J on the vertical bonds.
        field: in the unit of J.
        spin: the spin S of each site.

    Returns:
        The `Model`.
    """
    changed = (jx, jy, field) != (1, 1, 0)
    return _antiferromagnet(
        f"heisenberg({jx=:g}, {jy=:g}, {field=:g})" if changed else "heisenberg()",
        spin,
        onsite=-field * spin_operators(spin)[1] if field else None,
        bond=(jx * _rotated_exchange(spin), jy * _rotated_exchange(spin)),
    )


def xxz(delta: float, spin: float = 0.5) -> Model:
    """Σ SˣSˣ + SʸSʸ + delta SᶻSᶻ.

    Args:
        delta: the anisotropy: above 1 the z axis is easy.
        spin: the spin S of each site.

    Returns:
        The `Model`.
    """
    return _antiferromagnet(f"xxz({delta=:g})", spin, bond=exchange(-1, 1, -delta, spin))


def j1j2(j2: float, spin: float = 0.5) -> Model:
    """Σ S·S on bonds + j2 Σ S·S on diagonals.

    Args:
        j2: the exchange on the diagonals, in units of that on the bonds.
        spin: the spin S of each site.

    Returns:
        The `Model`.
    """
    bond, diagonal = _rotated_exchange(spin), j2 * exchange(1, 1, 1, spin)
    return _antiferromagnet(f"j1j2({j2=:g})", spin, bond=bond, diagonal=diagonal)


def jq(q: float, j: float = 1.0, spin: float = 0.5) -> Model:
    """j Σ S·S - q Σ (S·S - spin²)(S·S - spin²), over both pairs of a plaquette's opposite bonds.

    Args:
        q: the four-spin coupling.
        j: the exchange.
        spin: the spin S of each site.

    Returns:
        The `Model`.
    """
    bond = _rotated_exchange(spin)
    singlet = (spin**2 * _identity(len(bond)) - bond).view([multiplicity(spin)] * 4)
    pairs = torch.einsum("STst,UVuv->STUVstuv", singlet, singlet)
    pairs = pairs + torch.einsum("TUtu,VSvs->STUVstuv", singlet, singlet)
    return _antiferromagnet(f"jq({q=:g}, {j=:g})", spin, bond=j * bond, plaquette=-q * pairs)


def aklt() -> Model:
    """Spin 2, with the projector on total spin 4 on every bond. Its ground state has D = 2."""
    product, projector = _rotated_exchange(2), _identity(25)
    for total in range(4):
        value = total * (total + 1) / 2 - 6  # S·S at this total spin; it is 4 at total spin 4
        projector = projector @ (product - value * _identity(25)) / (4 - value)
    return Model(bond=projector, rotation=turn_about_y(math.pi, 2), name="aklt()")


def dimers(coupling: float, spin: float = 0.5) -> Model:
    """Columnar dimers: S·S on the horizontal bonds that start at even x, coupling·S·S on the rest.

    Néel order sets in above coupling = 0.524.

    Args:
        coupling: the exchange between the dimers, in units of that within one.
        spin: the spin S of each site.

    Returns:
        The `Model`.
    """
    strong, weak = _rotated_exchange(spin), coupling * _rotated_exchange(spin)
    return _antiferromagnet(
        f"dimers({coupling=:g})", spin, bond={0: (strong, weak), 1: (weak, weak)}, pattern=[[0, 1]]
    )


def triangular(spiral: bool = True, spin: float = 0.5) -> Model:
    """Σ S·S on the triangular lattice: the square lattice's bonds and its rising diagonals.

    Args:
        spiral: whether to turn the spin at (x, y) about y by 120°·(x + y), so that one tensor holds
            the 120° order. Otherwise the model needs the pattern [[0, 1, 2], [2, 0, 1], [1, 2, 0]].
        spin: the spin S of each site.

    Returns:
        The `Model`.
    """
    rotation = turn_about_y(2 * math.pi / 3 if spiral else 0, spin).contiguous()
    step = torch.kron(_identity(len(rotation)), rotation)
    bond = step.mT @ exchange(1, 1, 1, spin) @ step
    diagonal = (step.mT @ bond @ step, None)
    name = _name(f"triangular({spiral=})", spin)
    return Model(bond=bond, diagonal=diagonal, rotation=rotation, name=name)


def _antiferromagnet(name: str, spin: float, **terms: object) -> Model:
    return Model(**terms, rotation=turn_about_y(math.pi, spin), name=_name(name, spin))  # type: ignore[arg-type]


def _name(call: str, spin: float) -> str:
    return call if spin == 0.5 else f"{call[:-1]}, {spin=:g})".replace("(, ", "(")


def _rotated_exchange(spin: float) -> Tensor:
    return exchange(-1, 1, -1, spin)


def _identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device="cpu")
