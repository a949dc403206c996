"""The same levels at several D, for an error bar that includes D."""

import copy
import math
import os
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.network import Network
from torchpeps.environments.compatibility import check_model, model_for
from torchpeps.environments.environment import Environment
from torchpeps.excitations.excitation import Excitation
from torchpeps.geometry import momenta
from torchpeps.geometry.momenta import PathLike
from torchpeps.groundstate.comparison import is_open
from torchpeps.groundstate.plan import CellChoice
from torchpeps.groundstate.search import ground_state
from torchpeps.groundstate.starts import used_bond_dimension
from torchpeps.io.archive import File
from torchpeps.models import Model
from torchpeps.peps import PEPS
from torchpeps.results.curves import Dispersion
from torchpeps.results.ladder import Ladder
from torchpeps.runtime.checks import Device, positive_integer
from torchpeps.runtime.diagnostics import StateWarning, warn

_LADDER_MARGIN = 2.5  # on the changes between rungs; ω(π,0) of the Heisenberg model needs 2.1
# Of the gain from one D to the next: a search that gains less may be stuck.
_STEEPEST_FALL = 1e-3


class _Rung(NamedTuple):
    D: int  # that the state uses
    energy: float
    levels: Tensor


def ladder(
    model: Model,
    D: Sequence[int | PEPS | File] = (2, 3, 4),
    path: PathLike = None,
    points: int | None = None,
    n: int | None = None,
    *,
    states: Sequence[PEPS | File] | None = None,
    chi: int | Sequence[int] | None = None,
    pairing: bool | str = False,
    spectra: bool = False,
    pattern: CellChoice = None,
    seed: int = 0,
    device: Device | None = None,
    checkpoint: File | None = None,
    progress: bool | None = None,
) -> Ladder:
    """The lowest levels at several D, with an error that covers both D and χ.

    Args:
        model: the Hamiltonian.
        D: at least two bond dimensions. A number is optimised, starting from the state below it. A
            state, a file or the name of a shipped state is used as it is.
        path: the corners, as a text such as "G,X,M,G" or as a list of momenta. By default Γ–X–M–Γ,
            or Γ–K–M–Γ on a hexagonal lattice.
        points: how many momenta in all, corners included. By default 40 for a text, and for a list
            only its own momenta.
        n: how many of the lowest levels; by default one.
        states: another name for `D`.
        chi: the environment's bond dimension: one for all, or one for each D.
        pairing: as for `Excitation`.
        spectra: whether to compute each D's structure factor along the path too, summed over the
            spin and in the laboratory's momenta. Weights move more with D than levels do.
        pattern: as for `ground_state`.
        seed: for the random starts, so that a run can be repeated.
        device: where the tensors go, such as "cpu" or "cuda".
        checkpoint: a folder, from which the same call goes on. Each D has its own folder in it.
        progress: True draws a bar, False is silent, and None suits the output.

    Returns:
        A `Ladder`: the `Dispersion` of the largest D, with each D's own in `by_D`.
    """
    check_model(model)
    momenta.path(
        path, points, defaults.PATH_POINTS, model.zone
    )  # a mistake should show before any search
    found: list[tuple[PEPS, Dispersion]] = []
    factors = {}
    for given, own_chi in checked_rungs(D if states is None else states, chi):
        size = given if isinstance(given, int) else given.D
        folder = None if checkpoint is None else Path(checkpoint) / f"D{size}"
        if isinstance(given, int):
            # A product state would hand down the order of mean field.
            below = [x for x, _ in found if x.D > 1 or not is_open(model, pattern)]
            peps = ground_state(
                model,
                given,
                own_chi,
                seed=seed,
                initial=below[-1] if below else None,
                pattern=pattern,
                device=device,
                checkpoint=folder and folder / "optimiser.npz",
                progress=progress,
            ).peps
            if folder:
                peps.save(folder / "state.npz", overwrite=True)
        else:
            peps = given if device is None else copy.deepcopy(given).to(device)
        excitation = Excitation(peps, model, own_chi, pairing=pairing)
        saved = folder and folder / "dispersion-momenta"
        found.append(
            (peps, excitation.dispersion(path, points, n, checkpoint=saved, progress=progress))
        )
        if spectra:
            saved = folder and folder / "spectrum-momenta"
            factors[size] = excitation.structure_factor(
                None, path, points, checkpoint=saved, progress=progress
            )
    return replace(combined(model, found), spectra=factors)


def checked_rungs(given: Any, chi: Any) -> list[tuple[int | PEPS, int | None]]:
    """Bond dimensions or states with their χ, by ascending D."""
    entries = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if len(entries) < 2:
        raise ValueError(f"a ladder needs at least two D or states, as in D=(2, 3); got {given!r}")
    chis = list(chi) if isinstance(chi, Iterable) else [chi] * len(entries)
    if len(chis) != len(entries):
        raise ValueError(f"chi must be one number, or one for each of the {len(entries)} D")
    by_D: dict[int, tuple[int | PEPS, int | None]] = {}
    for entry, own in zip(entries, chis, strict=True):
        entry = PEPS.load(entry) if isinstance(entry, str | os.PathLike) else entry
        if not isinstance(entry, PEPS):
            entry = positive_integer(entry, "D", defaults.LARGEST_D)
        own = None if own is None else positive_integer(own, "chi", defaults.LARGEST_CHI)
        by_D[entry if isinstance(entry, int) else entry.D] = entry, own
    if len(by_D) < len(entries):
        raise ValueError("the D of a ladder must differ")
    return [by_D[size] for size in sorted(by_D)]


def combined(model: Model, found: list[tuple[PEPS, Dispersion]]) -> Ladder:
    """From states and their dispersions, by ascending D."""
    top, rungs = found[-1][1], [_product_rung(model, *found[-1])]
    for peps, curve in found:
        with warnings.catch_warnings(action="ignore"):  # its excitations have given them
            energy = float(Environment(peps, curve.chi).energy(model).detach())
        rung = _Rung(used_bond_dimension(Network.of(peps).balanced), energy, curve.energies)
        if rung.D > rungs[-1].D and rung.energy < rungs[-1].energy:
            rungs.append(rung)
        elif rung.D == peps.D > 1:
            warn(
                f"the state of D = {peps.D} is no lower than the one before; try another seed",
                StateWarning,
            )
    if rung.D == 1:  # its own errors hold its variance
        return Ladder.of([curve for _, curve in found], None)
    errors = _from_D(rungs, top.energies)
    return Ladder.of([curve for _, curve in found], errors.where(~top.energies.isnan(), math.nan))


def _from_D(rungs: list[_Rung], levels: Tensor) -> Tensor:
    """Two neighbouring D can agree by accident, so every change counts.

    Levels err about as the root of the ground state's energy does. So each change is scaled by the
    root of the last gain in energy over its own.
    """
    changes = [torch.full_like(levels, -math.inf)]
    for steps, (lower, upper) in enumerate(reversed(list(pairwise(rungs)))):
        share = (rungs[-2].energy - rungs[-1].energy) / (lower.energy - upper.energy)
        share = max(share, _STEEPEST_FALL**steps)
        change = (upper.levels - lower.levels).abs().to(levels) * min(share, 1) ** 0.5
        if len(rungs) == 2:  # two curves may cross, and there is no other witness
            change = change.maximum(change.nanmedian(0).values)
        changes.append(change.nan_to_num(-math.inf))
    return (
        _LADDER_MARGIN * torch.stack(changes).amax(0).abs()
        + (levels - rungs[-1].levels).abs().nan_to_num()
    )


def _product_rung(model: Model, peps: PEPS, like: Dispersion) -> _Rung:
    """D = 1 costs nothing, and is one more witness. It has few levels; the others are NaN."""
    with warnings.catch_warnings(action="ignore"):  # it need not be stable
        model = model_for(peps, model)
        product = ground_state(model, 1, pattern=peps.pattern, progress=False)
        excitation = Excitation(product.peps, model, pairing=bool(like.parameters["pairing"]))
        levels = torch.full_like(like.energies, math.nan).view(len(like.momenta), -1)
        for row, q in zip(levels, like.momenta.tolist(), strict=True):
            energies = excitation.spectrum(q).energies[: len(row)]
            row[: len(energies)] = energies
    return _Rung(1, product.energy, levels.view_as(like.energies))
