"""The lowest bright level at M of an easy-plane triangular magnet, by cell and by norm cut."""

from math import pi

import torch
from measure import SHARED, header, row

from torchpeps import PEPS, Excitation, Model, ground_state, lattices, terms

LINES = [terms.exchange((1.67, 1.67, 1.5865))]
M_POINTS = [(pi, 0), (0, pi), (pi, pi)]

if __name__ == "__main__":
    header("D = 2", "energy", "the three M points")
    spiral = Model.on(lattices.triangular(5.856), LINES)
    plain = Model.on(lattices.triangular(5.856), LINES, frame="laboratory")
    three = [[(x - y) % 3 for x in range(3)] for y in range(3)]
    for name, model, pattern in ("spiral", spiral, None), ("three tensors", plain, three):
        state = ground_state(model, 2, 8, pattern=pattern)
        found = Excitation(state, chi=6, second_chi=0, pairing=True).structure_factor(
            None, M_POINTS
        )
        levels = found.bands().energies[:, 0].tolist()
        row(name, f"{state.energy:.5f}", ", ".join(f"{x:.3f}" for x in levels))
    if (file := SHARED / "states/ours_Ba3CoSb2O9_D3.npz").exists():
        h, n = Excitation(PEPS.load(file), spiral, 12, second_chi=0).matrices(M_POINTS[0])
        norms, vectors = torch.linalg.eigh(n)
        header("D = 3, norm cut", "directions", "lowest level without pairing")
        for cut in 1e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1:
            basis = (vectors / norms.abs().sqrt())[:, norms > cut * norms[-1]]
            row(cut, basis.shape[1], f"{torch.linalg.eigvalsh(basis.mH @ h @ basis)[0]:.3f}")
