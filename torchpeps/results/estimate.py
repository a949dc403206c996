"""A number with its uncertainty."""

from typing import NamedTuple


class Estimate(NamedTuple):
    value: float
    error: float

    def __repr__(self) -> str:
        return f"{self.value:.5g} ± {self.error:.2g}"
