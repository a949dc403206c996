"""The commands `dispersion`, `spectrum` and `zone`. Each returns whether everything converged."""

import warnings
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchpeps import defaults
from torchpeps.analysis.ladder import combined
from torchpeps.cli.arguments import show_progress
from torchpeps.cli.folders import remove_damaged, replacing, unless_overwriting
from torchpeps.cli.ground_state import initial_state, rungs, state_of_run
from torchpeps.cli.hamiltonians import model_from
from torchpeps.cli.inspection import save_figure
from torchpeps.cli.ranks import Ranks, ranks
from torchpeps.excitations.excitation import Excitation
from torchpeps.excitations.observables.neutrons import Neutrons
from torchpeps.excitations.observables.probes import atom_operators
from torchpeps.excitations.providers.base import checked_tolerance
from torchpeps.excitations.recipe import Recipe
from torchpeps.excitations.zone import Zone
from torchpeps.geometry import momenta
from torchpeps.groundstate.plan import make_plan
from torchpeps.io import archive
from torchpeps.io.runs import AnotherRun, require_same
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.results.broadening import Broadening
from torchpeps.results.curves import Dispersion
from torchpeps.results.structure_factor import StructureFactor
from torchpeps.runtime.checks import positive_integer
from torchpeps.runtime.memory import Footprint, budget

Curve = TypeVar("Curve", Dispersion, StructureFactor, Zone)


def dispersion(options: Namespace) -> bool:
    if options.levels is not None:
        positive_integer(options.levels, "--levels")
    compute = partial(Excitation.dispersion, n=options.levels, charge=options.charge)
    request = {"levels": options.levels, "charge": options.charge}
    return _along_path(options, model_from(options), request, compute)


def spectrum(options: Namespace) -> bool:
    _refuse_a_ladder(options)
    model, op = model_from(options), options.op
    if op is not None and op.endswith(".npy"):
        op = archive.read_arrays(op)["tensor"]
    usual = "gaussian" if options.neutrons else "lorentzian"
    lines = Broadening.checked(
        options.broadening, options.resolution, options.lineshape, None, usual
    )
    shape: dict[str, Any] = {"broadening": lines.width, "lineshape": lines.lineshape}
    if options.temperature is not None:
        lines.at(shape.setdefault("temperature", options.temperature), model.unit)
    if options.neutrons:
        return _neutron_spectrum(options, model, shape)
    if options.polarisation or options.channel:
        raise ValueError("--polarisation and --channel belong to --neutrons")
    if (options.ion, options.orbital, options.g or [2], options.domains) != (None, None, [2], "1"):
        raise ValueError("--ion, --orbital, --g and --domains belong to --neutrons")
    atom_operators(op, model)  # a mistake should show before the ground state is optimised
    request = {"op": str(op.tolist()) if isinstance(op, np.ndarray) else op, **shape}
    compute = partial(Excitation.structure_factor, op=op, **shape)
    return _along_path(options, model, request | {"neutrons": None}, compute)


def zone(options: Namespace) -> bool:
    _refuse_a_ladder(options)
    tolerance = options.tolerance
    if tolerance is None and options.accuracy is None:
        tolerance = defaults.INTERPOLATION_TOLERANCE
    request = {} if tolerance is None else {"interpolation": checked_tolerance(tolerance)}
    return _run(
        options, model_from(options), request, partial(Excitation.zone, tolerance=tolerance)
    )


def _refuse_a_ladder(options: Namespace) -> None:
    if len(options.D or ()) > 1:
        raise ValueError(f"{options.command} takes one --D; a ladder of several is for dispersion")


def _neutron_spectrum(options: Namespace, model: Model, shape: dict[str, Any]) -> bool:
    if options.op is not None:
        raise ValueError("--neutrons sees the magnetic moment, so it takes no --op")
    sample = {
        "ion": options.ion,
        "g": options.g and (options.g[0] if len(options.g) == 1 else np.diag(options.g).tolist()),
        "domains": int(options.domains) if options.domains.isdigit() else options.domains,
    }
    if options.polarisation or options.channel:
        sample |= {"polarisation": options.polarisation, "channel": options.channel}
    with warnings.catch_warnings(action="ignore"):  # they come again with the result
        used = Neutrons(model, **sample, orbital=options.orbital).labels
    # A default is left out or None, as in the folders from before it could be changed.
    request = {
        "neutrons": sample
        | {"g": sample["g"] or used["g"]}
        | ({"orbital": True} if options.orbital else {}),
        "broadening": shape["broadening"],
        "lineshape": None if shape["lineshape"] == "gaussian" else shape["lineshape"],
        "temperature": options.temperature,
    }
    compute = partial(Excitation.neutron_intensity, orbital=options.orbital, **shape, **sample)
    return _along_path(options, model, request, compute)


def _corners(options: Namespace, model: Model) -> dict[str, Any]:
    """The arguments `path` and `points`."""
    if options.q:
        corners = [q for text in options.q for q in momenta.parse(text, model.zone, options.rlu)]
        return {"path": corners, "points": options.points}
    corners = momenta.parse(options.path or model.zone.path, model.zone, options.rlu)
    return {
        "path": corners,
        "points": defaults.PATH_POINTS if options.points is None else options.points,
    }


def _along_path(
    options: Namespace, model: Model, request: dict[str, Any], compute: Callable[..., Curve]
) -> bool:
    corners = _corners(options, model)
    route = momenta.path(corners["path"], corners["points"], defaults.PATH_POINTS, model.zone)
    tolerance = options.interpolate and checked_tolerance(options.interpolate)
    request = request | {"path": list(route.labels.values()), "momenta": route.momenta}
    if options.rlu:  # so that the result counts in them too
        corners |= {"path": model.zone.to_rlu(corners["path"]).tolist(), "rlu": True}
    compute = partial(compute, interpolate=tolerance, **corners)
    return _run(options, model, request | {"interpolation": tolerance or None}, compute)


def _run(
    options: Namespace, model: Model, request: dict[str, Any], compute: Callable[..., Curve]
) -> bool:
    each: list[Namespace] = rungs(options, model)
    with ranks(options.device, options.out, options.alone) as team:
        if options.state is None and options.D is not None:
            _check_ahead(Namespace(**vars(options) | {"D": each[-1].D}), model, team)
        for own in [options, *each]:
            team.once(partial(remove_damaged, own))
        if len(each) > 1:
            team.once(partial(_check_outputs, options, request | {"D": sorted(options.D)}))
        found = [_at_one_D(rung, model, request, compute, team) for rung in each]
        if len(each) > 1:
            team.once(lambda: _write(options, combined(model, found)))  # type: ignore[arg-type]
    optimised = options.state is not None or all(peps.metadata["converged"] for peps, _ in found)
    return optimised and all(curve.converged for _, curve in found)


def _at_one_D(
    options: Namespace,
    model: Model,
    request: dict[str, Any],
    compute: Callable[..., Curve],
    team: Ranks,
) -> tuple[PEPS, Curve]:
    team.once(partial(_check_outputs, options, request | {"accuracy": options.accuracy}))
    peps = team.once(lambda: state_of_run(options, model, team))
    make = partial(
        Excitation,
        peps.to(team.device),
        model,
        options.chi,
        **_settings(options),
        memory=team.memory(options.memory),
        workers=1 if team.group else options.workers,
        checkpoint=options.out / "choice",
    )
    if team.group and options.accuracy:  # one rank chooses χ, and the others read that choice
        team.once(lambda: make().chi)
    excitation = make()
    derived = ["tolerance", "restricted_pairing"]  # they follow from the others
    derived += ["chi", "second_chi"] * bool(options.accuracy and options.chi is None)
    settings = {k: x for k, x in excitation.parameters.items() if k not in derived}
    team.once(partial(_check_outputs, options, settings))
    saved = options.out / f"{options.command}-momenta"
    running = {"progress": show_progress(options), "checkpoint": saved, "group": team.group}
    curve = replacing(options, saved, partial(compute, excitation, **running), team)
    curve.parameters.update(request)
    # The others wait, for a rank that ends with an error status has torchrun kill all.
    team.once(partial(_write, options, curve))
    return peps, curve


def _settings(options: Namespace) -> dict[str, Any]:
    names = "method", "projectors", "norm_cut", "second_chi", "pairing", "accuracy"
    return {name: getattr(options, name) for name in names} | {"adjust_chi": not options.exact_chi}


def _outputs(options: Namespace) -> list[Path]:
    return [options.out / f"{options.command}{suffix}" for suffix in (".npz", ".csv", ".png")]


def _write(options: Namespace, result: Dispersion | StructureFactor | Zone) -> None:
    data, table, image = _outputs(options)
    result.save(data, overwrite=True)
    written = f"{data} and .png"
    if not isinstance(result, Zone):
        result.to_csv(table, overwrite=True)
        written = f"{table}, .png and .npz"
    save_figure(result, image)
    if not options.quiet:
        state = options.out / "state.npz"
        print(f"{result}\nwrote {written}" + f", and {state}" * state.exists())


def _check_ahead(options: Namespace, model: Model, team: Ranks) -> None:
    """Refuse excitations that would fail, before hours go into their ground state."""
    D = positive_integer(options.D, "--D", defaults.LARGEST_D)
    chi = None if options.chi is None else positive_integer(options.chi, "--chi")
    chi = Recipe.checked(D, chi, **_settings(options)).chi
    if D == 1:
        return
    plan = make_plan(model, D, initial_state(options), options.pattern, "cpu")
    terms, cell = plan.landscape.terms, plan.ansatz.cell
    real = plan.ansatz.kind != "complex" and not plan.ansatz.basis.is_complex()
    symmetric = plan.landscape.symmetric and real
    if options.method == "vumps" and not symmetric:
        raise ValueError(
            "--method vumps needs a model that a real C4v tensor holds, and no --pattern"
        )
    footprint = Footprint.of((len(cell), model.d, D), symmetric, real, terms.load(D))
    need = partial(footprint.levels, second_chi=options.second_chi)
    footprint.require(need, chi, budget(team.memory(options.memory), team.device))


def _check_outputs(options: Namespace, wanted: dict[str, Any]) -> None:
    """The npz is written first, so other outputs without it are someone else's."""
    outputs = _outputs(options)
    with unless_overwriting(options):
        if outputs[0].exists():
            stored = archive.read(outputs[0]).metadata.get("parameters", {})
            require_same(outputs[0], {name: stored.get(name) for name in wanted}, wanted)
        elif foreign := [file for file in outputs if file.exists()]:
            raise AnotherRun(f"{foreign[0]} exists")
