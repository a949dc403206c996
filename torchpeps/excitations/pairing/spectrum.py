"""Every mode, from the full matrices."""

from torchpeps import defaults
from torchpeps.excitations.pairing.confirmation import assess, strong_parts
from torchpeps.excitations.solvers.errors import Candidates
from torchpeps.excitations.solvers.modes import modes_in
from torchpeps.excitations.solvers.pencil import Eigenproblem
from torchpeps.excitations.solvers.spans import Span, pair_cuts, sides, whole


def spectrum(problem: Eigenproblem, count: int = 1) -> Candidates:
    """The norm cut rises until the `count` lowest levels are real.

    A low ω is a small difference of H and K, so the first χ always takes double precision.
    """
    precision, second = problem.precision, problem.second
    main = problem.at(precision.double).main
    spans = whole(main, precision.for_energies, checked=True)
    others = spans if second else None
    if second and problem.truncated:
        others = whole(second, precision.for_errors, checked=False)
    norms = [
        [x.n[: x.half, : x.half] for x in spans],
        [x.n[x.half :, x.half :].conj() for x in spans],
    ]
    cuts = pair_cuts(problem, norms[: len(sides(main))])
    cut = cuts.first
    while True:
        every = [modes_in(x.mixed(f), 0.0) for x, f in zip(spans, cuts.frames(cut), strict=True)]
        found = [
            x.levels(f, defaults.SHOWN_BRIGHTNESS)
            for x, f in zip(every, cuts.protected, strict=True)
        ]
        pairs = [modes.span.x for modes in found]
        checks = list(map(Span.at, others, pairs)) if others else None
        strong = list(map(Span.at, spans, strong_parts(found, cuts)))
        result = assess(problem, found, checks, strong, cuts, cut)
        lowest = result.spurious_among(count)
        if not lowest.any() or not cuts.may_rise(cut):
            return result._replace(dark=sum(len(x.frequencies) for x in every) - len(lowest))
        cut = cuts.above(cut, pairs, lowest)
