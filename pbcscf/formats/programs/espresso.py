"""The input of Quantum ESPRESSO's pw.x. ASE reads only ibrav = 0, and loses masses and opposed moments."""

import re

import numpy as np
from ase import Atoms
from ase.data import atomic_numbers, ground_state_magnetic_moments
from ase.units import Bohr

from pbcscf._types import Array
from pbcscf.formats.cif.cell import cell_of
from pbcscf.formats.programs.arithmetic import real, reals, whole
from pbcscf.formats.programs.bravais import conventional_parameters, primitive_vectors
from pbcscf.formats.programs.common import element_of, expanded, labelled, length_unit, numbered_group, rows_of
from pbcscf.formats.properties import ISOTOPES, collinear, set_masses, set_moments
from pbcscf.system.constraints import set_fixed
from pbcscf.system.structure_checks import MAX_ATOMS

_SYSTEM = re.compile(r"^[ \t]*&system\b", re.IGNORECASE | re.MULTILINE)
_ASSIGNMENT = re.compile(r"\b([a-z]\w{0,40}) ?(?:\( ?(\d{1,4}) ?\))? ?=")
_CARD = re.compile(r"(atomic_species|atomic_positions|cell_parameters)(?![a-z_])(.*)")
_NOBLE_GASES = (0, 2, 10, 18, 36, 54, 86)
Card = tuple[str, list[list[str]]]
"""Its option, and all rows below it."""


def is_espresso(text: str) -> bool:
    return _SYSTEM.search(text) is not None and "atomic_positions" in text.lower()


def _namelist(text: str) -> dict[str, str]:
    """The values of &system, by names such as celldm(1)."""
    plain = re.sub("[!#].*", "", re.sub(r"'[^'\n]*'|\"[^\"\n]*\"", "text", [*_SYSTEM.split(text), ""][1].lower()))
    parts = _ASSIGNMENT.split(" ".join(re.split("/|&end", plain)[0].split()))
    values: dict[str, str] = {}
    for name, index, listed in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        words: list[str] = []
        for word in listed.replace(",", " ").split()[:100]:
            count, _, value = word.rpartition("*")
            words += [value] * whole(count or "1", name, 1, 100)
        values |= {f"{name}({place})": word for place, word in enumerate(words, int(index or 1))}
        values |= {name: words[0]} if words else {}
    return values


def _cards(text: str) -> dict[str, Card]:
    rows = rows_of(text)
    heads = {card[1]: (card[2], row) for row, words in enumerate(rows) if (card := _CARD.match(" ".join(words)))}
    return {name: (option.strip(" (){}="), rows[row + 1 :]) for name, (option, row) in heads.items()}


def _rows(cards: dict[str, Card], name: str, count: int) -> list[list[str]]:
    if len(rows := cards.get(name, ("", []))[1][:count]) < count:
        raise ValueError(f"{name.upper()} is missing, or has fewer than {count} lines")
    return rows


def _is_true(system: dict[str, str], name: str, default: str = "f") -> bool:
    return system.get(name, default).lstrip(".").startswith("t")


def _celldm(system: dict[str, str], ibrav: int) -> list[float]:
    """With the first in Å."""
    if "a" not in system:
        first, *others = (real(system.get(f"celldm({i})", "0"), "celldm") for i in range(1, 7))
        return [first * Bohr, *others]
    a, b, c, ab, ac, bc = (real(system.get(name, "0"), name) for name in ("a", "b", "c", "cosab", "cosac", "cosbc"))
    return [a, b / (a or 1), c / (a or 1), *([bc, ac, ab] if ibrav == 14 else [ab, ac, 0])]


def _cell(system: dict[str, str], cards: dict[str, Card]) -> tuple[Array, float]:
    """And alat."""
    ibrav = whole(system.get("ibrav", "0"), "ibrav", -99, 99)
    alat = (celldm := _celldm(system, ibrav))[0]
    if ibrav:
        return primitive_vectors(ibrav, cell_of(_parameters(ibrav, celldm))), alat
    vectors = np.array([reals(row, 3, "CELL_PARAMETERS") for row in _rows(cards, "cell_parameters", 3)])
    name, _, printed = cards["cell_parameters"][0].partition("=")
    alat = real(printed.strip(), "CELL_PARAMETERS") * Bohr if printed else alat
    is_in_alat = name.strip() in ("alat", "", "cubic", "hexagonal")
    vectors *= (alat or Bohr) if is_in_alat else length_unit(name, "CELL_PARAMETERS")
    return vectors, alat or float(np.linalg.norm(vectors[0]))


def _parameters(ibrav: int, celldm: list[float]) -> list[float]:
    parameters = conventional_parameters(ibrav, celldm)
    return [celldm[0] * length for length in parameters[:3]] + parameters[3:]


def _from_the_group(system: dict[str, str], rows: list[list[str]]) -> Atoms:
    """The conventional cell."""
    if any(len(row) < 4 or re.fullmatch(r"\d+[a-z]", row[1]) for row in rows):
        raise ValueError("Wyckoff letters are not supported; give the three coordinates of each site")
    number = whole(system.get("space_group", "0"), "space_group", 1, 230)
    ibrav = next(i for last, i in ((2, 14), (15, 12), (74, 8), (142, 6), (194, 4), (230, 1)) if number <= last)
    if number in (146, 148, 155, 160, 161, 166, 167) and _is_true(system, "rhombohedral", "t"):
        ibrav = 5
    ibrav = -12 if ibrav == 12 and _is_true(system, "uniqueb") else ibrav
    if ibrav == 12 and number not in (3, 4, 6, 10, 11):
        raise ValueError("this monoclinic space_group is supported only with uniqueb; list all atoms instead")
    sites = [[word if "/" not in word else repr(real(word, "ATOMIC_POSITIONS")) for word in row[1:4]] for row in rows]
    group = numbered_group(number, "c" if ibrav == 12 else system.get("origin_choice", "1"))
    return expanded(_parameters(ibrav, _celldm(system, ibrav)), [element_of(row[0]) for row in rows], sites, group)


def _moments(system: dict[str, str], elements: list[str]) -> Array:
    """Of each species. A starting_magnetization is a share of the valence electrons, unless one is above 1."""

    def of_each(name: str) -> Array:
        return np.array([real(system.get(f"{name}({i + 1})", "0"), name) for i in range(len(elements))])

    values, is_vector = of_each("starting_magnetization"), _is_true(system, "noncolin")
    if np.abs(values).max() <= 1:
        numbers = [atomic_numbers.get(name, 1) for name in elements]
        valences = np.array([z - max(gas for gas in _NOBLE_GASES if gas < z) for z in numbers])
        most = np.maximum(np.take(ground_state_magnetic_moments, numbers, mode="clip"), 1)
        values = np.clip(values * valences, -most, most)
    if is_vector or system.get("nspin") == "4":
        theta, phi = np.radians(of_each("angle1")), np.radians(of_each("angle2"))
        return collinear((values * [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]).T)
    return values * (system.get("nspin") == "2")


def parse_espresso(text: str) -> Atoms:
    system, cards = _namelist(text), _cards(text)
    species = _rows(cards, "atomic_species", whole(system.get("ntyp", "0"), "ntyp", 1, 100))
    rows = _rows(cards, "atomic_positions", whole(system.get("nat", "0"), "nat", 1, MAX_ATOMS))
    names, unit = [row[0] for row in species], cards["atomic_positions"][0]
    if unknown := [row[0] for row in rows if row[0] not in names]:
        raise ValueError(f"{unknown[0][:20]!r} in ATOMIC_POSITIONS is not among the ATOMIC_SPECIES; check nat too")
    if unit == "crystal_sg":
        atoms = _from_the_group(system, rows)
        rows = [rows[site] for site in atoms.arrays["spacegroup_kinds"]]
    else:
        cell, alat = _cell(system, cards)
        scale = alat if unit in ("", "alat") else 1 if unit == "crystal" else length_unit(unit, "ATOMIC_POSITIONS")
        places = scale * np.array([reals(row[1:], 3, "ATOMIC_POSITIONS") for row in rows])
        atoms = labelled([row[0] for row in rows], places @ cell if unit == "crystal" else places, cell)
    kinds, elements = [names.index(row[0]) for row in rows], [element_of(name) for name in names]
    masses = [
        ISOTOPES.get(name) or reals(row[1:], 1, "ATOMIC_SPECIES")[0]
        for name, row in zip(elements, species, strict=True)
    ]
    set_masses(atoms, [masses[kind] for kind in kinds])
    set_moments(atoms, _moments(system, elements)[kinds])
    set_fixed(atoms, [np.equal(reals(row[4:] or ["1"] * 3, 3, "the flags of an atom"), 0) for row in rows])
    if charge := real(system.get("tot_charge", "0"), "tot_charge"):
        atoms.info["charge"] = charge
    return atoms
