"""The command `ground-state`, and the state that the other commands work on."""

from argparse import Namespace
from functools import partial
from pathlib import Path

from torchpeps.analysis.ladder import checked_rungs
from torchpeps.cli.arguments import show_progress
from torchpeps.cli.folders import remove_damaged, replacing, unless_overwriting
from torchpeps.cli.hamiltonians import model_from
from torchpeps.cli.ranks import Ranks, ranks
from torchpeps.contraction.network import Network
from torchpeps.environments.compatibility import check_model
from torchpeps.groundstate.ansatz import check_class
from torchpeps.groundstate.comparison import is_open
from torchpeps.groundstate.search import describe_search, ground_state
from torchpeps.io import archive
from torchpeps.io.runs import AnotherRun, require_same
from torchpeps.models import Model
from torchpeps.peps import PEPS


def find_ground_state(options: Namespace) -> bool:
    model = model_from(options)
    with ranks(options.device, options.out, options.alone) as team:
        converged = [_found_and_told(rung, model, team) for rung in rungs(options, model)]
    return all(converged)


def rungs(options: Namespace, model: Model) -> list[Namespace]:
    """The options for each D. Several D have a folder each, and start from the one below."""
    if options.D is None or len(options.D) == 1:
        return [Namespace(**vars(options) | {"D": options.D and options.D[0]})]
    if getattr(options, "state", None) is not None:
        raise ValueError("--state has one D; to grow it through several, use --initial")
    found: list[Namespace] = []
    start: dict[str, Path | None] = {}
    for D, _ in checked_rungs(options.D, None):
        folder = options.out / f"D{D}"
        # A product state would hand down the order of mean field.
        after_product = found and found[-1].D == 1 and options.initial is None
        if after_product and is_open(model, options.pattern) and not _began_from_a_state(folder):
            start = {}
        found.append(Namespace(**vars(options) | {"D": D, "out": folder} | start))
        start = {"initial": folder / "state.npz", "legs": None}
    return found


def _began_from_a_state(folder: Path) -> bool:
    """As every run of format version 2 did after D = 1."""
    files = (folder / name for name in ("state.npz", "optimiser.npz"))
    records = (archive.read(file).metadata for file in files if file.exists())
    return any(record.get("search", record).get("initial") for record in records)


def _found_and_told(options: Namespace, model: Model, team: Ranks) -> bool:
    team.once(partial(remove_damaged, options))
    peps = team.once(lambda: state_of_run(options, model, team))
    record = peps.metadata
    if team.first and "ansatz" not in record:  # an earlier release left it, and chose no class
        network, energy = Network.of(peps), record["energy"] / model.scale
        check_class(network.balanced, model, peps.cell.joined(model.cell), energy)
    if team.first and not options.quiet:
        unit = "spin" if model.crystal else "site"
        print(f"energy per {unit} {record['energy']:.9f} ± {record['energy_error']:.0e}")
        if len(peps.cell) > 1:
            print(f"pattern of tensors: {peps.pattern}")
        if "order" in record:
            print(f"order: {record['order']}")
        print(f"wrote {options.out / 'state.npz'}")
    return bool(record["converged"])


def state_of_run(options: Namespace, model: Model, team: Ranks) -> PEPS:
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
    if options.D not in (None, peps.D) or options.initial or options.symmetry:
        raise ValueError(f"--state is used as it is, with D = {peps.D}; to go on, use --initial")
    with unless_overwriting(options):
        if file.exists():
            stored = PEPS.load(file).fingerprint()
            require_same(file, {"state": stored}, {"state": peps.fingerprint()})
            return peps
        if checkpoint.exists():
            raise AnotherRun(f"{checkpoint} holds the optimisation of another state")
    peps.save(file, overwrite=True)
    return peps


def initial_state(options: Namespace) -> PEPS | None:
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
    search = {name: getattr(options, name) for name in ("D", "chi", "seed", "pattern", "symmetry")}
    search["initial"] = initial_state(options)
    if getattr(options, "accuracy", None) and options.chi is None:
        search["chi"] = "auto"
    with unless_overwriting(options):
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
        memory=team.memory(options.memory),
        progress=show_progress(options),
        **search,
    )
    peps = replacing(options, checkpoint, optimise, Ranks(None, team.device)).peps.cpu()
    peps._record({"command": options.typed})
    peps.save(file, overwrite=True)
    if peps.metadata["converged"]:
        checkpoint.unlink()
    return peps
