"""Levels and paths of an exact product state at D > 1, which hold its bound states."""

import numpy as np
import torch
from torch import Tensor

from torchpeps.contraction.bond_gauge import transformed
from torchpeps.excitations.momentum_map import Running
from torchpeps.excitations.operators.clusters import ClusterLevels, Clusters
from torchpeps.excitations.providers.base import Request
from torchpeps.excitations.providers.contracted import ContractedProvider
from torchpeps.excitations.table.interpolant import Spectra
from torchpeps.excitations.verdict import on_lattice, refuse_charge, refuse_count
from torchpeps.geometry.momenta import Momentum
from torchpeps.models.local_terms import LocalTerms
from torchpeps.response.channel_sums import Tally
from torchpeps.results.levels import Levels, error_shares


class ClusterProvider(ContractedProvider):
    """Its zone and its responses come from the environment, and change one tensor at a time.

    K vanishes on an eigenstate, so pairing only takes the sign from each charge.
    """

    def tabulates(self, interpolate: bool | float | None, points: int) -> bool:
        return False

    def exact_spectra(
        self, checked: bool, running: Running, momenta: np.ndarray, operators: Tensor
    ) -> Spectra:
        return self._at_each(momenta.reshape(-1, momenta.shape[2]), operators, Request(), running)

    def _levels(self, q: Momentum, request: Request, seed: int = 0) -> Levels:
        chis, found = self.chis, self._solved(q, request)
        energies, errors, flips = (torch.from_numpy(x).to(chis.gauge.device) for x in found[:3])
        charges = None if found.charges is None else energies.new_tensor(found.charges)
        spins = torch.from_numpy(self._clusters.spins).to(flips)
        # A flip replaces the site's state, and leaves its bonds as they are.
        bonds = transformed(chis.balanced.to(flips), torch.linalg.inv(chis.gauge)).flatten(2)
        tensors = flips[..., None] * (spins.conj()[:, None] @ bonds)
        levels = Levels(
            chis.model.on_tensors(q),
            energies * chis.scale,
            **error_shares(0 * errors, D=errors * chis.scale),
            tensors=tensors.view(-1, *chis.balanced.shape).squeeze(1),
            amplitudes=flips.conj()[..., None] * spins[:, None],
            chi=chis.given.chi,
            second_chi=None,
            norm_cut=0.0,
            converged=True,
            discarded=0,
            steps=0,
            solver_steps=0,
            parameters=chis.parameters | ({"accuracy_reached": 0.0} if self._accuracy else {}),
            charges=charges.abs() if chis.recipe.pairing and charges is not None else charges,
        )
        return on_lattice(levels, q, chis.model, chis.cell)

    def _amplitudes(
        self, request: Request, levels: Levels, terms: LocalTerms, tally: Tally
    ) -> Tensor:
        made = self._clusters.made_by(terms, self.chis.model.on_grid(levels.q))
        return levels.amplitudes.new_tensor(self._solved(levels.q, request).vectors.conj() @ made)

    def _single_modes(self, q: Momentum) -> None:
        return None

    def _searches(self, request: Request) -> bool:
        return False

    def _still_hold(self, levels: Levels, version: int) -> bool:
        """Before format version 3 a product state had no bound states."""
        return version >= 3

    @property
    def _clusters(self) -> Clusters:
        assert self.chis.clusters
        return self.chis.clusters

    def _solved(self, q: Momentum, request: Request) -> ClusterLevels:
        count, charge, wanted = request.n, request.charge, None
        if charge is not None:
            unsigned, charges = bool(self.chis.recipe.pairing), self._clusters.charges
            known = [] if charges is None else charges.astype(int).tolist()
            if charge not in (known := list(map(abs, known)) if unsigned else known):
                refuse_charge(charge, known)
            wanted = {charge, -charge if unsigned else charge}
        found = self._clusters.levels(self.chis.model.on_grid(q), wanted)
        if count and count > len(found.energies):
            refuse_count(count, len(found.energies))
        return ClusterLevels._make(None if x is None else x[:count] for x in found)
