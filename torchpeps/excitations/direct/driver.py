"""From a method that finds modes to levels that can be trusted."""

from typing import Protocol

from torchpeps.excitations.direct.errors import AssessedModes, Drift, assess
from torchpeps.excitations.direct.modes import Modes
from torchpeps.excitations.direct.norm_cuts import NormCuts
from torchpeps.excitations.direct.pencil import Eigenproblem, Pencil
from torchpeps.excitations.direct.spans import images, spanning
from torchpeps.excitations.direct.subspace import Search

Found = tuple[list[Modes], int]  # the levels of each sector, and the number of dark modes


class Method(Protocol):
    """A way to find modes: `Diagonalisation` or `Iteration`."""

    problem: Eigenproblem
    cuts: NormCuts

    def modes(self, cut: float) -> Search[Found]: ...

    def refined(self, modes: list[Modes], cut: float) -> list[Modes]:
        """With the products of those that matter in double precision."""

    def drift(self, modes: list[Modes], cut: float) -> Drift | None:
        """At the second χ, if there is one."""

    def is_precise(self, rough: list[Modes], refined: list[Modes], found: AssessedModes) -> bool:
        """Whether double precision confirms what rougher products have found."""

    def stricter(self, modes: list[Modes]) -> "Method":
        """The same in double precision."""


def solve(method: Method, count: int) -> AssessedModes:
    """Solve, refine in double precision and estimate errors, until `count` levels are real."""
    cut, steps = method.cuts.first, 0
    while True:
        (rough, dark), taken, converged = method.modes(cut)
        problem, cuts, steps = method.problem, method.cuts, steps + taken
        if not converged and cuts.may_rise(cut):
            cut = cuts.above(cut)
            continue
        modes = method.refined(rough, cut)
        found = assess(problem.main, modes, method.drift(modes, cut))._replace(norm_cut=cut)
        precise, spurious = method.is_precise(rough, modes, found), found.spurious_among(count)
        if converged and not precise and problem.precision.single:
            method = method.stricter(rough)
            cut = method.cuts.first if cut == cuts.first else cut
        elif (precise and not spurious.any()) or not cuts.may_rise(cut):
            return found._replace(converged=converged and precise, steps=steps, dark=dark)
        else:  # a spurious level shows where the noise lies
            pairs = zip(found.vectors, found.by_sector(spurious), strict=True)
            cut = cuts.above(cut, [vectors[:, chosen] for vectors, chosen in pairs])


def in_double_precision(pencil: Pencil, modes: list[Modes], tightening: float) -> list[Modes]:
    double = pencil._replace(precision=pencil.precision.double)
    accuracy = tightening * pencil.precision.for_energies
    return list(
        map(Modes.solved_again, modes, spanning(double, [x.span.x for x in modes], accuracy))
    )


def measured_drift(
    problem: Eigenproblem, modes: list[Modes], cuts: NormCuts, tightening: float
) -> Drift | None:
    """From one product with each mode."""
    checks = [x.span for x in modes]
    if problem.second and problem.truncated:
        accuracy = tightening * problem.precision.for_errors
        checks = images(problem.second, [span.x for span in checks], accuracy)
    return problem.second and Drift.of(modes, checks, cuts)
