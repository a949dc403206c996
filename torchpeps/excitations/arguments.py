"""The documentation of the arguments that several public methods share."""

import inspect
import re
import textwrap
from collections.abc import Callable
from typing import Any, TypeVar

Method = TypeVar("Method", bound=Callable[..., Any])

_SHARED = {
    # Where
    "q": 'the momentum: a label such as "M", the phases (q·a₁, q·a₂) in radians, or a text such as '
    '"pi/2,0".',
    "path": 'the corners, as a text such as "G,X,M,G" or as a list of momenta. By default Γ–X–M–Γ, '
    "or Γ–K–M–Γ on a hexagonal lattice.",
    "points": "how many momenta in all, corners included. By default 40 for a text, and for a list "
    "only its own momenta.",
    "rlu": "whether the numbers of `path` are reciprocal lattice units, and not radians. Labels, "
    "tables and CSV files then use them too.",
    "qz": "a Cartesian momentum across the layers that is added to each momentum, in the inverse "
    "of the lattice's unit of length.",
    # What
    "op": 'a matrix on one site, or "Sx", "Sy" or "Sz"; None for the sum over these three.',
    "n": "how many of the lowest levels; by default one.",
    "charge": "keep only the levels with this quantum number, if state and model share a symmetry.",
    "sample": "for neutrons: `ion`, `orbital`, `g`, `domains`, `polarisation`, `channel` and "
    "`plane`, as for `Excitation.neutron_intensity`.",
    "width": "the full width of a strip beside the path, within the layers' plane, over which the "
    "intensity is averaged. It is Cartesian, in the inverse of the lattice's unit of length.",
    "spread": "whether each pole inside the two-particle continuum is spread over the gaps to its "
    "neighbours, keeping its weight and its mean energy. Magnons stay sharp.",
    # The lines
    "omega": "the energies at which to evaluate the intensity, or their number, or a tuple of the "
    "first and the last. By default 400, from zero to just above the bright bands.",
    "broadening": "each line's half width at half maximum, in the model's unit; by default 1% of "
    "the range of `omega`.",
    "resolution": "in place of `broadening`, the full width at half maximum of a Gaussian. It may "
    "be a function of the energy.",
    "lineshape": '"gaussian", which is the default, or "lorentzian".',
    "temperature": "in kelvin; a model without a unit counts in meV. It multiplies each weight by "
    "the Bose factor n(ω) + 1, and changes nothing else.",
    # How
    "accuracy": "the error wanted for the bright levels, as a share of the height of the bright "
    "bands. It chooses χ, the tolerances, a small basis and the interpolation. It does not cover "
    "the error from D.",
    "interpolate": "whether a path of eight or more points is interpolated from a grid of momenta. "
    "A number is the tolerance, in units of `model.scale`. By default it is so with `accuracy`.",
    "seed": "for the random starts, so that a run can be repeated.",
    "checkpoint": "a folder for the finished momenta, from which the same call goes on.",
    "progress": "True draws a bar, False is silent, and None suits the output.",
    "group": "a process group of `torch.distributed`, whose ranks share the momenta.",
}


def documented(method: Method) -> Method:
    """Complete a docstring's Args with the shared ones, in the order of the signature."""
    summary, *sections = re.split(
        r"\n\n(?=(?:Args|Returns|Example):\n)", inspect.getdoc(method) or ""
    )
    own = sections.pop(0) if sections and sections[0].startswith("Args:") else ""
    known = dict(re.findall(r"(?ms)^    (\w+): (.*?)(?=\n    \w|\Z)", own))
    entries = [
        f"{name}: {' '.join(text.split())}"
        for name in inspect.signature(method).parameters
        if (text := known.get(name) or _SHARED.get(name))
    ]
    lines = (
        textwrap.fill(x, 92, initial_indent=" " * 4, subsequent_indent=" " * 8) for x in entries
    )
    method.__doc__ = "\n\n".join([summary, "\n".join(["Args:", *lines]), *sections])
    return method
