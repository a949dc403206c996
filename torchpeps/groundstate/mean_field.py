"""Whether a real Hamiltonian needs complex tensors, as order along y does."""

import torch
from torch import Tensor

from torchpeps.lattice import Cell
from torchpeps.linalg.subspaces import seeded_normal
from torchpeps.models import Model


def prefers_complex(model: Model, cell: Cell) -> bool:
    """Whether some complex product state lies clearly below every real one."""
    terms = (model.window_terms(cell) / model.scale).to(torch.complex128)
    starts = seeded_normal((16, len(cell), model.d), terms, seed=0)
    spins, windows = torch.cat([starts.real + 0j, starts]), model.window_sites(cell)
    for _ in range(100):  # gradient descent, under which a real start stays real
        with torch.enable_grad():
            energies = _energies(terms, windows, spins.requires_grad_())
            (slope,) = torch.autograd.grad(energies.sum(), spins)
        spins = torch.nn.functional.normalize(spins.detach() - 0.1 * slope, dim=2)
    real, general = (float(part.min()) for part in energies.detach().chunk(2))
    return general < real - 1e-3 * len(cell)


def _energies(terms: Tensor, windows: list[list[int]], spins: Tensor) -> Tensor:
    sites, energies = torch.nn.functional.normalize(spins, dim=2).unbind(1), []
    for term, window in zip(terms, windows, strict=True):
        state = sites[window[0]]
        for site in window[1:]:
            state = (state[:, :, None] * sites[site][:, None]).flatten(1)
        energies.append((state.conj() @ term.reshape(state.shape[1], -1) * state).sum(1).real)
    return torch.stack(energies).sum(0)
