"""Pictures of a model and of its order."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import numpy as np
from matplotlib import pyplot
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from torchpeps import defaults
from torchpeps.crystal.couplings import Placed
from torchpeps.crystal.lattice import Lattice, Site, shifted
from torchpeps.crystal.layout import Layout
from torchpeps.runtime.text import literal

_SLANT = np.array([0.55, 0.4])  # where a unit of height is drawn


def on_paper(positions: np.ndarray) -> np.ndarray:
    return positions[..., :2] + positions[..., 2:] * _SLANT


def draw_model(layout: Layout, couplings: list[list[Placed]], title: str, ax: Axes | None) -> Axes:
    """Each line of the Hamiltonian has its colour, and a grey patch joins the atoms of a tensor."""
    lattice, ax = layout.lattice, _axes(title, ax)
    shown = set(lattice.patch())
    for position in {layout.place(site)[0] for site in shown}:
        corners = _points(lattice, [site for site in layout.sites(position) if site in shown])
        ax.fill(*corners.T, color="0.85", linewidth=17, joinstyle="round", zorder=0)
        ax.plot(*corners.T, "o", color="0.85", markersize=16, zorder=0)
    for n, copies in enumerate(couplings):
        lines = [_outline(_points(lattice, sites)) for sites in _repeated(copies, shown)]
        style: dict[str, Any] = {"color": f"C{n}", "label": literal(_short(copies[0].name))}
        if len(copies[0].sites) > 1:
            dashes = ["-", "--", ":", "-."][n % 4]
            ax.add_collection(
                LineCollection(lines, linestyle=dashes, linewidth=2.2 if n == 0 else 1.2, **style)
            )
        else:
            ax.plot(*np.array(lines)[:, 0].T, "o", markersize=10 + n, fillstyle="none", **style)
    ax.plot(*_points(lattice, sorted(shown)).T, "ko", markersize=5)
    for atom in range(len(lattice)):
        ax.annotate(
            str(atom),
            tuple(_points(lattice, [(atom, (0, 0))])[0]),
            (-12, -12),
            textcoords="offset points",
        )
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, 0), frameon=False, fontsize="small")
    return ax


def draw_order(
    positions: np.ndarray,
    moments: np.ndarray,
    bonds: list[np.ndarray],
    energies: np.ndarray,
    title: str,
    ax: Axes | None,
) -> Axes:
    """Arrows show the two largest components of the moments, and colours the bonds' energies."""
    ax, points = _axes(title, ax), on_paper(positions)
    if bonds:
        limit, order = np.abs(energies).max() or 1, np.abs(energies).argsort()  # strong on top
        lines = LineCollection(
            [_outline(on_paper(bonds[n])) for n in order],
            array=energies[order],
            cmap="RdBu_r",
            clim=(-limit, limit),
            linewidth=2,
        )
        ax.figure.colorbar(ax.add_collection(lines), ax=ax, label="energy of a bond", shrink=0.7)
    axes = np.sort(np.argsort(np.abs(moments).sum(0) + [2e-6, 0, 1e-6])[1:])
    largest = np.linalg.norm(moments, axis=1).max()
    spacing = np.sort(np.linalg.norm(points - points[0], axis=1))[1]
    ax.plot(*points.T, "o", color="0.4", markersize=4)
    if largest > 1e-6:
        arrows = moments[:, axes] * 0.7 * spacing / largest
        ax.quiver(
            *points.T,
            *arrows.T,
            angles="xy",
            scale_units="xy",
            scale=1,
            pivot="mid",
            color="C1",
            zorder=3,
        )
    right, up = ("xyz"[axis] for axis in axes)
    caption = f"arrows: S{right} right, S{up} up; the longest moment is {largest:.3f}"
    ax.text(0.5, 0, caption, transform=ax.transAxes, ha="center", va="top", fontsize="small")
    return ax


def _axes(title: str, ax: Axes | None) -> Axes:
    if ax is None:
        ax = pyplot.subplots(figsize=(5.5, 4.2), layout="constrained")[1]
    ax.set(aspect="equal", title=literal(title))
    ax.set_axis_off()
    ax.margins(0.14)
    return ax


def _repeated(copies: list[Placed], shown: set[Site]) -> Iterator[list[Site]]:
    for copy, cell in product(copies, product(range(defaults.DRAWN_CELLS), repeat=2)):
        if set(sites := [shifted(site, cell) for site in copy.sites]) <= shown:
            yield sites


def _points(lattice: Lattice, sites: list[Site]) -> np.ndarray:
    """In their order round their centre."""
    return _round(on_paper(np.array([lattice.cartesian(site) for site in sites])))


def _round(points: np.ndarray) -> np.ndarray:
    x, y = (points - points.mean(0)).T
    return points[np.arctan2(y, x).argsort()]


def _outline(points: np.ndarray) -> np.ndarray:
    """A bond, or a closed polygon just inside more sites."""
    if len(points) <= 2:
        return points
    points = _round(0.8 * points + 0.2 * points.mean(0))
    return np.concatenate([points, points[:1]])


def _short(name: str) -> str:
    return name if len(name) <= 60 else f"{name[:57]}..."
