"""All that decides the numbers of an `Excitation`, and with that the key of its checkpoints."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from numbers import Real
from typing import Any, Self

from torchpeps import defaults
from torchpeps.groundstate.classical import by_atom
from torchpeps.io.archive import FORMAT_VERSION
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.runtime.checks import one_of, positive_integer


@dataclass(frozen=True)
class Recipe:
    """The settings are those that `Excitation` documents."""

    chi: int
    method: str = "ctmrg"
    adjust_chi: bool = True
    projectors: str = "responding"
    norm_cut: float | None = None
    second_chi: int | None = None
    tolerance: float | None = None
    pairing: bool | str = False
    accuracy: float | None = None
    problem: Mapping[str, Any] = field(default_factory=dict)  # the model and the state
    format_version: int = FORMAT_VERSION  # an earlier one for a folder that began under it

    @staticmethod
    def checked(D: int, chi: int | None = None, **settings: Any) -> "Recipe":
        """Before anything is contracted."""
        given = Recipe(0, **settings)
        accuracy, second_chi, pairing = given.accuracy, given.second_chi, given.pairing
        frozen = one_of(given.projectors, "projectors", "responding", "frozen") == "frozen"
        one_of(given.method, "method", "ctmrg", "vumps")
        if accuracy is not None and not (isinstance(accuracy, Real) and 1e-6 <= accuracy <= 0.1):
            raise ValueError(
                "accuracy is the error wanted, as a share of the bands' height, and must lie "
                f"between 1e-6 and 0.1; got {accuracy!r}"
            )
        if accuracy and (second_chi is not None or frozen):
            raise ValueError(
                "accuracy chooses second_chi and the projectors itself; leave them out"
            )
        if chi is None:
            chi = defaults.first_chi(D) if accuracy else defaults.chi(D)
        chi = positive_integer(chi, "chi", defaults.LARGEST_CHI)
        if (
            second_chi not in (None, 0)
            and positive_integer(second_chi, "second_chi", defaults.LARGEST_CHI) <= chi
        ):
            raise ValueError(f"second_chi must be above chi = {chi}, or 0; got {second_chi}")
        if given.norm_cut is not None and not 0 <= given.norm_cut < 1:
            raise ValueError(f"norm_cut must lie between 0 and 1; got {given.norm_cut}")
        if given.tolerance is not None and not 1e-10 <= given.tolerance <= 1e-2:
            raise ValueError(f"tolerance must lie between 1e-10 and 1e-2; got {given.tolerance}")
        if isinstance(pairing, str) and pairing not in ("full", "auto"):
            raise ValueError(f'pairing must be False, True, "auto" or "full"; got {pairing!r}')
        if pairing and frozen and pairing != "auto":
            raise ValueError(
                'pairing needs the derivative of the energy itself: projectors="responding"'
            )
        return replace(
            given,
            chi=chi,
            second_chi=defaults.next_chi(chi) if accuracy else second_chi,
            pairing=not frozen and (pairing if isinstance(pairing, str) else bool(pairing)),
            accuracy=accuracy and float(accuracy),
        )

    def about(self, peps: PEPS, model: Model) -> Self:
        problem: dict[str, Any] = {
            "model": model.describe(),
            "state": peps.fingerprint(),
            "D": peps.D,
            "zone": model.crystal and model.zone.record(),
            "spins": model.crystal and model.crystal.tensor_spins,
        }
        if peps.D == 1 and by_atom(peps, model):
            problem["by_atom"] = True
        return replace(self, problem=problem)

    @property
    def full_pairing(self) -> bool:
        """Whether all of K counts."""
        return self.pairing == "full"

    @property
    def polishes(self) -> bool:
        """Whether levels belong to a copy of the state that is stationary at the χ in use."""
        return self.full_pairing or (self.pairing is True and self.format_version < 4)

    @property
    def parameters(self) -> dict[str, Any]:
        """As results store them."""
        found = dict(self.problem) | asdict(self) | {"pairing": self.pairing or None}
        del found["problem"], found["format_version"]
        if self.accuracy is None:
            del found["accuracy"]
        if self.pairing and self.format_version < 3:
            found["pairing"] = True
        elif self.pairing:
            found["restricted_pairing"] = self.pairing != "full"
        return found

    def key(self, **request: Any) -> dict[str, Any]:
        """What a folder records of the run that it belongs to."""
        version = {"format_version": self.format_version} if self.format_version >= 4 else {}
        return self.parameters | version | request

    def resuming(self, stored: Mapping[str, Any], chi_is_free: bool) -> Self:
        """For a folder with this key. One from before format version 4 goes on as it began.

        It then keeps what `accuracy` chose for it, and polishes its state for pairing. Before
        version 3 all of K was kept.
        """
        if not stored or "format_version" in stored:
            return self
        found = replace(self, format_version=3)
        if self.pairing and stored.get("pairing") and "restricted_pairing" not in stored:
            found = replace(found, pairing="full", format_version=2)
        if self.accuracy and stored.get("accuracy") == self.accuracy:
            names = ["tolerance", *["chi", "second_chi"] * chi_is_free]
            found = replace(found, **{name: stored[name] for name in names})
        return found


def digest(value: Any) -> str:
    """A short name for plain data."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=str).encode()).hexdigest()[:12]
