"""All that is computed at one momentum, with the warnings that it deserves."""

import torch
from torch import Tensor

from torchpeps import defaults
from torchpeps.contraction.bond_gauge import transformed
from torchpeps.contraction.network import unsettled
from torchpeps.excitations.chi_sequence import Resolutions
from torchpeps.excitations.clusters import Clusters
from torchpeps.excitations.level_solver import LevelSolver, refuse_charge
from torchpeps.excitations.observables.probes import Probe
from torchpeps.excitations.observables.susceptibility import check_susceptibility, susceptibility
from torchpeps.excitations.pairing.lowest import lowest as paired_lowest
from torchpeps.excitations.solvers.lowest import lowest, rank
from torchpeps.excitations.solvers.verdict import check_stationary
from torchpeps.excitations.tangent_space import TangentSpace
from torchpeps.geometry.momenta import Momentum, label
from torchpeps.linalg.subspaces import hermitian
from torchpeps.models import Model
from torchpeps.response.channel_sums import Tally
from torchpeps.response.plane_wave import Wave
from torchpeps.results.levels import Levels
from torchpeps.runtime.diagnostics import ConvergenceWarning, Warner
from torchpeps.runtime.torch_settings import own_arithmetic


class Solver(LevelSolver):
    """What needs the environments themselves."""

    resolutions: Resolutions
    model: Model

    def spectrum(self, q: Momentum, charge: int | None = None) -> Levels:
        if self.resolutions.clusters:
            return self._cluster_levels(self.resolutions.clusters, q, charge, None)
        return super().spectrum(q, charge)

    @own_arithmetic()
    def lowest(self, q: Momentum, n: int, seed: int = 0, charge: int | None = None) -> Levels:
        if self.resolutions.clusters:
            return self.told(self._cluster_levels(self.resolutions.clusters, q, charge, n))
        problem, coarse = self.problem(q, charge), self.resolutions.coarse
        if n > problem.main.space.dimension:
            _refuse(n, rank(problem, coarse))
        if coarse.pairing:
            found = paired_lowest(problem, coarse, n, seed)
        else:
            found = lowest(problem, coarse, self.resolutions.halfway, n, seed)
        uncut = problem.norm_cut is not None or found.norm_cut < defaults.METRIC_FLOOR
        if found.converged and uncut and not found.dark and n > len(found.energies):
            _refuse(n, len(found.energies))  # otherwise it is χ that limits the rank
        return self.told(self.levels(q, problem, found, n))

    @own_arithmetic()
    def matrices(self, q: Momentum) -> tuple[Tensor, Tensor]:
        space = TangentSpace(self.resolutions.origin, self.model.on_tensors(q))
        identity = torch.ones_like(space.tensors).flatten().diag()
        h, n = (rows.mT for rows in self._products(q, identity, False, Warner()))
        if not space.point.symmetric:  # there both hold only to the truncation error
            projector = space.projector()
            h, n = (projector.mH @ hermitian(matrix) @ projector for matrix in (h, n))
        plain = identity.unflatten(1, space.tensors.shape).to(torch.complex128)
        balanced = transformed(plain, self.resolutions.gauge).flatten(1)
        basis = balanced.conj() @ space.complex_form(identity).mT
        return basis @ (h * self.model.scale).to(basis) @ basis.mH, basis @ n.to(basis) @ basis.mH

    @own_arithmetic()
    def moments(self, parts: list[Probe], norm_only: bool) -> Tensor:
        """The first and the zeroth moment of S(q, ω)."""
        point, scale = self.resolutions.exact.point, self.model.scale
        warn = Warner()
        if not norm_only:
            check_stationary(self.resolutions.gradient_norm * scale, scale, warn)
        tensors, moments = point.ket[: len(point.cell)].flatten(2), []
        for operators, q in parts:
            rows = (operators.to(tensors.device) @ tensors.to(torch.complex128)).flatten(1)
            if Wave(point, self.model.on_tensors(q)).real:  # a C4v op·A is even under rot180
                rows = torch.cat([rows.real, rows.imag])
            products = torch.stack(self._products(q, rows, norm_only, warn))
            moments.append((rows.conj() * products).sum((1, 2)).real)
        return torch.stack(moments).sum(0) * point.weights.new_tensor([scale, 1])

    @own_arithmetic()
    def susceptibility(self, parts: list[Probe]) -> Tensor:
        total, warn, _ = 0.0, Warner(), self.resolutions.padded_product  # which warns
        for components, q in parts:
            problem = self.problem(q)
            for operators in (x for x in components if x.norm() > defaults.NO_WEIGHT):
                found = susceptibility(problem, self.resolutions.coarse, operators)
                check_susceptibility(problem, found, warn)
                total += found.value
        return self.resolutions.point.weights.new_tensor(total / self.model.scale)

    def _cluster_levels(
        self, clusters: Clusters, q: Momentum, charge: int | None, count: int | None
    ) -> Levels:
        """K vanishes on an eigenstate, so pairing changes only how charges are told."""
        setting, unsigned = self.resolutions, bool(self.parameters["pairing"])
        known = [] if clusters.charges is None else clusters.charges.astype(int).tolist()
        known = list(map(abs, known)) if unsigned else known
        if charge is not None and charge not in known:
            refuse_charge(charge, known)
        wanted = None if charge is None else {charge, -charge if unsigned else charge}
        found = clusters.levels(self.model.on_grid(q), wanted)
        if count and count > len(found.energies):
            _refuse(count, len(found.energies))
        energies, errors, flips = (
            torch.from_numpy(x[:count]).to(setting.gauge.device) for x in found[:3]
        )
        charges = None if found.charges is None else energies.new_tensor(found.charges[:count])
        spins, balanced = torch.from_numpy(clusters.spins).to(flips), setting.balanced.to(flips)
        operators = flips[..., None] * spins.conj()[:, None]
        tensors = (operators @ balanced.flatten(2)).view(-1, *balanced.shape)
        levels = Levels(
            self.model.on_tensors(q),
            energies * setting.scale,
            errors * setting.scale,
            transformed(tensors, torch.linalg.inv(setting.gauge)).squeeze(1),
            operators.conj().resolve_conj(),
            chi=setting.given.chi,
            second_chi=None,
            norm_cut=0.0,
            converged=True,
            discarded=0,
            steps=0,
            solver_steps=0,
            parameters=self.parameters,
            charges=charges.abs() if unsigned and charges is not None else charges,
        )
        return self.on_lattice(q, levels, setting.cell)

    def _products(self, q: Momentum, rows: Tensor, norm_only: bool, warn: Warner) -> list[Tensor]:
        tally, k = Tally(), self.model.on_tensors(q)
        products = self.resolutions.exact.apply(
            k, rows, defaults.RESPONSE_TOLERANCE, tally, norm_only=norm_only
        )
        if self.resolutions.decoupling and not norm_only:
            pencil = self.problem(q).main._replace(operators=self.resolutions.exact, tally=tally)
            products = list(map(torch.add, products, pencil.decoupled_times(rows)))
        if not (point := self.resolutions.exact.point).converged:
            warn("environment", unsettled(point), ConvergenceWarning)
        elif not tally.converged:
            message = (
                f"the environment's response at q = {label(q, self.model.zone)} did not converge"
            )
            warn("response", message, ConvergenceWarning)
        return products[:2]


def _refuse(n: int, rank: int) -> None:
    raise ValueError(f"n = {n} is above the rank of N_q, which has {rank} levels at this q")
