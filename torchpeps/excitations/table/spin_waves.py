"""The matrices of a product state in closed form, as a source for the solver of every picture."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.excitations.operators.generators import generators
from torchpeps.excitations.operators.tangent_space import charged, eigenspaces
from torchpeps.excitations.poles import Matrices, Solver
from torchpeps.excitations.table.coordinates import Coordinates
from torchpeps.excitations.table.source import MatrixSource
from torchpeps.excitations.table.symmetries import Symmetry
from torchpeps.models.atom_terms import joined_on_tensors
from torchpeps.models.classical.exact_order import Classical
from torchpeps.models.classical.mean_field import MeanField
from torchpeps.models.classical.quadratic_form import QuadraticForm
from torchpeps.models.model import Model
from torchpeps.symmetry.search import find_charges

ROUNDING = 1e-14  # of a level, in the model's scale


@dataclass(frozen=True)
class SpinWaves(MatrixSource):
    """The coordinates are the single flips. `nodes` holds the terms of H and K† side by side."""

    ways: np.ndarray  # [node, 3]
    model: Model | None = None  # whose charges have yet to be looked for

    @staticmethod
    def of(found: Classical, model: Model, pairing: bool, device: torch.device) -> "SpinWaves":
        """Energies are in units of the scale of `model`, which is the one on the tensors."""
        (cell, spins, _), sizes = found.state, found.model.local.sizes
        form = QuadraticForm.of(MeanField(found.model.local / model.scale), found.state)
        terms = np.concatenate([form.hops, form.pairs], axis=2)
        real = found.state.real and abs(terms.imag).max() < ROUNDING
        columns = np.zeros((len(cell), model.d, len(form.flips)), float if real else complex)
        for n, (flip, site) in enumerate(zip(form.flips, form.sites, strict=True)):
            tensor, atom = divmod(int(site), len(sizes))
            own = spins[tensor * len(sizes) : (tensor + 1) * len(sizes)].copy()
            own[atom] = flip
            columns[tensor, :, n] = joined_on_tensors(own, sizes)[0]
        basis = torch.from_numpy(columns).flatten(0, 1).to(device)
        tensors = torch.from_numpy(found.tensors).to(basis).view(len(cell), -1, 1, 1, 1, 1)
        coordinates = Coordinates(tensors, cell, False, basis, basis, holds_null_modes=False)
        # A zero mode errs by the root of the state's gradient.
        noise = (2 * defaults.ERROR_MARGIN * (found.gradient_norm + ROUNDING)) ** 0.5
        solver = Solver(
            generators(model, cell, None).to(device),
            len(cell),
            pairing and "full",
            has_false_modes=False,
            noise=noise * pairing,
            orthonormal=True,
        )
        identity = Symmetry(0, False, False, list(range(len(cell))))
        plain = [identity, identity._replace(conjugated=True)][: 1 + real]
        symmetries = [x._replace(fold=fold) for fold in cell.folds() for x in plain]
        nodes = torch.from_numpy(terms + 0j).to(device)
        return SpinWaves(coordinates, symmetries, nodes, solver, form.ways, model)

    @property
    def joins_layers(self) -> bool:
        return bool(self.ways[:, 2].any())

    def matrices(self, momenta: np.ndarray) -> Matrices:
        phases = torch.from_numpy(np.exp(1j * momenta @ self.ways.T)).to(self.nodes)
        (h, pairs), own = torch.tensordot(phases, self.nodes, 1).chunk(2, dim=2), self.coordinates
        identity = torch.ones_like(h[0, 0]).diag().expand_as(h)
        return Matrices(h, identity, pairs, h[..., :0], own.images, None, own.charges)

    @cached_property
    def charged(self) -> "SpinWaves":
        """The search for a symmetry takes longer than a picture, which needs none."""
        own, model = self.coordinates, self.model
        if model is None or model.crystal and model.crystal.refusal:
            return self
        if (charges := find_charges(own.tensors, own.cell, model.local / model.scale)) is None:
            return self
        charges = charges.unsigned if self.solver.pairing else charges  # K joins opposite ones
        parts = eigenspaces(own.columns, partial(charged, charges))
        columns = torch.cat([part for _, part in parts], dim=1)
        labels = columns.real.new_tensor([charge for charge, part in parts for _ in part.mT])
        turn, (h, pairs) = (own.columns.mH @ columns).to(self.nodes), self.nodes.chunk(2, dim=2)
        nodes = torch.cat([turn.mH @ h @ turn, turn.mH @ pairs @ turn.conj()], dim=2)
        mixing = (nodes * (labels[:, None] != labels.repeat(2))).chunk(2, dim=2)
        if (
            max(x.abs().max() for x in mixing[: 1 + bool(self.solver.pairing)])
            > defaults.SIGN_TOLERANCE
        ):
            return self
        coordinates = replace(own, columns=columns, duals=columns, charges=labels)
        return replace(self, coordinates=coordinates, nodes=nodes, model=None)

    def images_of(self, operators: Tensor) -> Tensor:
        """The coordinates of operators [component, site, S, s] times the state, as columns."""
        images = self.coordinates.images + 0j
        return images @ operators.flatten(1).mT.to(images)
