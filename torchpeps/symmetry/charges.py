"""A symmetry as the charges of the states on every leg, and what follows for tensors B."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from torchpeps.geometry.grid import rotate
from torchpeps.linalg.subspaces import seeded_normal

_BROKEN_SYMMETRY = 1e-7  # an environment that conserves the charge less well has broken it


class Charges(NamedTuple):
    """In the right basis on each leg, every entry of a tensor has a charge, and the state has 0.

    A U(1) charge that alternates from site to site, as Sᶻ does in a Néel state's rotated frame,
    changes q. Then only its size is a quantum number, and it is not `signed`.
    """

    group: str  # "U(1)" or "Z2"
    spins: Tensor  # [site, s, state]: the basis of each physical leg
    bonds: Tensor  # [frame, u, state]: that of each frame's upper leg
    table: Tensor  # [site, s, u, r, d, l]: the charge of each entry in these bases
    signed: bool

    @property
    def unsigned(self) -> "Charges":
        return self._replace(table=self.table.abs(), signed=False)

    def applied(self, factors: Tensor, tensors: Tensor) -> Tensor:
        """Tensors [..., site, s, u, r, d, l], with each entry in these bases times its factor."""
        entries = in_bases(tensors, self.spins.mH, self.bonds.mH)
        image = in_bases(factors * entries, self.spins, self.bonds)
        return image if tensors.is_complex() else image.real

    def neutral(self, tensors: Tensor) -> Tensor:
        """Their part that has the symmetry."""
        return self.applied(self.table == 0, tensors)

    def conserved_by(self, function: Callable[[Tensor], Tensor], like: Tensor) -> bool:
        """Whether a linear function of tensors such as these leaves every charge as it is."""
        tensors = seeded_normal(like.shape, like, seed=0)
        first = function(self.applied(self.table, tensors))
        miss = first - self.applied(self.table, function(tensors))
        return bool(miss.norm() <= _BROKEN_SYMMETRY * first.norm())


def in_bases(tensors: Tensor, spins: Tensor, bonds: Tensor) -> Tensor:
    """Complex tensors [..., site, s, u, r, d, l], with a matrix applied to every leg."""
    shape = tensors.shape
    tensors = (spins @ tensors.to(spins).flatten(-4)).view(shape)
    for matrices in bonds.chunk(4):
        tensors = rotate((matrices[:, None] @ tensors.flatten(-3)).view(shape), 1)
    return tensors.contiguous()


def entry_charges(spins: Tensor, bonds: Tensor) -> Tensor:
    """The sum over the legs of each entry, from the charges [site, s] and [frame, u]."""
    total = spins
    for leg in bonds.chunk(4):
        total = total[..., None] + leg.view(len(leg), *[1] * (total.ndim - 1), -1)
    return total
