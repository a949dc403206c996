"""What the scripts for docs/validation.md share. Each goes on where it stopped."""

import logging
from argparse import ArgumentParser, Namespace
from pathlib import Path

from matplotlib import pyplot
from matplotlib.axes import Axes

from torchpeps import PEPS, Dispersion, Excitation, Model
from torchpeps.geometry.momenta import PathLike


def parser(description: str | None) -> ArgumentParser:
    logging.basicConfig(level=logging.INFO, format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    result = ArgumentParser(description=description)
    result.add_argument("--out", type=Path, default="runs/paper", help="for momenta and the figure")
    result.add_argument("--device", default="cpu")
    return result


def dispersion(
    options: Namespace,
    state: str,
    model: Model,
    chi: int,
    path: PathLike,
    points: int | None = None,
) -> Dispersion:
    """Scripts that use one state at one χ share their momenta."""
    excitation = Excitation(PEPS.load(state).to(options.device), model, chi)
    folder = options.out / f"{Path(state).name}-chi{chi}"
    curve = excitation.dispersion(path, points, checkpoint=folder)
    print(curve, flush=True)
    return curve


def axes() -> Axes:
    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]


def save(options: Namespace, name: str) -> None:
    pyplot.savefig(options.out / f"{name}.png", dpi=110)
    print(f"wrote {options.out / name}.png")
