"""Ground states along one parameter, such as a field."""

import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchpeps import defaults
from torchpeps.analysis.predictions import BRIGHT
from torchpeps.environments.compatibility import check_model, model_for
from torchpeps.excitations.excitation import Excitation
from torchpeps.excitations.momentum_map import MomentumMap, Running, Saved
from torchpeps.excitations.recipe import digest
from torchpeps.geometry.momenta import MomentumLike, label, momentum
from torchpeps.groundstate.report import GroundState
from torchpeps.groundstate.search import ground_state
from torchpeps.io.archive import File
from torchpeps.models import Model
from torchpeps.models.classical.units import are_atoms
from torchpeps.peps import PEPS
from torchpeps.results.spin_order import Order
from torchpeps.results.sweep import Sweep
from torchpeps.runtime import diagnostics
from torchpeps.runtime.checks import Device, available, positive_integer, real_array
from torchpeps.runtime.progress import one_display
from torchpeps.runtime.workers import Workers

_SEARCHES = 3  # values at which every order is compared: the two ends and the middle
_SAME_MINIMUM = 1e-5  # in the model's scale: two descents that end closer have found one state
_TOLERANCE = 1e-4  # on the gradient from D = 2, which leaves about as much in the magnetisation
_MOST_STEPS = 100  # of a descent from a neighbour


def sweep(
    build: Callable[..., Model],
    *,
    D: int = 2,
    q: Sequence[MomentumLike] | str = (),
    chi: int | None = None,
    accuracy: float = defaults.ACCURACY,
    workers: int | Executor | None = None,
    device: Device = "cpu",
    checkpoint: File | None = None,
    progress: bool | None = None,
    **swept: Any,
) -> Sweep:
    """The ground state, its magnetisation and its levels along one argument of a model.

    All orders are compared at a few values. Each state then starts from its neighbours on both
    sides, and the lowest stays, so that a first-order transition lies where the energies cross.

    Args:
        build: a function that takes the swept argument by name, and returns a `Model`.
        D: the states' bond dimension.
        q: the laboratory's momenta at which to compute the bright levels; by default none.
        chi: the environment's bond dimension for the ground states; by default 2·D², and at least
            8.
        accuracy: as for `Excitation`, for the levels.
        workers: how many processes share the states, or any `concurrent.futures.Executor`. From
            D = 2 there is by default one for each core.
        device: where to compute, such as "cuda".
        checkpoint: a folder for the finished states, from which the same call goes on.
        progress: True draws a bar, False is silent, and None suits the output.
        swept: one argument of `build` with its values, as in `field=np.linspace(0, 5, 26)`.

    Returns:
        A `Sweep`, with `magnetisation`, `energy`, `orders`, `levels` and `plot()`.

    Example:
        >>> def build(field):
        ...     return Model.on(lattices.square(), [terms.exchange(1), terms.field((0, 0, field))])
        >>> analysis.sweep(build, field=[1, 2, 5], D=1).magnetisation.round(6).tolist()
        [0.125, 0.25, 0.5]
    """
    if len(swept) != 1:
        raise TypeError(
            "sweep takes one argument of build with its values, as in field=[0, 1]; got "
            f"{sorted(swept)}"
        )
    ((name, given),), D = swept.items(), positive_integer(D, "D", defaults.LARGEST_D)
    values = real_array(given, name)
    if values.ndim != 1 or not len(values):
        raise ValueError(f"{name} must be a list of values; got {given!r}")
    distinct, places = np.unique(values, return_inverse=True)
    models = [build(**{name: x}) for x in distinct.tolist()]
    for model in models:
        check_model(model, models[0].d if isinstance(models[0], Model) else None)
    momenta = [momentum(x, models[0].zone) for x in ([q] if isinstance(q, str) else q)]
    solver = _Solver(
        D,
        chi or defaults.search_chi(D),
        str(available(device)),
        are_atoms(models[len(models) // 2]),
    )
    if workers is None and D > 1 and solver.device == "cpu":
        workers = torch.get_num_threads()
    key = {
        "levels": "sweep",
        "D": D,
        "chi": solver.chi,
        "models": digest([x._plain_fingerprint for x in models]),
    }
    saved = MomentumMap(
        Running(checkpoint, progress, None, Workers(workers)),
        key,
        partial(Saved.load, torch.device("cpu")),
    )
    with one_display(progress):
        states = _lowest_states(solver, models, saved)
        calls = {
            f"levels-{digest([x.name, momenta, accuracy])}": (model, x.saved, momenta, accuracy)
            for model, x in zip(models, states, strict=True)
        }
        levels = saved.values(solver.levels, calls, "levels") if momenta else []
    records = [x.saved for x in states]
    for number, value in enumerate(distinct):
        for text, kind in records[number].numbers["warnings"] + (
            levels[number].numbers["warnings"] if levels else []
        ):
            diagnostics.warn(
                f"at {name} = {value:g}: {text}", getattr(diagnostics, kind, UserWarning)
            )
    labels = [label(x, models[0].zone) for x in momenta]
    return _result(name, values, models, records, levels, labels, places, D)


class _State(NamedTuple):
    name: str  # it tells the way by which the state was found
    saved: Saved

    @property
    def order(self) -> list[str]:
        """Its name, if it has one."""
        return list(self.saved.numbers["order"][:1])

    @property
    def rank(self) -> float:
        """The energy in the model's scale. One that χ does not confirm counts as higher."""
        numbers = self.saved.numbers
        return float(numbers["energy"] + numbers["energy_error"]) / numbers["scale"]


@dataclass(frozen=True)
class _Solver:
    D: int
    chi: int
    device: str
    by_atom: bool  # the units of spin waves, which all values share

    def state(self, model: Model, neighbour: Saved | None) -> Saved:
        """From a neighbour's state, or without one from a comparison of all orders."""
        model, search = (
            model._with_units(self.by_atom),
            dict[str, Any](device=self.device, progress=False),
        )
        if self.D > 1:
            search |= {"tolerance": _TOLERANCE} | ({"max_steps": _MOST_STEPS} if neighbour else {})
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = ground_state(
                model, self.D, self.chi, initial=neighbour and _peps(neighbour), **search
            )
        return _as_saved(found, caught)

    def allows(self, model: Model, neighbour: Saved) -> bool:
        """Whether the model has that state's frame. A field may fix an axis that was free."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            model_for(_peps(neighbour), model._with_units(self.by_atom))
        return not any(x.category is diagnostics.StateWarning for x in caught)

    def levels(self, model: Model, state: Saved, momenta: list[Any], accuracy: float) -> Saved:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            excitation = Excitation(
                _peps(state).to(self.device), model, accuracy=accuracy, pairing="auto", workers=1
            )
            excitation._estimate_D()
            bands = excitation.structure_factor(
                None, momenta, interpolate=False, progress=False
            ).bands(BRIGHT)
        arrays = {"levels": bands.energies.cpu(), "errors": bands.errors.cpu()}
        return Saved(arrays, {"converged": bands.converged, "warnings": _texts(caught)})


def _lowest_states(solver: _Solver, models: list[Model], saved: MomentumMap[Saved]) -> list[_State]:
    """Each state that is the lowest so far at its value is passed on to its neighbours."""
    count, best = len(models), dict[int, _State]()
    searched = sorted({round(x) for x in np.linspace(0, count - 1, _SEARCHES)})
    waiting: list[tuple[int, int | None]] = [(n, None) for n in searched]
    while waiting:
        starts = [None if origin is None else best[origin] for _, origin in waiting]
        names = [
            f"state-{n}-{digest(x and x.name)}" for (n, _), x in zip(waiting, starts, strict=True)
        ]
        calls = {
            name: (models[n], x and x.saved)
            for name, (n, _), x in zip(names, waiting, starts, strict=True)
        }
        found = map(
            _State,
            names,
            saved.values(solver.state, calls, f"states, {len(best)} of {count} values"),
        )
        improved = {}
        for (n, origin), state in zip(waiting, found, strict=True):
            if (
                n not in best
                or state.rank
                < best[n].rank - _SAME_MINIMUM * (solver.D > 1) - defaults.ROUNDING * 100
            ):
                best[n], improved[n] = state, origin
        waiting = [
            (m, n)
            for n, origin in improved.items()
            for m in (n - 1, n + 1)
            if 0 <= m < count
            and (m != origin or best[m].order != best[n].order)
            and solver.allows(models[m], best[n].saved)
        ]
        if not waiting:
            waiting = [
                (n, None)
                for n in range(count)
                if n not in searched and _in_doubt(best, n, solver.D)
            ]
            searched += [n for n, _ in waiting]
    return [best[n] for n in range(count)]


def _in_doubt(best: dict[int, _State], n: int, D: int) -> bool:
    """Whether a phase that neither neighbour leads to may lie at this value."""
    if n not in best:
        return n - 1 in best or n + 1 in best
    numbers = best[n].saved.numbers
    changes = any(best[m].order != best[n].order for m in (n - 1, n + 1) if m in best)
    # A descent takes no step from a symmetric state, even where that has become unstable.
    unmoved = len(numbers["metadata"]["history"]) == 1
    return not numbers["stable"] or (changes and (D == 1 or unmoved))


def _as_saved(found: GroundState, caught: list[warnings.WarningMessage]) -> Saved:
    assert found.model
    numbers = {
        "energy": found.energy,
        "energy_error": found.energy_error,
        "scale": found.model.scale / found.model.spins_per_tensor,
        "converged": found.converged,
        "stable": not any(x.category is diagnostics.InstabilityWarning for x in caught),
        "order": list(found.order or ()),
        "mean_spin": found._mean_spin,
        "pattern": found.peps.pattern,
        "metadata": found.peps.metadata,
        "warnings": _texts(caught),
    }
    return Saved({"tensors": torch.stack([x.detach().cpu() for x in found.peps.tensors])}, numbers)


def _peps(state: Saved) -> PEPS:
    peps = PEPS(list(state.arrays["tensors"]), state.numbers["pattern"])
    peps._record(state.numbers["metadata"])
    return peps


def _texts(caught: list[warnings.WarningMessage]) -> list[list[str]]:
    return [[str(x.message), x.category.__name__] for x in caught]


def _result(
    name: str,
    values: np.ndarray,
    models: list[Model],
    states: list[Saved],
    levels: list[Saved],
    labels: list[str],
    places: np.ndarray,
    D: int,
) -> Sweep:
    def column(key: str, records: list[Saved] = states) -> np.ndarray:
        return np.array([x.numbers[key] for x in records])[places]

    bands = np.full(
        (
            2,
            len(states),
            len(labels),
            max((x.arrays["levels"].shape[1] for x in levels), default=0),
        ),
        np.nan,
    )
    for n, record in enumerate(levels):
        own = np.array([record.arrays[x].numpy() for x in ("levels", "errors")])
        bands[:, n, :, : own.shape[2]] = own
    spins, orders = column("mean_spin"), [states[n].numbers["order"] for n in places]
    return Sweep(
        name,
        values,
        _along_the_field(spins, [models[n] for n in places]),
        spins,
        column("energy"),
        column("energy_error"),
        [Order(x[0], tuple(x[1]), *x[2:]) if x else None for x in orders],
        bands[0, places],
        bands[1, places],
        labels,
        column("converged") & (column("converged", levels) if levels else True),
        {"model": {"name": models[0].name}, "D": D, "unit": models[0].unit},
    )


def _along_the_field(spins: np.ndarray, models: list[Model]) -> np.ndarray:
    """The mean spin along the direction that the strongest field favours, or else its length."""
    pulls = [x._written.mean_field if x._written else np.zeros(3) for x in models]
    if not (strongest := max(reversed(pulls), key=lambda x: np.linalg.norm(x).round(12))).any():
        return np.linalg.norm(spins, axis=1)
    return spins @ strongest / np.linalg.norm(strongest)
