"""The commands' options and their help."""

import json
import re
from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    Namespace,
    RawDescriptionHelpFormatter,
)
from pathlib import Path
from typing import Any

from torchpeps import defaults
from torchpeps.cli.hamiltonians import BUILT_IN, PARAMETERS
from torchpeps.version import __version__

_COMMANDS = {
    "ground-state": (
        "optimise a state, and write OUT/state.npz",
        "--model heisenberg --D 3 --chi 36 --out runs/D3",
        "--model heisenberg --D 2 --pattern 0,1/1,0 --out runs/two-sites",
        "--model my_model.py:build --D 4 --initial runs/D3/state.npz --out runs/D4",
    ),
    "dispersion": (
        "the lowest levels along a path: OUT/dispersion.csv, .png and .npz",
        "--model heisenberg --D 2 --accuracy 0.005 --pairing auto --points 200 --out runs/demo",
        "--model heisenberg --D 2 3 4 --points 20 --pairing --out runs/ladder",
        "--model ising --field 2.5 --state ising-2.5-D3 --device cuda --out runs/ising",
        "--model terms.npz --D 2 --q pi,0 π/2,π/2 --levels 3 --out runs/mine",
    ),
    "spectrum": (
        "the dynamical structure factor along a path: OUT/spectrum.csv, .png and .npz",
        "--model heisenberg --state heisenberg-D2 --out runs/neutrons",
        "--model cri3.toml --D 1 --neutrons --ion Cr3+ --path 0,0,1,1 --rlu --out runs/cri3",
        "--model xxz --delta 1.5 --D 2 --op Sx --broadening 0.1 --out runs/xxz",
    ),
    "zone": (
        "the matrices of the whole zone, for Zone.load: OUT/zone.npz, and S(q, ω) in OUT/zone.png",
        "--model heisenberg --state heisenberg-D2 --pairing --out runs/zone",
    ),
    "sweep": (
        "ground states along one argument of the model: OUT/sweep.csv, .png and .npz",
        "--model heisenberg --over field 0 5 26 --D 1 --q G M --out runs/field",
        "--model my_model.py:build --over field 0 5 26 --D 2 --out runs/plateau",
    ),
    "selftest": ("check this machine against known values, and time it", "--device cuda"),
    "plot": ("draw a saved result", "runs/demo/dispersion.npz --out demo.pdf"),
    "info": ("describe a state or a result", "runs/demo/state.npz", "heisenberg-D4"),
}
_TOLERANCE = (
    f"the lowest and bright levels may miss by {defaults.INTERPOLATION_TOLERANCE:g} by default"
)


def parser() -> ArgumentParser:
    top = ArgumentParser(
        "torchpeps",
        description="Excitation spectra of two-dimensional spin models with infinite PEPS.",
        epilog=_examples([f"{name} {texts[1]}" for name, texts in _COMMANDS.items()]),
        formatter_class=RawDescriptionHelpFormatter,
    )
    top.add_argument("--version", action="version", version=__version__)
    subparsers = top.add_subparsers(dest="command", required=True, metavar="COMMAND")
    command = {
        name: subparsers.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=_examples([f"{name} {example}" for example in examples]),
            formatter_class=RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or a new option could break a job script
        )
        for name, (summary, *examples) in _COMMANDS.items()
    }
    for name in ("ground-state", "dispersion", "spectrum", "zone"):
        _add_model(command[name])
        _add_state(command[name], excited=name != "ground-state")
        _add_run(command[name])
    for name in ("dispersion", "spectrum"):
        _add_path(command[name])
    for name in ("dispersion", "spectrum", "zone"):
        _add_excitations(command[name])
    add = command["zone"].add_argument
    add("--tolerance", type=float, help=_TOLERANCE)
    command["dispersion"].add_argument("--charge", type=int, help="of the levels; default: any")
    command["dispersion"].add_argument(
        "--levels", type=int, metavar="N", help="default: the lowest"
    )
    add = command["spectrum"].add_argument
    add("--op", help="Sx, Sy, Sz or a .npy file with a matrix; default: the sum over the spin")
    add("--broadening", type=float, help="half width at half maximum")
    add(
        "--resolution",
        type=float,
        help="in its place, the full width at half maximum of a Gaussian",
    )
    add(
        "--lineshape",
        choices=["lorentzian", "gaussian"],
        help="default: gaussian for neutrons, and otherwise lorentzian",
    )
    add("--neutrons", action="store_true", help="the cross section, for a lattice model")
    add("--ion", help="for its form factor, as in Cu2+")
    add("--orbital", action=BooleanOptionalAction, help="add its j2 term, as rare earths need")
    add(
        "--g",
        type=float,
        nargs="+",
        help="one, or the three of a tensor; default: the model's, or 2",
    )
    add("--temperature", type=float, help="in kelvin, for the Bose factor")
    add("--polarisation", choices=["x", "y", "z"], help="x along Q, and z across the layers")
    add(
        "--channel",
        choices=["sf", "nsf", "+-", "-+"],
        help="with --polarisation; write --channel=-+",
    )
    add("--domains", default="1", help="how many, turned about z; or spin, for an isotropic order")
    _add_sweep(command["sweep"])
    command["selftest"].add_argument("--device", default="cpu", help="cpu or cuda")
    add = command["plot"].add_argument
    add("file", type=Path, help="a result's npz file, or its folder")
    add("--out", type=Path, metavar="IMAGE", help="default: the file's name with .png")
    add("--overwrite", action="store_true", help="replace the image")
    command["info"].add_argument("file", help="a file, or the name of a shipped state")
    _add_reading(command["info"])
    return top


def with_negative_momenta(arguments: list[str]) -> list[str]:
    """argparse takes -pi/2,0 for an option, unless a space comes first."""
    marked, option = [], ""
    for word in arguments:
        negative = option in ("--q", "--path") and re.match(r"-([\d.]|pi|π)", word, re.IGNORECASE)
        option = word if word.startswith("-") and not negative else option
        marked.append(f" {word}" if negative else word)
    return marked


def show_progress(options: Namespace) -> bool | None:
    return False if options.quiet else None


def _add_model(command: ArgumentParser) -> None:
    add = command.add_argument_group("model").add_argument
    add(
        "--model",
        required=True,
        help=f"{', '.join(BUILT_IN)}; a .toml file; an .npz of terms; or "
        "FILE.py:FUNCTION that returns a Model",
    )
    for flag, (_, meaning) in PARAMETERS.items():
        add(f"--{flag}", type=float, help=meaning)


def _add_state(command: ArgumentParser, excited: bool) -> None:
    group = command.add_argument_group("state")
    add = group.add_argument
    if excited:
        add(
            "--state",
            metavar="FILE",
            help="a file or shipped state to use, instead of optimising one",
        )
    add(
        "--D",
        type=int,
        nargs="+",
        required=not excited,
        help="the bond dimension to optimise; several make a ladder, in OUT/D2 and so on",
    )
    add(
        "--chi",
        type=int,
        help="the environment's largest bond dimension; default: 4·D², at least 16",
    )
    add("--initial", metavar="FILE", help="a state from which to start the optimisation")
    add("--symmetry", help="U1 or Z2: an internal symmetry for the optimisation to keep")
    add("--seed", type=int, default=0)
    add("--max-steps", type=int, default=defaults.MAX_STEPS, help="of the optimiser")
    _add_reading(group)


def _add_reading(group: Any) -> None:
    group.add_argument(
        "--pattern", type=_pattern, help="the cell, rows downward: 0,1/1,0; or auto, to optimise"
    )
    group.add_argument("--legs", help="the order of a plain array's axes, such as surdl")


def _add_sweep(command: ArgumentParser) -> None:
    _add_model(command)
    add = command.add_argument_group("sweep").add_argument
    add(
        "--over",
        nargs=4,
        required=True,
        metavar=("NAME", "FIRST", "LAST", "COUNT"),
        help="an argument of the model, and its evenly spaced values",
    )
    add("--D", type=int, default=2, help="the bond dimension; default: 2")
    add("--chi", type=int, help="of the ground states; default: 2·D², at least 8")
    add("--q", nargs="+", action="extend", help="momenta for the bright levels, such as G pi,0")
    add(
        "--workers", type=int, help="processes that share the states; default: all cores from D = 2"
    )
    _add_run(command, with_ranks=False)


def _add_run(command: ArgumentParser, with_ranks: bool = True) -> None:
    add = command.add_argument_group("run").add_argument
    add(
        "--out",
        type=Path,
        required=True,
        help="a folder; the same command goes on where it stopped",
    )
    add("--overwrite", action="store_true", help="replace what another run left in the folder")
    add(
        "--device",
        default="cpu",
        help="cpu or cuda; under torchrun or srun each rank takes its own GPU",
    )
    if with_ranks:
        add("--memory", help="the budget, such as 6GB; default: most of what is free")
        add("--alone", action="store_true", help="under srun, do not join the other tasks")
    add("--quiet", action="store_true", help="print only warnings and errors")


def _add_path(command: ArgumentParser) -> None:
    group = command.add_argument_group("momenta")
    where, add = group.add_mutually_exclusive_group().add_argument, group.add_argument
    where("--path", help="corners: the lattice's labels, or pi,0; default: G,X,M,G or G,K,M,G")
    where("--q", nargs="+", action="extend", help="single momenta, such as G pi,0 0.5pi,π/2")
    add("--rlu", action="store_true", help="numbers in these are reciprocal lattice units")
    add("--points", type=int, help=f"along the path; default: {defaults.PATH_POINTS}")
    add(
        "--interpolate",
        type=float,
        nargs="?",
        const=defaults.INTERPOLATION_TOLERANCE,
        metavar="TOLERANCE",
        help=f"from a grid of momenta; {_TOLERANCE}",
    )


def _add_excitations(command: ArgumentParser) -> None:
    add = command.add_argument_group("excitations").add_argument
    add(
        "--pairing",
        nargs="?",
        const=True,
        default=False,
        choices=["auto", "full"],
        help="keep Goldstone modes gapless and small gaps right; levels are then not variational. "
        "'auto' pairs where that matters, and 'full' keeps every pairing term",
    )
    add(
        "--accuracy",
        type=float,
        help="the error wanted for the bright levels, as a share of the bands' height, such as "
        "0.005. It chooses chi, the basis and the interpolation",
    )
    add(
        "--workers",
        type=int,
        help="processes that share the momenta; default: one, or all cores with --accuracy",
    )
    add("--method", choices=["ctmrg", "vumps"], default="ctmrg")
    add("--projectors", choices=["responding", "frozen"], default="responding")
    add("--exact-chi", action="store_true", help="do not lower chi to a gap")
    add("--second-chi", type=int, help="where levels are confirmed; 0 for nowhere")
    add("--norm-cut", type=float, help="relative to N's largest eigenvalue; default: by its noise")


def _pattern(text: str) -> Any:
    if text.strip().lower() == "auto":
        return "auto"
    try:
        if text.lstrip().startswith("["):
            return json.loads(text)
        return [[int(label) for label in row.split(",")] for row in re.split("[/;]", text)]
    except ValueError:
        raise ArgumentTypeError(
            f"write it as 0,1/1,0, [[0,1],[1,0]] or auto; got {text!r}"
        ) from None


def _examples(lines: list[str]) -> str:
    return "examples:\n" + "\n".join(f"  torchpeps {line}" for line in lines)
