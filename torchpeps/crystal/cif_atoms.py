"""The atoms of a crystal file: its text, its symmetry operations and its magnetic ions."""

import math
import re
from collections.abc import Sequence
from fractions import Fraction
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from torchpeps.runtime.diagnostics import warn

SAME_PLACE = 0.1  # Å, within which two images of an atom are one
_TOO_CLOSE = 0.75  # of the sum of two covalent radii: no crystal has a shorter bond
_MAGNETIC = "_space_group_symop_magn_operation_xyz", "_space_group_symop_magn_centering_xyz"
# A text field, a quoted value or a comment; a value in typographic quotes; a tag.
_TOKEN = re.compile(
    r"""(?m)(^;(?s:.*?)^;|(?<!\S)(?:'.*?'(?!\S)|".*?"(?!\S)|#.*))"""
    r"""|(?<!\S)[‘“„](.*?)[’”“](?!\S)|(?<!\S)(_\S+)"""
)
_SUMMAND = re.compile(r"([+-]?)([\d.]+(?:/\d+)?)?\*?([xyz])?(?:/(\d+))?")


class Atoms(NamedTuple):
    axes: np.ndarray
    fractions: np.ndarray
    kinds: list[str]  # atoms of one kind may be equivalent
    labels: list[str]
    chosen: np.ndarray  # which are the magnetic ions


def read_atoms(text: str, ions: Sequence[str]) -> Atoms:
    import gemmi

    blocks = [
        x for x in gemmi.cif.read_string(_plain(text)) if len(x.find_values("_atom_site_fract_x"))
    ]
    if len(blocks) != 1:
        raise ValueError(f"it must hold the atoms of one crystal, and holds {len(blocks)} crystals")
    block, structure = blocks[0], gemmi.make_small_structure_from_block(blocks[0])
    if not structure.cell.is_crystal() or not math.isfinite(structure.cell.volume):
        raise ValueError("it lacks the lengths or angles of the cell")
    axes, sites = (
        np.array(structure.cell.orth.mat.tolist()).T,
        [x for x in structure.sites if x.occ > 0],
    )
    if lost := [x.label for x in sites if not np.isfinite(x.fract.tolist()).all()]:
        raise ValueError(f"the atom {lost[0]} has no position")
    wanted, settings = _magnetic(sites, ions, axes), _settings(block, structure)
    each = {name: _expanded(sites, wanted, axes, x) for name, x in settings.items()}
    parent = _value(block, "_parent_space_group_child_transform_Pp_abc").replace(" ", "")
    if parent and parent.split(";")[0] != "a,b,c":
        warn(
            f"the file's cell is a magnetic one, whose axes are {parent.split(';')[0]} of its "
            "parent "
            "cell. Reciprocal lattice units are those of the file's own cell, and not the parent's",
            UserWarning,
        )
    return each.popitem()[1] if len(each) == 1 else _true_origin(each, block, sites)


def shortest(fractions: np.ndarray) -> np.ndarray:
    return fractions - np.rint(fractions)


def _plain(text: str) -> str:
    """In the ASCII and with the tags that every reader knows. Only names lose letters."""

    def token(match: re.Match[str]) -> str:
        kept, typeset, tag = match.groups()
        return kept or (tag.replace(".", "_") if tag else f"'{typeset.replace(chr(39), '')}'")

    text = re.sub(r"\r\n?", "\n", text).replace("\N{MINUS SIGN}", "-").replace("\xa0", " ")
    return re.sub(r"[^\x00-\x7f]", "x", _TOKEN.sub(token, text))


def _value(block: Any, *tags: str) -> str:
    import gemmi

    values = (gemmi.cif.as_string(x) for tag in tags for x in block.find_values(tag))
    return next(filter(None, values), "").strip()


def _operation(text: str) -> np.ndarray:
    """The 4×4 matrix of a text such as "2x-y,x,z+1/5". A fourth entry reverses time."""
    matrix, parts = np.diag([0.0, 0, 0, 1]), "".join(text.lower().split()).strip("'\"").split(",")
    for row, part in zip(matrix[:3], parts, strict=False):
        for summand in re.findall(r"[+-]?[^+-]+", part):
            if not (match := _SUMMAND.fullmatch(summand)):
                raise ValueError(f"the symmetry operation {text!r} cannot be read")
            size = Fraction(match[1] + (match[2] or "1")) / int(match[4] or 1)
            row["xyz".index(match[3]) if match[3] else 3] += float(size)
    if abs(abs(np.linalg.det(matrix)) - 1) > 1e-6:
        raise ValueError(f"{text!r} is no symmetry operation")
    return matrix


def _settings(block: Any, structure: Any) -> dict[str, list[np.ndarray]]:
    """The operations, for each origin that the file leaves open.

    Listed ones count before the group's name, which may not fit the axes.
    """
    import gemmi

    if structure.symops:
        return {"": list(map(_operation, structure.symops))}
    turns, shifts = ([_operation(x) for x in block.find_values(tag)] for tag in _MAGNETIC)
    if turns:
        return {"": [x @ y for x, y in product(shifts or [np.eye(4)], turns)]}
    group, number = (
        structure.spacegroup,
        _value(block, "_space_group_IT_number", "_symmetry_Int_Tables_number"),
    )
    if group is None and number.isdigit() and 1 <= int(number) <= 230:
        name = gemmi.find_spacegroup_by_number(int(number)).hm
        group = gemmi.find_spacegroup_by_name(name, structure.cell.alpha, structure.cell.gamma)
    if group is None:
        raise ValueError("it lists no symmetry operations, and names no space group that is known")
    groups = [group]
    if group.ext in "12" and not structure.spacegroup_hall:
        named = re.search(r"(?::\s*([12])|\s([SZ]))$", structure.spacegroup_hm.strip())
        code = _value(block, "_space_group_IT_coordinate_system_code")[:1]
        code = (named[1] or str(1 + (named[2] == "Z"))) if named else code
        choices = [code] if code in ("1", "2") else ["1", "2"]
        groups = [gemmi.find_spacegroup_by_name(f"{group.hm}:{x}") for x in choices]
    return {x.xhm(): [_operation(y.triplet()) for y in x.operations()] for x in groups}


def _magnetic(sites: list[Any], ions: Sequence[str], axes: np.ndarray) -> list[bool]:
    """Which sites the names mean. A site that these ions fill to less than half is not theirs."""
    names = {str(x).strip().lower() for x in ions}

    def is_named(site: Any, name: str) -> bool:
        element = site.element.name.lower()
        if name in (element, site.label.lower(), site.type_symbol.lower()):
            return True
        charge = re.fullmatch(rf"{element}(\d*)([+-])", name)
        own = re.fullmatch(r"[A-Za-z]+(\d*)[+-](\d*)", site.type_symbol)
        return bool(charge and (not own or (own[1] or own[2] or "1") == (charge[1] or "1")))

    wanted = [any(is_named(x, name) for name in names) for x in sites]
    if not any(wanted):
        have = ", ".join(f"{x.label} ({x.type_symbol or x.element.name})" for x in sites)
        raise ValueError(f"it has no ion {' or '.join(map(repr, ions))}; its atoms are {have}")
    places = np.array([x.fract.tolist() for x in sites])
    shared = np.linalg.norm(shortest(places[:, None] - places) @ axes, axis=2) < SAME_PLACE
    filled = shared @ (np.array([x.occ for x in sites]) * wanted) * wanted
    rare = (filled < min(0.5, filled.max() / 2)) & [x.label.lower() not in names for x in sites]
    kept = (wanted & ~rare).tolist()
    for chosen, fate in (wanted & rare, "is left out"), (kept & (filled < 0.99), "counts as full"):
        if labels := [x.label for x, each in zip(sites, chosen, strict=True) if each]:
            warn(f"{', '.join(labels)} is only partly occupied, and {fate}", UserWarning)
    return kept


def _orbit(site: Any, axes: np.ndarray, operations: list[np.ndarray]) -> np.ndarray:
    """A site's distinct images. Those that rounding has parted are put at their mean."""
    images = (np.array(operations) @ [*site.fract.tolist(), 1])[:, :3]
    offsets = shortest(images - images[:, None])
    same = np.linalg.norm(offsets @ axes, axis=2) < SAME_PLACE
    means = images + (offsets * same[..., None]).sum(1) / same.sum(1, keepdims=True)
    return means[np.unique(same.argmax(1))]


def _expanded(
    sites: list[Any], wanted: list[bool], axes: np.ndarray, operations: list[np.ndarray]
) -> Atoms:
    places, kinds, labels, chosen = list[np.ndarray](), list[str](), list[str](), list[bool]()
    # Of the elements that share a site, the magnetic one or else the commonest names it.
    for n in sorted(
        range(len(sites)), key=lambda n: (not wanted[n], not wanted[n] and -sites[n].occ)
    ):
        for image in _orbit(sites[n], axes, operations):
            offsets = shortest(np.reshape(places, (-1, 3)) - image) @ axes
            if not (np.linalg.norm(offsets, axis=1) < SAME_PLACE).any():
                places.append(image)
                kinds.append(sites[n].element.name + "*" * wanted[n])
                labels.append(sites[n].label)
                chosen.append(wanted[n])
    return Atoms(axes, np.array(places), kinds, labels, np.array(chosen))


def _true_origin(each: dict[str, Atoms], block: Any, sites: list[Any]) -> Atoms:
    """The one that fits the file's multiplicities, its formula and the atoms' sizes."""
    import gemmi

    tags = "_atom_site_symmetry_multiplicity", "_atom_site_site_symmetry_multiplicity"
    listed = {x[0]: x[1] for tag in tags for x in block.find(["_atom_site_label", tag])}
    formula = re.findall(r"([A-Z][a-z]?)([\d.]*)", _value(block, "_chemical_formula_sum"))
    full = {x.label for x in sites if x.occ > 0.99}

    def multiplicities(atoms: Atoms) -> bool:
        return all(
            atoms.labels.count(x) == int(n) for x, n in listed.items() if x in full and n.isdigit()
        )

    def composition(atoms: Atoms) -> bool:
        elements = [x.rstrip("*") for x in atoms.kinds]
        ratios = [
            elements.count(x) / float(n or 1) for x, n in formula if x in elements and x != "H"
        ]
        return not ratios or np.ptp(ratios) < 0.1 * max(ratios)

    def distances(atoms: Atoms) -> bool:
        own = np.isin(atoms.labels, list(full))
        radii = np.array([gemmi.Element(x.rstrip("*")).covalent_r for x in atoms.kinds])[own]
        offsets = shortest(atoms.fractions[own, None] - atoms.fractions[own]) @ atoms.axes
        lengths = np.linalg.norm(offsets, axis=2) + np.diag(np.full(len(radii), np.inf))
        return bool((lengths > _TOO_CLOSE * (radii[:, None] + radii)).all())

    for fits in multiplicities, composition, distances:
        if len(fitting := [x for x in each.values() if fits(x)]) == 1:
            return fitting[0]
    raise ValueError(
        "its space group has the origin choices 1 and 2, and nothing in the file tells which is "
        f"meant. Write the group's name as {' or as '.join(map(repr, each))}"
    )
