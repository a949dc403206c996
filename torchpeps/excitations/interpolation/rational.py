"""A scheme's Fourier series over a denominator that is fitted to the matrices.

A correlation length ξ puts poles at a distance 1/ξ from the real momenta, and a plain series needs
many nodes for them. All entries share those poles. So there is a scalar function d(k) for which
d·M is a much shorter series than M, and M is that series over the series of d.
"""

from typing import NamedTuple

import numpy as np

from torchpeps.excitations.interpolation.operations import Operation, reduced
from torchpeps.excitations.interpolation.schemes import Scheme

_NOISE_GAIN = 50  # at most, from the nodes to any momentum; a zero of that denominator has no bound


class Rational(NamedTuple):
    scheme: Scheme
    values: np.ndarray  # of the denominator, at the scheme's points

    @staticmethod
    def fitted(scheme: Scheme, samples: np.ndarray, operations: list[Operation]) -> "Rational":
        """To samples [point, entry] of the matrices, at these points and perhaps at more.

        d is that of mean 1 with which the coarser scheme best predicts d·M. It is drawn toward a
        constant just so far that it has no zero, which would be a pole that noise has made up.
        """
        points, coarser = scheme.points, scheme.coarser
        known, samples = len(coarser.points), samples[: len(points)]
        misses = np.hstack([-coarser.weights(points[known:]), np.eye(len(points) - known)])
        classes = reduced(points, operations)[1]
        members = np.eye(classes.max() + 1)[classes]  # d has every symmetry
        members /= np.sqrt(members.sum(0))
        gram = members.T @ (misses.T @ misses * (samples @ samples.conj().T).real) @ members
        costs, axes = np.linalg.eigh(gram)
        elsewhere, axes = scheme.weights(scheme.elsewhere), members @ axes
        for pull in np.logspace(-12, 0, 25) * max(costs[-1], 1e-100):
            values = axes @ (axes.sum(0) / (costs + pull))
            values /= values.mean()
            if (abs(elsewhere) @ abs(values) < _NOISE_GAIN * elsewhere @ values).all():
                return Rational(scheme, values)
        return Rational.plain(scheme)

    @staticmethod
    def plain(scheme: Scheme) -> "Rational":
        return Rational(scheme, np.ones(len(scheme.points)))

    def weights(self, momenta: np.ndarray) -> np.ndarray:
        """[momentum, point]."""
        weights = self.scheme.weights(momenta) * self.values
        return weights / weights.sum(1, keepdims=True)

    @property
    def finer(self) -> Scheme:
        return self.scheme.finer(lambda momenta: self.scheme.weights(momenta) @ self.values)
