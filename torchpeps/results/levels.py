"""The levels at one momentum."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchpeps.geometry.momenta import Momentum, Reciprocal, label
from torchpeps.io import archive
from torchpeps.linalg.subspaces import lie_within
from torchpeps.models.model import is_on_several_sites
from torchpeps.runtime.checks import Array, as_tensor
from torchpeps.spins import multiplicity, on_factor, site_operator, spin_matrices


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class ErrorShares:
    """The four shares whose sum is `errors`. They are None in files from before format version 3.

    Attributes:
        errors_from_chi: from the finite environment, and from the solvers' tolerances.
        errors_from_D: from the finite bond dimension, as an estimate: for `Excitation.of` from D =
            2, for a `Ladder`, and on a product state. Elsewhere it is zero, and `errors` leaves it
            out.
        errors_from_interpolation: for a `Zone` or an interpolated path.
        errors_from_decoupling: from terms that are too long for the contraction, and act as a mean
            field with its fluctuations.
    """

    errors_from_chi: Tensor | None = None
    errors_from_D: Tensor | None = None
    errors_from_interpolation: Tensor | None = None
    errors_from_decoupling: Tensor | None = None


SHARES = [share.name for share in fields(ErrorShares)]


def error_shares(
    chi: Tensor,
    D: Tensor | float = 0.0,
    interpolation: Tensor | float = 0.0,
    decoupling: Tensor | float = 0.0,
) -> dict[str, Any]:
    """The fields of `ErrorShares`, and their sum as `errors`."""
    shares = [torch.zeros_like(chi) + x for x in (chi, D, interpolation, decoupling)]
    return dict(zip(SHARES, shares, strict=True), errors=torch.stack(shares).sum(0))


@dataclass(frozen=True, repr=False, eq=False)
class Levels(ErrorShares):
    """Excitation energies in ascending order. A level that χ is too small to find is NaN.

    Attributes:
        errors: each level's error, whose shares are the `errors_from_…` of `ErrorShares`.
        tensors: each level's B, shaped as the state's tensor and normalised with N_q. A larger cell
            has an axis for its sites after that for the levels. On an exact product state at D > 1
            it is only the part that changes a single site.
        partners: with pairing, each level's B' at -q. Then B†·N_q·B - B'†·N_{-q}·B' is 1.
        charges: each level's quantum number, if state and model share a U(1) or Z₂ symmetry. It is
            the size alone where the sign is none, as in a Néel state's rotated frame.
        phases: for `Model.on`, exp(iq·r) of each atom over that of its tensor, as [site, atom].
        amplitudes: ⟨level| |S⟩⟨s| on one site |ground state⟩, as [level, site, S, s].
        chi: the χ used, and `second_chi` the one that confirmed the levels.
        norm_cut: eigenvalues of N_q below this share of the largest were left out. For the levels
            of a table or with `accuracy`, it is the least eigenvalue in whitened coordinates.
        discarded: how many levels the second χ refuted.
        dark: how many dark modes pairing left out; for `lowest`, of those that its search met.
        steps: of the eigensolver, and `solver_steps` of all linear solves.
        lost_weight: the discarded levels' share of the weight of all one-site operators.
        gradient_norm: of the ground state's energy, which is zero at an optimum.
        cause: why they did not converge, if they did not.
        parameters: the state, model and settings.
    """

    q: Momentum
    energies: Tensor
    errors: Tensor
    tensors: Tensor
    amplitudes: Tensor
    chi: int
    second_chi: int | None
    norm_cut: float
    converged: bool
    discarded: int
    steps: int
    solver_steps: int
    parameters: dict[str, Any]
    lost_weight: float = 0.0
    gradient_norm: float = 0.0
    cause: str | None = None
    partners: Tensor | None = None
    dark: int = 0
    phases: Tensor | None = None
    charges: Tensor | None = None
    # For operators on several sites, which need the environment. It is not saved.
    _amplitudes_of: Callable[["Levels", Any], Tensor | None] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_amplitudes_of": None}

    @property
    def label(self) -> str:
        """Of its momentum."""
        return label(self.q, Reciprocal.of(self.parameters))

    def weights(self, op: Array) -> Tensor:
        """Each level's spectral weight per spin for an operator.

        Args:
            op: a matrix on one site, or "Sx", "Sy" or "Sz", in the state's frame. For `Model.on`, a
                name or a matrix of one atom's size acts on each atom. An operator on several sites
                is a list of `terms`, or for a plain `Model` another `Model` in the same frame.

        Returns:
            The weights [level].
        """
        if self._amplitudes_of and (found := self._amplitudes_of(self, op)) is not None:
            return found.abs().square()
        if is_on_several_sites(op):
            raise ValueError(
                "an operator on several sites needs the state's environment, which these levels "
                "lack. Take them straight from Excitation.spectrum or Excitation.lowest"
            )
        (sites, d, _), spins = self.amplitudes.shape[1:], self.parameters.get("spins") or [None]
        if self.phases is None or not (isinstance(op, str) or len(as_tensor(op, "op")) < d):
            operators = site_operator(op, "op", d).to(self.amplitudes)
        else:
            sizes = [multiplicity(spin) for spin in spins]
            each = [
                on_factor(site_operator(op, "op", x).numpy(force=True), n, sizes)
                for n, x in enumerate(sizes)
            ]
            operators = torch.tensordot(self.phases, self.phases.new_tensor(np.array(each)), dims=1)
        if "small_basis" in self.parameters and not _is_linear_in_spins(operators, spins):
            raise ValueError(
                "these levels are only those that spin operators excite, and op is not one. Use "
                "structure_factor, or an Excitation without accuracy="
            )
        return (self.amplitudes * operators).sum((1, 2, 3)).abs() ** 2 / (sites * len(spins))

    def __len__(self) -> int:
        return len(self.energies)

    def __repr__(self) -> str:
        pairs = zip(self.energies[:4].tolist(), self.errors.tolist(), strict=False)
        shown = [f"{energy:.6f} ± {error:.0e}" for energy, error in pairs]
        shown += [f"and {len(self) - 4} more"] * (len(self) > 4)
        record = f"q={self.label}, chi={self.chi}, converged={self.converged}"
        record += f", discarded={self.discarded}" * bool(self.discarded)
        record += f", dark={self.dark}" * bool(self.dark)
        return f"Levels({record}: {', '.join(shown)})" + caveats(self.parameters, self)

    def save(self, file: archive.File, overwrite: bool = False) -> None:
        """Write an npz file.

        Args:
            file: the path of the file.
            overwrite: whether to replace a file that exists.
        """
        arrays = {k: v.numpy(force=True) for k, v in vars(self).items() if isinstance(v, Tensor)}
        record = {
            name: value
            for name, value in vars(self).items()
            if name not in (*arrays, "q", "_amplitudes_of")
        }
        archive.write(file, "levels", {"q": self.q, **arrays}, record, overwrite)

    @staticmethod
    def load(file: archive.File, device: torch.device | str = "cpu") -> "Levels":
        """Read a file that `save` wrote.

        Args:
            file: the path of the file.
            device: where the tensors go, such as "cpu" or "cuda".

        Returns:
            The `Levels`.
        """
        content = archive.read(file, "levels")
        with archive.complete(file):
            q = tuple(content.arrays.pop("q").tolist())
            tensors = {name: torch.tensor(x, device=device) for name, x in content.arrays.items()}
            return Levels(q, **tensors, **content.metadata)  # type: ignore[arg-type]


def _is_linear_in_spins(operators: Tensor, spins: list[float | None]) -> bool:
    """Whether matrices [..., S, s] are a number plus components of the tensor's spins."""
    d = operators.shape[-1]
    own = [(d - 1) / 2 if spin is None else spin for spin in spins]
    sizes = list(map(multiplicity, own))
    span = np.concatenate([on_factor(spin_matrices(x), n, sizes) for n, x in enumerate(own)])
    return lie_within(operators.reshape(-1, d, d), operators.new_tensor(span))


def trimmed(levels: Levels) -> Levels:
    """Without their tensors, so that memory does not grow along a path."""
    return replace(levels, tensors=levels.tensors[:0].clone(), partners=None, _amplitudes_of=None)


def group_note(atoms: int) -> str:
    return (
        f"The unit of these spin waves is not the atom, but a group of {atoms} that share a tensor."
    )


def caveats(parameters: dict[str, Any], shares: Any = None, weights: Tensor | None = None) -> str:
    """Lines for a result's printout, on what its levels and errors leave out.

    With `weights`, the error from D is told of each momentum's brightest pole.
    """
    from_D = None if shares is None else shares.errors_from_D
    lines = []
    if (reached := parameters.get("accuracy_reached")) and parameters["D"] != 1:
        which = "lowest bright" if np.max(parameters["D"]) > 2 else "bright"
        lines.append(f"The {which} levels err by about {100 * reached:.2g}% of the bands' height.")
    if parameters.get("estimates_D") and shares is not None and from_D is not None:
        sizes = shares.energies.abs()
        if weights is not None:
            from_D, sizes = (x.gather(1, weights.argmax(1, keepdim=True)) for x in (from_D, sizes))
        elif isinstance(shares, Levels):
            from_D, sizes = from_D[:1], sizes[:1]
        share = float(from_D.nansum() / sizes.nansum().clamp_min(1e-300))
        lines.append(
            f"The finite D = {parameters['D']} adds about {100 * share:.2g}% of their energy, "
            "which "
            "the errors include as errors_from_D."
        )
    elif parameters.get("estimates_D"):
        lines.append("Its levels and paths estimate the error from the finite D, as errors_from_D.")
    elif from_D is None or not from_D.any():
        lines.append(
            f"The errors leave out that of the finite D = {parameters['D']}; try another D too."
        )
    if (
        parameters["D"] == 1
        and (atoms := len(parameters.get("spins") or ())) > 1
        and not parameters.get("by_atom")
    ):
        lines.append(group_note(atoms))
    if size := parameters.get("small_basis"):
        lines.append(f"The basis has only {size} tensors, and lacks the dark levels.")
    return "".join(f"\n{line}" for line in lines)
