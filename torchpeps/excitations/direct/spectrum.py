"""Levels from the full matrices."""

import torch

from torchpeps.excitations.direct.driver import Found, in_double_precision, measured_drift, solve
from torchpeps.excitations.direct.errors import AssessedModes, Drift
from torchpeps.excitations.direct.modes import Modes, levels_among, lowest_overall, modes_in
from torchpeps.excitations.direct.norm_cuts import NormCuts
from torchpeps.excitations.direct.pencil import Eigenproblem
from torchpeps.excitations.direct.sampling import sampled_drift
from torchpeps.excitations.direct.spans import Span, whole
from torchpeps.excitations.direct.subspace import Search

_REFINED_LEVELS = 2  # of each sector, evaluated again in float64
_LARGEST_MOVE = 1 / 3  # of the tolerance: if they move by more, float32 has spoiled them all


def spectrum(problem: Eigenproblem) -> AssessedModes:
    """Every level, with a norm cut that leaves the lowest one real."""
    return solve(Diagonalisation(problem, None), 1)


class Diagonalisation:
    """The `Method` that builds the matrices, and keeps the `count` lowest or all of their modes."""

    def __init__(self, problem: Eigenproblem, count: int | None) -> None:
        if problem.main.paired:  # a low ω is a small difference of H and K
            problem = problem.at(problem.precision.double)._replace(second=problem.second)
        self.problem, self._count, self._at_second_chi = problem, count, list[Span]()
        self._spans = whole(problem.main, problem.precision.for_matrices, checked=True)
        norms = [
            [x.n[: x.half, : x.half] for x in self._spans],
            [x.n[x.half :, x.half :].conj() for x in self._spans],
        ]
        self.cuts = NormCuts(problem, norms[: len(problem.main.sides)])

    def modes(self, cut: float) -> Search[Found]:
        spans = map(Span.mixed, self._spans, self.cuts.kept(cut).basis)
        levels, dark = levels_among(self.problem.main, [modes_in(span, 0.0) for span in spans])
        return Search(
            (lowest_overall(levels, self._count) if self._count else levels, dark), 0, True
        )

    def refined(self, modes: list[Modes], cut: float) -> list[Modes]:
        main = self.problem.main
        if not (main.precision.single or (self._count and not main.paired)):
            return modes
        count = self._count or _REFINED_LEVELS
        low = in_double_precision(main, [x.chosen(slice(count)) for x in modes], 1.0)
        return [x.joined(y.chosen(slice(count, None))) for x, y in zip(low, modes, strict=True)]

    def drift(self, modes: list[Modes], cut: float) -> Drift | None:
        problem, second = self.problem, self.problem.second
        if self._count or not (second and problem.truncated):
            return measured_drift(problem, modes, self.cuts, self.cuts.kept(cut).tightening)
        if not self._at_second_chi:
            if drift := sampled_drift(problem, modes, self.cuts):
                return drift
            # Unchecked, for a fault there shows in the errors.
            accuracy = second.precision.for_second_matrices(second.paired)
            self._at_second_chi = whole(second, accuracy, checked=False)
        checks = list(map(Span.mixed, self._at_second_chi, (x.span.x for x in modes)))
        return Drift.of(modes, checks, self.cuts)

    def is_precise(self, rough: list[Modes], refined: list[Modes], found: AssessedModes) -> bool:
        before, after = (torch.cat([x.energies for x in modes]) for modes in (rough, refined))
        moved = (after - before).abs() / after.abs().clamp_min(1)
        return not (moved[found.real] > _LARGEST_MOVE * self.problem.precision.tolerance).any()

    def stricter(self, modes: list[Modes]) -> "Diagonalisation":
        return Diagonalisation(self.problem.at(self.problem.precision.double), self._count)
