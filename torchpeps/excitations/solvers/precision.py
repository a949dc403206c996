"""How precisely the products with H_q and N_q are taken: their number type, and their solves."""

from typing import NamedTuple

import torch

from torchpeps import defaults
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.linalg.lobpcg import Blocks


class Precision(NamedTuple):
    """An *accuracy* is the error that a product may have in the tangent space's scaled basis.

    That basis scales faint directions up to order 1, and with them the error of a linear solve.
    Past a limit that error makes spurious levels, so even rough products keep below it.
    """

    tolerance: float  # on an eigenvector's residual
    single: bool
    strictness: float  # a solve's relative residual over the accuracy
    loosest: float  # residual
    noise: float = 0.0  # of N, beyond that of the solves

    @staticmethod
    def of(space: TangentSpace, tolerance: float) -> "Precision":
        faintest = float(torch.cat(space.scales).min()) ** 2
        single = tolerance >= defaults.SINGLE_PRECISION_TOLERANCE
        strictness = min(faintest / defaults.HARMLESS_WEIGHT, 1.0)
        return Precision(tolerance, single, strictness, faintest / defaults.ROUGH_WEIGHT)

    @property
    def resolution(self) -> float:
        """The least eigenvalue of N that can be told from zero."""
        return max(self.tolerance / defaults.RESIDUAL_MARGIN, defaults.NORM_RESOLUTION, self.noise)

    @property
    def double(self) -> "Precision":
        return self._replace(single=False)

    @property
    def stricter(self) -> "Precision":
        """For a search whose result the precise products have contradicted."""
        return self.double._replace(strictness=self.strictness / defaults.RESIDUAL_MARGIN)

    @property
    def for_energies(self) -> float:
        """The accuracy of the products that give the result."""
        return self.tolerance * defaults.ENERGY_ACCURACY

    @property
    def for_errors(self) -> float:
        """That of a few products at the second χ."""
        return self.tolerance * defaults.ERROR_ACCURACY

    @property
    def for_matrices(self) -> float:
        """That of full matrices. In single precision others polish their low levels."""
        return self.for_errors if self.single else self.for_energies

    @property
    def for_verdicts(self) -> float:
        """That which tells a real level from a spurious one."""
        return self.tolerance * defaults.VERDICT_ACCURACY

    def residual(self, accuracy: float) -> float:
        """The relative residual at which a linear solve ends."""
        rounding = defaults.SINGLE_ROUNDING if self.single else defaults.DOUBLE_ROUNDING
        return max(min(accuracy * self.strictness, self.loosest), rounding)


def tightening(frames: Blocks) -> float:
    """The factor on an accuracy for coordinates that divide by small eigenvalues of N."""
    largest = torch.cat([frame.abs().square().sum(0) for frame in frames]).max()
    return min(defaults.HARMLESS_AMPLIFICATION / float(largest), 1.0)
