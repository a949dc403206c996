"""Which part of the moment a neutron sees, with or without polarisation analysis."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from torchpeps.geometry.momenta import Reciprocal
from torchpeps.runtime.checks import Array, one_of, real_array

_IN_PLANE = 0.02  # radians, by which a momentum may leave the scattering plane
_GOLDEN = (1 + 5**0.5) / 2
# The axes of an icosahedron. Their mean is that over all directions, up to the fifth power.
_DIRECTIONS = np.array([np.roll((0, 1, x * _GOLDEN), n) for n in range(3) for x in (1, -1)])
_DIRECTIONS = _DIRECTIONS / np.linalg.norm(_DIRECTIONS[0])


@dataclass(frozen=True)
class Polarisation:
    """Vectors are Cartesian, in the laboratory. Without a `channel` the beam is unpolarised."""

    direction: str | np.ndarray
    channel: str | None
    normal: np.ndarray | None  # of the scattering plane; None in a powder, which has none

    @staticmethod
    def checked(
        polarisation: Any, channel: str | None, plane: Array, zone: Reciprocal, powder: bool
    ) -> "Polarisation":
        if (polarisation is None) != (channel is None) or (channel is None and plane is not None):
            raise ValueError(
                'polarised neutrons need both polarisation= and channel=, as in "x" and "sf"; '
                "plane= goes with those"
            )
        if channel is not None:
            one_of(channel, "channel", "sf", "nsf", "+-", "-+")
        if polarisation is None or isinstance(polarisation, str):
            direction: Any = one_of((polarisation or "x").lower(), "polarisation", "x", "y", "z")
        else:
            direction = _unit(polarisation, 'polarisation must be "x", "y", "z" or a vector')
        if powder and not (plane is None and isinstance(direction, str)):
            raise ValueError(
                'a powder has no axes: give polarisation as "x", "y" or "z", and no plane'
            )
        return Polarisation(direction, channel, None if powder else _normal(plane, zone))

    @property
    def labels(self) -> dict[str, Any]:
        if self.channel is None:
            return {}
        plane = None if self.normal is None else self.normal.tolist()
        return {
            "polarisation": np.asarray(self.direction).tolist(),
            "channel": self.channel,
            "plane": plane,
        }

    def rows(self, vectors: np.ndarray) -> np.ndarray:
        """[momentum, row, 3]: the intensity is the sum over the rows of |row·M|²."""
        lengths = np.linalg.norm(vectors, axis=1)
        units = vectors[lengths > 0] / lengths[lengths > 0, None]
        found = np.zeros((len(vectors), 3, 3), complex)
        found[lengths > 0] = self._along(units, self.normal)
        if not lengths.all():  # Q = 0 has no direction, and gets the mean over all
            rows = np.concatenate([self._along(x * _DIRECTIONS, None) for x in (1, -1)]).reshape(
                -1, 3
            )
            sizes, axes = np.linalg.eigh(rows.conj().T @ rows / (2 * len(_DIRECTIONS)))
            found[lengths == 0] = np.sqrt(sizes.clip(0))[:, None] * axes.conj().T
        return found

    def _along(self, units: np.ndarray, normal: np.ndarray | None) -> np.ndarray:
        across = np.eye(3) - units[:, :, None] * units[:, None]
        if self.channel is None:
            return across
        if not isinstance(self.direction, str):
            spin = np.broadcast_to(self.direction, units.shape)
        elif self.direction == "x":
            spin = units
        elif normal is None:  # y and z turn freely about Q, so each channel gets half
            return across / 2**0.5
        else:
            if abs(units @ normal).max(initial=0) > _IN_PLANE:
                raise ValueError(
                    f'polarisation="{self.direction}" needs momenta in the scattering plane, whose '
                    f"normal is {normal.round(3).tolist()}. Name theirs with plane="
                )
            y = np.cross(normal, units)
            y /= np.linalg.norm(y, axis=1, keepdims=True)
            spin = y if self.direction == "y" else np.cross(units, y)
        along = spin[:, :, None] * spin[:, None]
        if self.channel == "nsf":
            return along @ across
        # A neutron that flips from + to - leaves one quantum with the sample: M⁺ = (e₁ + i·e₂)·M.
        chiral = {"sf": 0, "+-": 1, "-+": -1}[self.channel]
        flips = np.eye(3) - along + 1j * chiral * np.cross(spin[:, None], np.eye(3))
        return flips @ across / (2**0.5 if chiral else 1)


def _normal(plane: Array, zone: Reciprocal) -> np.ndarray:
    mistake = "plane must be its Cartesian normal, or two momenta in r.l.u. that span it"
    given = real_array((0, 0, 1) if plane is None else plane, "plane")
    if given.shape in ((2, 2), (2, 3)):
        given = np.cross(zone.wave_vector_of_rlu(given[0]), zone.wave_vector_of_rlu(given[1]))
    return _unit(given, mistake)


def _unit(value: Array, mistake: str) -> np.ndarray:
    if (vector := real_array(value, mistake.split()[0])).shape != (3,) or not vector.any():
        raise ValueError(f"{mistake}; got {value!r}")
    return vector / np.linalg.norm(vector)
