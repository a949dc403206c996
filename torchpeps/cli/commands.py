"""The commands that compute. Each returns whether everything converged."""

import shutil
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchpeps import defaults, momenta
from torchpeps.cli.hamiltonians import model_from
from torchpeps.cli.inspection import save_figure
from torchpeps.cli.ranks import Ranks, ranks
from torchpeps.environments.environment import check_model
from torchpeps.excitations.curves import Dispersion, StructureFactor
from torchpeps.excitations.excitation import Excitation
from torchpeps.groundstate.search import describe_search, ground_state
from torchpeps.io import archive
from torchpeps.io.runs import AnotherRun, require_same
from torchpeps.models import Model
from torchpeps.peps import PEPS

Result = TypeVar("Result")
Curve = TypeVar("Curve", Dispersion, StructureFactor)


def find_ground_state(options: Namespace) -> bool:
    model = model_from(options)
    with ranks(options.device) as team:
        record = team.once(lambda: _state(options, model, team)).metadata
    if team.first and not options.quiet:
        print(f"energy per site {record['energy']:.9f} ± {record['energy_error']:.0e}")
        print(f"wrote {options.out / 'state.npz'}")
    return bool(record["converged"])


def dispersion(options: Namespace) -> bool:
    request = {"levels": options.levels}
    return _along_path(options, request, partial(Excitation.dispersion, n=options.levels))


def spectrum(options: Namespace) -> bool:
    op = options.op
    if op is not None and op.endswith(".npy"):
        op = archive.read_arrays(op)["tensor"]
    shape = {"broadening": options.broadening, "lineshape": options.lineshape}
    request = {"op": str(op.tolist()) if isinstance(op, np.ndarray) else op, **shape}
    return _along_path(options, request, partial(Excitation.structure_factor, op=op, **shape))


def _along_path(options: Namespace, request: dict[str, Any], compute: Callable[..., Curve]) -> bool:
    model, stem, path = (
        model_from(options),
        options.out / options.command,
        options.q or options.path,
    )
    route = momenta.path(path, options.points, defaults.PATH_POINTS)
    request = request | {"path": list(route.labels.values()), "momenta": route.momenta}
    outputs = [stem.with_suffix(suffix) for suffix in (".npz", ".csv", ".png")]
    saved = options.out / f"{options.command}-momenta"
    with ranks(options.device) as team:
        if not options.overwrite:
            team.once(partial(_check_outputs, outputs, request))
        peps = team.once(lambda: _state(options, model, team))
        excitation = Excitation(
            peps.to(team.device),
            model,
            options.chi,
            method=options.method,
            adjust_chi=not options.exact_chi,
            projectors=options.projectors,
            norm_cut=options.norm_cut,
            second_chi=options.second_chi,
            memory=options.memory,
        )
        settings = {"path": path, "points": options.points, "progress": _progress(options)}
        work = partial(compute, excitation, **settings, checkpoint=saved, group=team.group)
        curve = _replacing(options, [saved], work, team)
    if team.first:
        curve.parameters["request"] = request
        curve.save(outputs[0], overwrite=True)
        curve.to_csv(outputs[1], overwrite=True)
        save_figure(curve, outputs[2])
        if not options.quiet:
            print(f"{curve}\nwrote {stem}.csv, .png and .npz, and {options.out / 'state.npz'}")
    optimised_here = options.state is None
    return curve.converged and (not optimised_here or bool(peps.metadata["converged"]))


def _check_outputs(outputs: list[Path], request: dict[str, Any]) -> None:
    """The npz is written first, so other outputs without it are someone else's."""
    try:
        if outputs[0].exists():
            stored = archive.read(outputs[0]).metadata.get("parameters", {}).get("request", {})
            require_same(outputs[0], stored, request)
        elif foreign := [file for file in outputs if file.exists()]:
            raise AnotherRun(f"{foreign[0]} exists")
    except AnotherRun as error:
        raise _with_advice(error) from None


def _state(options: Namespace, model: Model, team: Ranks) -> PEPS:
    """The run's state on the CPU: given, found in the folder, or optimised. The folder keeps it."""
    file, checkpoint = options.out / "state.npz", options.out / "optimiser.npz"
    for draft in [*options.out.glob(".*.part"), *options.out.glob("*-momenta/.*.part")]:
        draft.unlink()  # left by a process that was killed while it wrote
    if getattr(options, "state", None) is not None:
        work = partial(_given_state, _loaded_state(options, model), file, checkpoint)
    elif options.D is None:
        raise ValueError("give --state, or --D to optimise one")
    else:
        initial = options.initial and PEPS.load(options.initial, legs=options.legs)
        work = partial(_optimised_state, options, model, initial, team, file, checkpoint)
    return _replacing(options, [file, checkpoint], work, Ranks(None, team.device))


def _loaded_state(options: Namespace, model: Model) -> PEPS:
    peps = PEPS.load(options.state, options.pattern, options.legs)
    check_model(model, peps.d)
    if options.D not in (None, peps.D) or options.initial:
        raise ValueError(
            f"--state is used as it is, with D = {peps.D}; to optimise it, use --initial"
        )
    return peps


def _given_state(peps: PEPS, file: Path, checkpoint: Path) -> PEPS:
    if file.exists():
        require_same(file, {"state": PEPS.load(file).fingerprint()}, {"state": peps.fingerprint()})
    elif checkpoint.exists():
        raise AnotherRun(f"{checkpoint} holds the optimisation of another state")
    else:
        peps.save(file)
    return peps


def _optimised_state(
    options: Namespace,
    model: Model,
    initial: PEPS | None,
    team: Ranks,
    file: Path,
    checkpoint: Path,
) -> PEPS:
    search = {name: getattr(options, name) for name in ("D", "chi", "seed", "pattern")}
    if file.exists():
        peps, wanted = PEPS.load(file), describe_search(model, initial=initial, **search)
        require_same(file, {name: peps.metadata.get(name) for name in wanted}, wanted)
        if peps.metadata["converged"] or not checkpoint.exists():
            return peps
    peps = ground_state(
        model,
        initial=initial,
        device=team.device,
        max_steps=options.max_steps,
        checkpoint=checkpoint,
        memory=options.memory,
        progress=_progress(options),
        **search,
    ).peps.cpu()
    peps.metadata["command"] = options.typed
    peps.save(file, overwrite=True)
    if peps.metadata["converged"]:
        checkpoint.unlink()
    return peps


def _replacing(
    options: Namespace, paths: list[Path], work: Callable[[], Result], team: Ranks
) -> Result:
    """Do the work. If these paths hold another run's, refuse or, on request, remove them first."""
    try:
        return work()
    except AnotherRun as error:
        if not options.overwrite:
            raise _with_advice(error) from None
    team.meet()
    team.once(partial(_remove, paths))
    return work()


def _remove(paths: list[Path]) -> None:
    for path in paths:
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)


def _with_advice(error: AnotherRun) -> ValueError:
    return ValueError(f"{error}. Choose another --out, or pass --overwrite")


def _progress(options: Namespace) -> bool | None:
    return False if options.quiet else None
