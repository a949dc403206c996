"""The built-in Hamiltonians.

Antiferromagnets come in a rotated frame, with every second spin turned by π about y, in which
Néel order is uniform. Each knows its rotation, and its docstring gives the laboratory's form.
"""

import math

import torch
from torch import Tensor

from torchpeps.models.model import Model
from torchpeps.models.spins import exchange, spin_operators, turn_about_y


def ising(field: float) -> Model:
    """-Σ σᶻσᶻ + field Σ σˣ, in Pauli matrices. Critical at field = 3.044."""
    return Model(2 * field * spin_operators()[0], exchange(0, 0, -4), name=f"ising({field=:g})")


def heisenberg(jx: float = 1.0, jy: float = 1.0, field: float = 0.0) -> Model:
    """Σ J S·S - field Σ Sʸ, with J = jx on horizontal and jy on vertical bonds.

    The field lies along y, the axis of the rotation, so that it stays uniform.
    """
    changed = (jx, jy, field) != (1, 1, 0)
    return _antiferromagnet(
        f"heisenberg({jx=:g}, {jy=:g}, {field=:g})" if changed else "heisenberg()",
        onsite=-field * spin_operators()[1] if field else None,
        bond=(jx * _rotated_exchange(), jy * _rotated_exchange()),
    )


def xxz(delta: float) -> Model:
    """Σ SˣSˣ + SʸSʸ + delta SᶻSᶻ."""
    return _antiferromagnet(f"xxz({delta=:g})", bond=exchange(-1, 1, -delta))


def j1j2(j2: float) -> Model:
    """Σ S·S on bonds + j2 Σ S·S on diagonals."""
    return _antiferromagnet(
        f"j1j2({j2=:g})", bond=_rotated_exchange(), diagonal=j2 * exchange(1, 1, 1)
    )


def jq(q: float, j: float = 1.0) -> Model:
    """j Σ S·S - q Σ (S·S - 1/4)(S·S - 1/4), over both pairs of parallel bonds of each plaquette."""
    singlet = (_identity(4) / 4 - _rotated_exchange()).view(2, 2, 2, 2)
    pairs = torch.einsum("STst,UVuv->STUVstuv", singlet, singlet)
    pairs = pairs + torch.einsum("TUtu,VSvs->STUVstuv", singlet, singlet)
    return _antiferromagnet(
        f"jq({q=:g}, {j=:g})", bond=j * _rotated_exchange(), plaquette=-q * pairs
    )


def aklt() -> Model:
    """Spin 2, with the projector on total spin 4 on every bond. Its ground state has D = 2."""
    product, projector = _rotated_exchange(2), _identity(25)
    for total in range(4):
        value = total * (total + 1) / 2 - 6  # S·S at this total spin; it is 4 at total spin 4
        projector = projector @ (product - value * _identity(25)) / (4 - value)
    return Model(bond=projector, rotation=turn_about_y(math.pi, 2), name="aklt()")


def dimers(coupling: float) -> Model:
    """Columnar dimers: S·S on the horizontal bonds that start at even x, coupling·S·S on the rest.

    Néel order sets in above coupling = 0.524.
    """
    strong, weak = _rotated_exchange(), coupling * _rotated_exchange()
    return _antiferromagnet(
        f"dimers({coupling=:g})", bond={0: (strong, weak), 1: (weak, weak)}, pattern=[[0, 1]]
    )


def triangular(spiral: bool = True) -> Model:
    """Σ S·S on the triangular lattice: the square lattice's bonds and its rising diagonals.

    With `spiral`, the spin at (x, y) is turned about y by 120°·(x + y). That makes the 120° order
    uniform, so one tensor holds it. Without, the model is in the laboratory's frame and needs the
    pattern [[0, 1, 2], [2, 0, 1], [1, 2, 0]].
    """
    rotation = turn_about_y(2 * math.pi / 3 if spiral else 0).contiguous()
    step = torch.kron(_identity(2), rotation)
    bond = step.mT @ exchange(1, 1, 1) @ step
    diagonal = (step.mT @ bond @ step, None)
    return Model(bond=bond, diagonal=diagonal, rotation=rotation, name=f"triangular({spiral=})")


def _antiferromagnet(name: str, **terms: object) -> Model:
    return Model(**terms, rotation=turn_about_y(math.pi), name=name)  # type: ignore[arg-type]


def _rotated_exchange(spin: float = 0.5) -> Tensor:
    return exchange(-1, 1, -1, spin)


def _identity(size: int) -> Tensor:
    return torch.eye(size, dtype=torch.float64, device="cpu")
