"""The moments of a magnetic CIF, and its operators, which may also reverse time."""

import re

import numpy as np
from ase import Atoms

from pbcscf._types import Array
from pbcscf.formats.cif.operators import MAX_OPERATORS, Operators, operator_text, parse_operator
from pbcscf.formats.cif.sites import Sites, cif_number
from pbcscf.formats.cif.syntax import NULLS, CifBlock
from pbcscf.formats.properties import collinear

_SAME_PLACE = 0.05
"""In Å. An image this near an atom is that atom: above the rounding of a file, and far below a bond."""


def _listed(block: CifBlock, pattern: str) -> list[tuple[Array, float]]:
    texts = next((block[tag] for tag in block if re.fullmatch(pattern, tag)), ["x,y,z,+1"])
    parts = [[*text.split(","), "+1"] for text in texts]
    if any(len(part) < 4 or part[3].strip() not in ("1", "+1", "-1") for part in parts):
        raise ValueError("a magnetic operator is not of the form -x,y,z+1/2,-1")
    return [(parse_operator(",".join(part[:3])), float(part[3])) for part in parts]


def magnetic_operators(block: CifBlock) -> tuple[Operators, Array] | None:
    """With the sign of time for each. None if the file lists none."""
    if not any(re.fullmatch("_space_group_symop_magn.*xyz", tag) for tag in block):
        if any(tag.startswith("_space_group_magn") for tag in block):
            raise ValueError("it names a magnetic group, but lists no operators; list them, or write the cell in P1")
        return None
    operations = _listed(block, "_space_group_symop_magn_(operation_)?xyz")
    centrings = _listed(block, "_space_group_symop_magn_centering_xyz")
    if len(operations) * len(centrings) > MAX_OPERATORS:
        raise ValueError(f"it lists more than the limit of {MAX_OPERATORS} symmetry operators")
    products = [(c[:, :3] @ o + c * [0, 0, 0, 1], s * t) for c, s in centrings for o, t in operations]
    return np.array([operator for operator, _ in products]), np.array([sign for _, sign in products])


def with_its_spatial_group(block: CifBlock) -> CifBlock:
    """The groups that a magnetic CIF names are those of its parent, so only its operators count."""
    if (found := magnetic_operators(block)) is None:
        return block
    kept = {
        tag: words for tag, words in block.items() if not re.match("_(space_group|symmetry|chemical|cell_form)", tag)
    }
    return kept | {"_space_group_symop_operation_xyz": list(dict.fromkeys(map(operator_text, found[0])))}


def _site_moments(block: CifBlock, sites: Sites, cell: Array) -> Array:
    """[site, 3], in fractions of the cell vectors."""
    labels, moments = block["_atom_site_moment_label"], np.zeros((len(sites.labels), 3))
    is_cartesian = "_atom_site_moment_crystalaxis_x" not in block
    tags = [f"_atom_site_moment_{'cartn' if is_cartesian else 'crystalaxis'}_{axis}" for axis in "xyz"]
    if any(len(block.get(tag, [])) != len(labels) for tag in tags):
        raise ValueError("its moments need all of _atom_site_moment.crystalaxis_x, _y and _z")
    for row, label in enumerate(labels):
        if label[:20] not in sites.labels:
            raise ValueError(f"it gives a moment to {label[:20]!r}, which is no site")
        words = [(block[tag][row], tag) for tag in tags]
        moments[sites.labels.index(label[:20])] = [0 if word in NULLS else cif_number(word, tag) for word, tag in words]
    return np.asarray(moments @ np.linalg.inv(cell) if is_cartesian else moments / np.linalg.norm(cell, axis=1))


def read_moments(block: CifBlock, sites: Sites, atoms: Atoms) -> Array:
    """Of each atom, along the common axis. A moment is an axial vector. Raises ValueError."""
    if "_atom_site_moment_label" not in block:
        return np.zeros(len(atoms))
    cell, kinds = atoms.cell.array, atoms.arrays["spacegroup_kinds"]
    moments = (of_sites := _site_moments(block, sites, cell))[kinds]
    if found := magnetic_operators(block):
        (operators, signs), places = found, atoms.get_scaled_positions()
        for atom in np.flatnonzero(moments.any(axis=1)):
            gaps = operators @ [*sites.coordinates[kinds[atom]], 1] - places[atom]
            leading = np.linalg.norm((gaps - gaps.round()) @ cell, axis=1) < _SAME_PLACE
            rotations = operators[leading, :, :3]
            images = (signs[leading] * np.linalg.det(rotations))[:, None] * (rotations @ of_sites[kinds[atom]])
            if not len(images) or np.abs((images - images[0]) @ cell).max() > 0.05:
                raise ValueError(f"the moment of {sites.labels[kinds[atom]]} does not fit its magnetic operators")
            moments[atom] = images.mean(axis=0)
    elif len(kinds) > len(sites.labels):
        raise ValueError("it has moments and a space group, but no magnetic operators; list those, or write it in P1")
    return collinear(moments @ cell)
