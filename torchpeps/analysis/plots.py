"""Figures of results along a path."""

from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes

from torchpeps.excitations.curves import Dispersion, StructureFactor


def plot_dispersion(curve: Dispersion, ax: Axes | None, **style: Any) -> Axes:
    ax = _path_axes(curve, ax)
    x, good = curve.distance.numpy(force=True), curve.converged_at.numpy(force=True)
    energies, errors = (
        values.reshape(len(x), -1).numpy(force=True).T for values in (curve.energies, curve.errors)
    )
    style = {"marker": "o", "markersize": 3, "linewidth": 1, "capsize": 2, **style}
    for band, error in zip(energies, errors, strict=True):
        line = ax.errorbar(x, band, np.nan_to_num(error), **style).lines[0]
        style |= {"color": line.get_color(), "label": None}
    if not good.all():
        ax.plot(x[~good], np.nan_to_num(energies[0, ~good]), "rx", label="not converged")
        ax.legend()
    ax.update_datalim([(x[0], 0)])
    ax.autoscale_view()
    return ax


def plot_structure_factor(result: StructureFactor, ax: Axes | None, **style: Any) -> Axes:
    ax = _path_axes(result, ax)
    intensity = result.intensity.numpy(force=True)
    x, omega = result.distance.numpy(force=True), result.omega.numpy(force=True)
    if len(x) == 1:
        ax.plot(intensity[0], omega, **style)
        ax.set(xlabel=f"S(q, ω) at {result.labels[0]}")
        return ax
    if "norm" not in style:  # a Goldstone mode would otherwise outshine everything else
        style = {"vmin": 0, "vmax": 2 * np.median(intensity.max(1)) or None} | style
    mesh = ax.pcolormesh(x, omega, intensity.T, **({"cmap": "magma", "shading": "nearest"} | style))
    ax.figure.colorbar(mesh, ax=ax, label="S(q, ω)", extend="max")
    bad = ~result.converged_at.numpy(force=True)
    if bad.any():
        ax.plot(x[bad], np.full(bad.sum(), omega[0]), "cx", label="not converged", clip_on=False)
        ax.legend()
    return ax


def _path_axes(curve: Dispersion | StructureFactor, ax: Axes | None) -> Axes:
    if ax is None:
        ax = pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1]
    parameters = curve.parameters
    title = f"{parameters['model']['name']}, D = {parameters['D']}, χ = {curve.chi}"
    ax.set(ylabel="ω", title=title)
    if len(curve.momenta) == 1 and isinstance(curve, StructureFactor):
        return ax
    if len(curve.labels) >= min(2, len(curve.momenta)):
        ax.set_xticks([float(curve.distance[n]) for n in curve.labels], list(curve.labels.values()))
        ax.grid(axis="x", color="0.8", linewidth=0.6)
    else:
        ax.set_xlabel("distance along the path")
    ax.margins(x=0.01)
    return ax
