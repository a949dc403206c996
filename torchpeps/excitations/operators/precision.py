"""How precisely the products with H_q and N_q are taken: their number type, and their solves."""

from typing import NamedTuple

from torchpeps.excitations.operators.effective_hamiltonian import EffectiveOperators

_SINGLE_PRECISION_TOLERANCE = 1e-4  # from here up, the search runs in float32
_NORM_RESOLUTION = 1e-7  # below it, an eigenvalue of the scaled N is rounding error
_ENERGY_ACCURACY = 1e-3  # energies are good to the tolerance's square, and need such products
_ERROR_ACCURACY = 1e-2  # an error bar needs one digit
_VERDICT_ACCURACY = 1e-1  # a spurious level jumps by far more
_PICTURE_ACCURACY = 0.25
_HARMLESS_WEIGHT = 1e-6  # directions fainter than this need solves that are tighter in proportion
_ROUGH_WEIGHT = 1e-3  # a solve's residual stays below the faintest direction's weight over this
_SINGLE_ROUNDING, _DOUBLE_ROUNDING = 1e-6, 1e-12  # no linear solve gets further
RESIDUAL_MARGIN = 30  # by how much rough products may underrate a residual


class Precision(NamedTuple):
    """An *accuracy* is the error that a product may have in the tangent space's scaled basis.

    That basis scales faint directions up to order 1, and with them the error of a linear solve.
    Past a limit that error makes spurious levels, so even rough products keep below it.
    """

    tolerance: float  # on an eigenvector's residual
    single: bool
    strictness: float  # a solve's relative residual over the accuracy
    loosest: float  # residual

    @staticmethod
    def of(operators: EffectiveOperators, faintest: float, tolerance: float) -> "Precision":
        """`faintest` is the least weight in the sites' environments of any direction in use."""
        rough = tolerance >= _SINGLE_PRECISION_TOLERANCE
        single = rough and (operators.point.chi == 1 or operators.resolves_single)
        strictness = min(faintest / _HARMLESS_WEIGHT, 1.0)
        return Precision(tolerance, single, strictness, faintest / _ROUGH_WEIGHT)

    @property
    def resolution(self) -> float:
        """The least eigenvalue of N that can be told from zero."""
        return max(self.tolerance / RESIDUAL_MARGIN, _NORM_RESOLUTION)

    @property
    def double(self) -> "Precision":
        return self._replace(single=False)

    @property
    def stricter(self) -> "Precision":
        """For a search whose result the precise products have contradicted."""
        return self.double._replace(strictness=self.strictness / RESIDUAL_MARGIN)

    @property
    def for_energies(self) -> float:
        """The accuracy of the products that give the result."""
        return self.tolerance * _ENERGY_ACCURACY

    @property
    def for_errors(self) -> float:
        """That of a few products at the second χ."""
        return self.tolerance * _ERROR_ACCURACY

    @property
    def for_matrices(self) -> float:
        """That of full matrices. In single precision other products refine their low levels."""
        return self.for_errors if self.single else self.for_energies

    def for_second_matrices(self, pairing: bool) -> float:
        """That of full matrices at the second χ. With pairing, errors grow near a zero mode."""
        return self.for_errors if pairing else self.for_verdicts

    @property
    def for_verdicts(self) -> float:
        """That which tells a real level from a spurious one."""
        return self.tolerance * _VERDICT_ACCURACY

    @property
    def for_pictures(self) -> float:
        """That of a table's matrices, whose check measures what this leaves."""
        return self.tolerance * _PICTURE_ACCURACY

    def residual(self, accuracy: float) -> float:
        """The relative residual at which a linear solve ends."""
        rounding = _SINGLE_ROUNDING if self.single else _DOUBLE_ROUNDING
        return max(min(accuracy * self.strictness, self.loosest), rounding)
