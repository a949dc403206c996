"""The momenta of a slice."""

import math
from typing import Any, NamedTuple

import numpy as np

from torchpeps import defaults
from torchpeps.geometry.momenta import Reciprocal
from torchpeps.runtime.checks import Array, positive_integer, real_array


class Plane(NamedTuple):
    """The centres of a grid's cells."""

    x: np.ndarray
    y: np.ndarray
    vectors: np.ndarray  # Cartesian rows, along y first
    labels: dict[str, Any]  # for the result's parameters

    @staticmethod
    def checked(
        zone: Reciprocal,
        points: int,
        extent: Array,
        axes: Array,
        origin: Array,
        rlu: bool,
        qz: float,
    ) -> "Plane":
        """With `axes` or `rlu`, the extent counts steps along two directions in r.l.u."""
        count = positive_integer(points, "points", math.isqrt(defaults.MOST_POINTS))
        labels: dict[str, Any] = {"qz": float(real_array(qz, "qz"))}
        steps, start = np.eye(3)[:2], np.array([0, 0, labels["qz"]])
        reach = abs(zone.cartesian(list(zone.points.values()))[:, :2]).max()
        if axes is not None or rlu:
            rows = real_array(np.eye(2) if axes is None else axes, "axes")
            if rows.shape not in ((2, 2), (2, 3)) or np.linalg.matrix_rank(rows) < 2:
                raise ValueError(
                    "axes must be two directions in r.l.u., such as ((1, 1, 0), (0, 0, 1)); got "
                    f"{axes!r}"
                )
            centre = real_array((0, 0) if origin is None else origin, "origin")
            steps, reach = np.array([zone.wave_vector_of_rlu(x) for x in rows]), 1.0
            start = start + zone.wave_vector_of_rlu(centre)
            labels |= {"slice_axes": rows.tolist(), "origin": centre.tolist()}
        elif origin is not None:
            raise ValueError("origin is in r.l.u., and goes with axes= or rlu=True")
        limits = real_array(reach if extent is None else extent, "extent")
        limits = limits * [-1, 1, -1, 1] if limits.ndim == 0 else limits.ravel()
        if len(limits) != 4 or (limits[::2] >= limits[1::2]).any():
            raise ValueError(
                f"extent must be a positive number or (left, right, bottom, top); got {extent!r}"
            )
        centres = (np.arange(count) + 0.5) / count
        x, y = (low + centres * (high - low) for low, high in limits.reshape(2, 2))
        grid = np.stack(np.meshgrid(x, y, indexing="ij"), -1).reshape(-1, 2)
        return Plane(x, y, grid @ steps + start, labels)
