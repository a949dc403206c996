"""SU(N) spin waves in the plainest way, for atoms that repeat with the lattice's cell."""

import numpy as np

from torchpeps import models


def spin(size):
    return np.array([x.numpy() for x in models.spin_operators(size)])


def spin_waves(spins, onsite, bonds, moments, q):
    """Energies and S^{αβ} per spin, at a Cartesian q. A bond is (i, j, Cartesian way, J).

    Each atom takes the ground state of its mean field, which starts from `moments`.
    """
    operators, moments = list(map(spin, spins)), np.array(moments)
    for _ in range(3000):
        before, local = moments.copy(), []
        for n, own in enumerate(operators):
            field = sum(J @ moments[j] for i, j, _, J in bonds if i == n) + np.zeros(3)
            field = field + sum(moments[i] @ J for i, j, _, J in bonds if j == n)
            levels, states = np.linalg.eigh(onsite[n] + np.tensordot(field, own, 1))
            local.append((levels[1:] - levels[0], states.conj().T @ own @ states))
            moments[n] = local[-1][1][:, 0, 0].real
        if abs(moments - before).max() < 1e-14:
            break
    gaps = np.concatenate([x for x, _ in local])
    owners = np.concatenate([[n] * len(x) for n, (x, _) in enumerate(local)])
    up = np.concatenate([x[:, 1:, 0] for _, x in local], axis=1)  # ⟨flip|S|0⟩
    # S = Σ up·b† + conj(up)·b, so that S_q† is `reading` times the vector (b_q, b†_{-q}).
    reading = [np.hstack([up.conj(), up]) * np.tile(owners == n, 2) for n in range(len(spins))]
    form = np.diag(np.tile(gaps, 2)) + 0j
    for i, j, way, J in bonds:
        part = reading[i].conj().T @ J @ reading[j] * np.exp(1j * q @ way)
        form += part + part.conj().T
    signs = np.repeat([1, -1], len(gaps))
    energies, vectors = np.linalg.eig(signs[:, None] * form)
    order = energies.real.argsort()[len(gaps) :]
    vectors = vectors[:, order] / np.sqrt(signs @ abs(vectors[:, order]) ** 2)
    amplitudes = (sum(reading) @ vectors).conj().T
    tensors = amplitudes.conj()[:, :, None] * amplitudes[:, None] / len(spins)
    return energies[order].real, tensors, moments
