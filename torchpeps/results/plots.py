"""Figures of results along a path."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LogNorm

_MOST_MARKERS = 60  # of full size along a path; more would touch, and hide the curve
_LOG_RANGE = 1e-4  # from the faintest colour to the brightest


class PathAxis(NamedTuple):
    title: str
    distance: np.ndarray
    labels: dict[int, str]  # of the path's corners, by point
    converged: np.ndarray
    energy: str  # the labels of the two axes
    momentum: str


def plot_bands(
    path: PathAxis, energies: np.ndarray, errors: np.ndarray, ax: Axes | None, **style: Any
) -> Axes:
    """Energies and errors are [band, point]. A colour map beneath keeps its title and limits."""
    on_a_picture = ax is not None and any(isinstance(x, QuadMesh) for x in ax.collections)
    ax = ax if ax and on_a_picture else _along(path, _axes(path, ax))
    x, good, limits = path.distance, path.converged, ax.axis()
    marks: dict[str, Any] = {"marker": "o", "markersize": 3, "linewidth": 1, "capsize": 2}
    if len(x) > _MOST_MARKERS:
        marks |= {"markersize": 1.2, "elinewidth": 0.5, "capsize": 0}
    style = marks | ({"color": "tab:cyan"} if on_a_picture else {}) | style
    for band, error in zip(energies, errors, strict=True):
        line = ax.errorbar(
            x, band, np.nan_to_num(error, posinf=np.abs(np.nan_to_num(energies)).max()), **style
        ).lines[0]
        style |= {"color": line.get_color(), "label": None}
    if not good.all():
        ax.plot(x[~good], np.nan_to_num(energies[0, ~good]), "rx", label="not converged")
        ax.legend()
    if on_a_picture:
        ax.axis(limits)
    else:
        ax.update_datalim([(x[0], 0)])
        ax.autoscale_view()
    return ax


def plot_intensity(
    path: PathAxis,
    x: np.ndarray,
    omega: np.ndarray,
    intensity: np.ndarray,
    quantity: str,
    ax: Axes | None,
    **style: Any,
) -> Axes:
    """The intensity is [distance x, ω]."""
    ax = _axes(path, ax)
    if len(x) == 1:
        ax.plot(intensity[0], omega, **style)
        ax.set(xlabel=f"{quantity} at {path.labels[0]}")
        return ax
    _along(path, ax)
    if len(omega) == 1:
        ax.plot(x, intensity[:, 0], **style)
        ax.set(ylabel=f"{quantity} at ω = {omega[0]:g}", ylim=0)
    else:
        _colour(ax, x, omega, intensity, quantity, 2 * np.median(intensity.max(1)), style)
    bad = ~path.converged
    if bad.any():
        ax.plot(
            path.distance[bad],
            np.full(bad.sum(), ax.get_ylim()[0]),
            "cx",
            label="not converged",
            clip_on=False,
        )
        ax.legend(loc="upper right")
    return ax


def plot_edges(path: PathAxis, edges: np.ndarray, ax: Axes | None, **style: Any) -> Axes:
    """The lower and the upper edge of a continuum. Another plot keeps its range and its title."""
    limits = ax.get_ylim() if ax and ax.has_data() else (0, None)
    ax = ax if ax and ax.has_data() else _along(path, _axes(path, ax))
    style = {"color": "tab:cyan", "linewidth": 0.8, "linestyle": "--", **style}
    ax.fill_between(path.distance, *edges, color=style["color"], alpha=0.12, linewidth=0)
    label = style.pop("label", "two particles: decay is possible")
    ax.plot(path.distance, edges.T, **style)[0].set_label(label)
    ax.set_ylim(*limits)
    ax.legend(loc="upper right", fontsize="small")
    return ax


def plot_map(
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    quantity: str,
    labels: dict[str, Any],
    ax: Axes | None,
    **style: Any,
) -> Axes:
    """The values are [x, y]."""
    ax = axes_or_new(ax)
    _colour(ax, x, y, values, quantity, np.quantile(values, 0.995), style)
    ax.set(**labels)
    return ax


def plot_fitted_set(each: Any, energy: str, ax: Axes, **style: Any) -> Axes:
    """A `FittedSet`, against the one or two of its coordinates that vary."""
    momenta = each.momenta.reshape(len(each.energies), -1)
    names, columns = ["|Q|"], [momenta[:, 0]]
    if momenta.shape[1] > 1:
        axes = np.linalg.svd(momenta - momenta.mean(0), full_matrices=False)[2]
        axes *= np.sign(axes[np.arange(3), abs(axes).argmax(1)])[:, None]
        names = [f"Q along {tuple((x.round(2) + 0.0).tolist())}" for x in axes]
        columns = list((momenta @ axes.T).round(9).T)
    varying = [
        x
        for x in zip([*names, energy], [*columns, each.energies], strict=True)
        if np.ptp(x[1]) > 1e-6
    ]
    (name, x), *others = varying[:1] + varying[1:][-1:]
    if not others or len(np.unique(x)) + len(np.unique(others[0][1])) > len(x):
        ax.errorbar(
            x,
            each.measured,
            each.errors,
            **{"fmt": "o", "markersize": 3, "label": "measured", **style},
        )
        ax.plot(np.sort(x), each.fitted[x.argsort()], "k", label="fit")
        ax.set(xlabel=name, ylabel="intensity")
        ax.legend()
        return ax
    (xs, rows), (ys, cells) = (np.unique(each, return_inverse=True) for each in (x, others[0][1]))
    grids = np.full((2, len(xs), len(ys)), np.nan)
    grids[:, rows, cells] = each.measured, each.fitted
    _colour(
        ax, xs, ys, grids[0], "measured; lines: the fit", np.quantile(each.measured, 0.995), style
    )
    ax.contour(xs, ys, grids[1].T, 4, colors="tab:cyan", linewidths=0.6)
    ax.set(xlabel=name, ylabel=others[0][0])
    return ax


def axes_or_new(ax: Axes | None) -> Axes:
    return pyplot.subplots(figsize=(6, 3.8), layout="constrained")[1] if ax is None else ax


def _colour(
    ax: Axes,
    x: np.ndarray,
    y: np.ndarray,
    values: np.ndarray,
    quantity: str,
    brightest: float,
    style: dict[str, Any],
) -> None:
    if isinstance(style.get("norm"), str) and style["norm"] == "log":
        # A line's tails reach down to 1e-300, and its zeros would be holes.
        top = style.pop("vmax", None) or values.max() or 1.0
        bottom = style.pop("vmin", None) or _LOG_RANGE * top
        style["norm"], values = LogNorm(bottom, top), values.clip(bottom)
    elif "norm" not in style:  # a Goldstone mode would otherwise outshine everything else
        style = {"vmin": 0, "vmax": brightest or None} | style
    mesh = ax.pcolormesh(
        x, y, values.T, **{"cmap": "magma", "shading": "nearest", "rasterized": True, **style}
    )
    ax.figure.colorbar(mesh, ax=ax, label=quantity, extend="max")


def _axes(path: PathAxis, ax: Axes | None) -> Axes:
    ax = axes_or_new(ax)
    ax.set(ylabel=path.energy, title=path.title)
    return ax


def _along(path: PathAxis, ax: Axes) -> Axes:
    if len(path.labels) >= min(2, len(path.distance)):
        ax.set_xticks(path.distance[list(path.labels)], list(path.labels.values()))
        ax.grid(axis="x", color="0.8", linewidth=0.6)
    else:
        ax.set_xlabel(path.momentum)
    ax.margins(x=0.01)
    return ax
