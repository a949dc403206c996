"""The commands that compute. Each returns whether everything converged."""

import shutil
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchpeps import defaults, momenta
from torchpeps.checks import positive_integer
from torchpeps.cli.hamiltonians import model_from
from torchpeps.cli.inspection import save_figure
from torchpeps.cli.ranks import Ranks, ranks
from torchpeps.environments.environment import Network, check_model
from torchpeps.excitations.curves import Dispersion, StructureFactor
from torchpeps.excitations.excitation import Excitation, check_settings
from torchpeps.excitations.probes import probes
from torchpeps.groundstate.ansatz import check_class
from torchpeps.groundstate.plan import make_plan
from torchpeps.groundstate.search import describe_search, ground_state
from torchpeps.io import archive
from torchpeps.io.runs import AnotherRun, require_same
from torchpeps.memory import Footprint, budget
from torchpeps.models import Model
from torchpeps.peps import PEPS

Result = TypeVar("Result")
Curve = TypeVar("Curve", Dispersion, StructureFactor)


def find_ground_state(options: Namespace) -> bool:
    model = model_from(options)
    with ranks(options.device) as team:
        peps = team.once(lambda: _state(options, model, team))
    record = peps.metadata
    if team.first and "ansatz" not in record:  # an earlier release left it, and chose no class
        network, energy = Network.of(peps), record["energy"] / model.scale
        check_class(network.balanced, model, peps.cell.joined(model.cell), energy)
    if team.first and not options.quiet:
        print(f"energy per site {record['energy']:.9f} ± {record['energy_error']:.0e}")
        if "ansatz" in record:
            print(f"ansatz: {record['ansatz']}, on the pattern {peps.pattern}")
        print(f"wrote {options.out / 'state.npz'}")
    return bool(record["converged"])


def dispersion(options: Namespace) -> bool:
    if options.levels is not None:
        positive_integer(options.levels, "--levels")
    compute = partial(Excitation.dispersion, n=options.levels)
    return _along_path(options, model_from(options), {"levels": options.levels}, compute)


def spectrum(options: Namespace) -> bool:
    model, op = model_from(options), options.op
    if op is not None and op.endswith(".npy"):
        op = archive.read_arrays(op)["tensor"]
    probes(op, model, model.cell)  # a mistake should show before the ground state is optimised
    if options.broadening is not None and not options.broadening > 0:
        raise ValueError(f"--broadening must be positive; got {options.broadening}")
    shape = {"broadening": options.broadening, "lineshape": options.lineshape}
    request = {"op": str(op.tolist()) if isinstance(op, np.ndarray) else op, **shape}
    return _along_path(
        options, model, request, partial(Excitation.structure_factor, op=op, **shape)
    )


def _along_path(
    options: Namespace, model: Model, request: dict[str, Any], compute: Callable[..., Curve]
) -> bool:
    stem, path = options.out / options.command, options.q or options.path
    route = momenta.path(path, options.points, defaults.PATH_POINTS)
    request = request | {"path": list(route.labels.values()), "momenta": route.momenta}
    outputs = [stem.with_suffix(suffix) for suffix in (".npz", ".csv", ".png")]
    saved = options.out / f"{options.command}-momenta"
    with ranks(options.device) as team:
        if options.state is None and options.D is not None:
            _check_ahead(options, model, team)
        team.once(partial(_check_outputs, options, outputs, request))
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
        team.once(partial(_check_outputs, options, outputs, excitation.parameters))
        settings = {"path": path, "points": options.points, "progress": _progress(options)}
        work = partial(compute, excitation, **settings, checkpoint=saved, group=team.group)
        curve = _replacing(options, saved, work, team)
    if team.first:
        curve.parameters.update(request)
        curve.save(outputs[0], overwrite=True)
        curve.to_csv(outputs[1], overwrite=True)
        save_figure(curve, outputs[2])
        if not options.quiet:
            print(f"{curve}\nwrote {stem}.csv, .png and .npz, and {options.out / 'state.npz'}")
    optimised_here = options.state is None
    return curve.converged and (not optimised_here or bool(peps.metadata["converged"]))


def _check_ahead(options: Namespace, model: Model, team: Ranks) -> None:
    """Refuse excitations that would fail, before hours go into their ground state."""
    D = positive_integer(options.D, "--D")
    chi = defaults.chi(D) if options.chi is None else positive_integer(options.chi, "--chi")
    check_settings(chi, options.second_chi, options.norm_cut)
    plan = make_plan(model, D, _initial_state(options), options.pattern, "cpu")
    terms, cell = model.window_terms(plan.ansatz.cell), plan.ansatz.cell
    real = plan.ansatz.kind != "complex" and not plan.ansatz.basis.is_complex()
    symmetric = plan.landscape.symmetric and real
    if options.method == "vumps" and not symmetric:
        raise ValueError(
            "--method vumps needs a model that a real C4v tensor holds, and no --pattern"
        )
    footprint = Footprint.of((len(cell), model.d, D), symmetric, real, terms.ndim // 2)
    need = partial(footprint.levels, second_chi=options.second_chi)
    footprint.require(need, chi, budget(options.memory, team.device))


def _check_outputs(options: Namespace, outputs: list[Path], wanted: dict[str, Any]) -> None:
    """The npz is written first, so other outputs without it are someone else's."""
    with _unless_overwriting(options):
        if outputs[0].exists():
            stored = archive.read(outputs[0]).metadata.get("parameters", {})
            require_same(outputs[0], {name: stored.get(name) for name in wanted}, wanted)
        elif foreign := [file for file in outputs if file.exists()]:
            raise AnotherRun(f"{foreign[0]} exists")


def _state(options: Namespace, model: Model, team: Ranks) -> PEPS:
    """The run's state on the CPU: given, found in the folder, or optimised. The folder keeps it."""
    file, checkpoint = options.out / "state.npz", options.out / "optimiser.npz"
    for draft in [*options.out.glob(".*.part"), *options.out.glob("*-momenta/.*.part")]:
        draft.unlink()  # left by a process that was killed while it wrote
    if getattr(options, "state", None) is not None:
        return _given_state(options, model, file, checkpoint)
    if options.D is None:
        raise ValueError("give --state, or --D to optimise one")
    return _optimised_state(options, model, team, file, checkpoint)


def _given_state(options: Namespace, model: Model, file: Path, checkpoint: Path) -> PEPS:
    if options.pattern == "auto":
        raise ValueError("--pattern auto picks the cell to optimise; --state has its own")
    peps = PEPS.load(options.state, options.pattern, options.legs)
    check_model(model, peps.d)
    if options.D not in (None, peps.D) or options.initial:
        raise ValueError(f"--state is used as it is, with D = {peps.D}; to go on, use --initial")
    with _unless_overwriting(options):
        if file.exists():
            stored = PEPS.load(file).fingerprint()
            require_same(file, {"state": stored}, {"state": peps.fingerprint()})
            return peps
        if checkpoint.exists():
            raise AnotherRun(f"{checkpoint} holds the optimisation of another state")
    peps.save(file, overwrite=True)
    return peps


def _initial_state(options: Namespace) -> PEPS | None:
    """--pattern is the cell to optimise, and tiles the initial state only if that needs it."""
    if options.initial is None:
        return None
    try:
        return PEPS.load(options.initial, None, options.legs)
    except ValueError:
        if options.pattern == "auto":
            raise
        return PEPS.load(options.initial, options.pattern, options.legs)


def _optimised_state(
    options: Namespace, model: Model, team: Ranks, file: Path, checkpoint: Path
) -> PEPS:
    """A state that is to be overwritten stays until the new one is ready."""
    search = {name: getattr(options, name) for name in ("D", "chi", "seed", "pattern")}
    search["initial"] = _initial_state(options)
    with _unless_overwriting(options):
        if file.exists():
            peps, wanted = PEPS.load(file), describe_search(model, **search)
            require_same(file, {name: peps.metadata.get(name) for name in wanted}, wanted)
            if peps.metadata["converged"] or not checkpoint.exists():
                return peps
    optimise = partial(
        ground_state,
        model,
        device=team.device,
        max_steps=options.max_steps,
        checkpoint=checkpoint,
        memory=options.memory,
        progress=_progress(options),
        **search,
    )
    peps = _replacing(options, checkpoint, optimise, Ranks(None, team.device)).peps.cpu()
    peps.metadata["command"] = options.typed
    peps.save(file, overwrite=True)
    if peps.metadata["converged"]:
        checkpoint.unlink()
    return peps


@contextmanager
def _unless_overwriting(options: Namespace) -> Iterator[None]:
    """Refuse another run's files or, on request, go on past them."""
    try:
        yield
    except AnotherRun as error:
        if not options.overwrite:
            raise ValueError(f"{error}. Choose another --out, or pass --overwrite") from None


def _replacing(options: Namespace, path: Path, work: Callable[[], Result], team: Ranks) -> Result:
    """Do the work, on request after removing what another run has left at its path."""
    with _unless_overwriting(options):
        return work()
    team.meet()
    team.once(partial(shutil.rmtree, path) if path.is_dir() else path.unlink)
    return work()


def _progress(options: Namespace) -> bool | None:
    return False if options.quiet else None
