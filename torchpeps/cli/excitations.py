"""The commands `dispersion` and `spectrum`. Each returns whether everything converged."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from torchpeps import defaults, momenta
from torchpeps.checks import positive_integer
from torchpeps.cli.arguments import show_progress
from torchpeps.cli.folders import replacing, unless_overwriting
from torchpeps.cli.ground_state import initial_state, state_of_run
from torchpeps.cli.hamiltonians import model_from
from torchpeps.cli.inspection import save_figure
from torchpeps.cli.ranks import Ranks, ranks
from torchpeps.excitations.excitation import Excitation
from torchpeps.excitations.probes import probes
from torchpeps.excitations.settings import Settings
from torchpeps.groundstate.plan import make_plan
from torchpeps.io import archive
from torchpeps.io.runs import AnotherRun, require_same
from torchpeps.memory import Footprint, budget
from torchpeps.models import Model
from torchpeps.results.curves import Dispersion, StructureFactor

Curve = TypeVar("Curve", Dispersion, StructureFactor)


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
        peps = team.once(lambda: state_of_run(options, model, team))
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
        settings = {"path": path, "points": options.points, "progress": show_progress(options)}
        work = partial(compute, excitation, **settings, checkpoint=saved, group=team.group)
        curve = replacing(options, saved, work, team)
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
    chi = None if options.chi is None else positive_integer(options.chi, "--chi")
    choices = options.method, not options.exact_chi, options.projectors
    chi = Settings.checked(D, chi, *choices, options.norm_cut, options.second_chi).chi
    plan = make_plan(model, D, initial_state(options), options.pattern, "cpu")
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
    with unless_overwriting(options):
        if outputs[0].exists():
            stored = archive.read(outputs[0]).metadata.get("parameters", {})
            require_same(outputs[0], {name: stored.get(name) for name in wanted}, wanted)
        elif foreign := [file for file in outputs if file.exists()]:
            raise AnotherRun(f"{foreign[0]} exists")
