"""The commands that look at files."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from torchpeps.excitations.zone import Zone
from torchpeps.io import archive, states
from torchpeps.peps import PEPS
from torchpeps.results.curves import Bands, Continuum, Dispersion
from torchpeps.results.fit import Fit
from torchpeps.results.ladder import Ladder
from torchpeps.results.levels import Levels
from torchpeps.results.maps import ConstantEnergy, DensityOfStates, Powder
from torchpeps.results.structure_factor import StructureFactor
from torchpeps.results.sweep import Sweep

_DRAWN: dict[str, Any] = {
    result.kind: result
    for result in (
        Dispersion,
        Bands,
        Continuum,
        Ladder,
        StructureFactor,
        Zone,
        ConstantEnergy,
        Powder,
        DensityOfStates,
        Fit,
        Sweep,
    )
}


def plot(options: Namespace) -> bool:
    file = options.file
    if file.is_dir():
        found = [path for kind in _DRAWN if (path := file / f"{kind}.npz").exists()]
        if len(found) != 1:
            raise ValueError(f"{file} holds {len(found)} results to draw; name one npz file")
        file = found[0]
    image = options.out or file.with_suffix(".png")
    if image.exists() and not options.overwrite:
        raise FileExistsError(f"{image} exists; choose another with --out, or pass --overwrite")
    save_figure(_DRAWN[archive.read(file, *_DRAWN).kind].load(file), image)
    print(f"wrote {image}")
    return True


def save_figure(result: Any, image: Path) -> None:
    from matplotlib import pyplot  # slow to import

    figure, ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")
    result.plot(ax)
    with archive.atomically(image) as stream:
        figure.savefig(stream, format=image.suffix[1:] or "png", dpi=150)
    pyplot.close(figure)


def info(options: Namespace) -> bool:
    file, kind = states.locate(options.file), "state"
    if states.is_numpy(file) and "format_version" in (arrays := archive.read_arrays(file)):
        version = arrays["format_version"]
        content = archive.interpret(file, arrays)
        kind = content.kind
        print(f"{kind}, format version {version}, written by torchpeps {content.package_version}")
    if kind == "state":
        peps = PEPS.load(file, options.pattern, options.legs)
        print(peps)
        _show({"C4v": peps.symmetric, "fingerprint": peps.fingerprint(), **peps.metadata})
    elif kind == "checkpoint":
        _show(content.metadata["search"])
    elif kind != "matrices":
        result = _DRAWN[kind].load(file) if kind in _DRAWN else Levels.load(file)
        print(result)
        _show(
            {
                name: value
                for name, value in getattr(result, "parameters", {}).items()
                if name != "momenta"
            }
        )
    return True


def _show(record: dict[str, Any]) -> None:
    for name, value in record.items():
        if name == "history":
            value = f"{len(value)} energies"
        elif name == "model":
            value = value["name"]
        if value is not None:
            print(f"  {name}: {value}")
