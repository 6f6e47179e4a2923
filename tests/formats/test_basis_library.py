import subprocess
import sys
from contextlib import suppress
from itertools import product

import numpy as np
import pytest
from ase import Atoms
from ase.data import chemical_symbols
from pyscf import gto

from pbcscf import run_scf
from pbcscf.errors import InputError
from pbcscf.formats.basis.data import DataError
from pbcscf.formats.species.choice import FORMER_BASIS, resolve_species
from pbcscf.formats.species.library_gth import gth_basis_names, gth_potential, gth_potential_names
from pbcscf.formats.species.library_molecular import molecular_names
from pbcscf.system.species import GthPotential


def species(symbol, basis, pseudo=None, lda=False):
    return resolve_species([symbol], basis, pseudo, xc="lda" if lda else "pbe")[symbol]


@pytest.mark.parametrize(
    ("name", "symbols"),
    [
        ("DZVP-MOLOPT-SR-GTH", "H Li O Mg Si Ti Ga Ba Ce Au"),
        ("TZVP-MOLOPT-SR-GTH", "Mg Fe"),
        ("TZV2P-MOLOPT-PBE0-GTH", "C"),
        ("DZVP-GTH", "Al"),
        ("gth-dzvp", "H Na Si Ga W"),
        ("gth-szv", "C"),
        ("sto-3g", "H Li Cr I"),
        ("6-31g", "F S"),
        ("6-31g*", "O Zn"),
        ("6-311+G(2df,2p)", "H C"),
        ("cc-pvdz", "N Si"),
        ("cc-pcvdz", "C"),
        ("cc-pvdz-dk", "U"),
        ("minao", "C"),
        ("def2-tzvp", "Si I"),
        ("lanl2dz", "O Au"),
        ("pob-dzvp-rev2", "Mg"),
        ("pob-tzvp-rev2", "O Br"),
    ],
)
def test_functions_and_their_order_equal_those_of_pyscf(name, symbols):
    for symbol in symbols.split():
        expected = gto.format_basis({symbol: name})[symbol]
        shells = species(symbol, name.swapcase()).shells
        assert [shell.l for shell in shells] == [record[0] for record in expected]
        for shell, record in zip(shells, expected, strict=True):
            table = np.column_stack([shell.exponents, shell.coefficients_pc])
            np.testing.assert_array_equal(table, sorted(record[1:], reverse=True))


@pytest.mark.parametrize(
    ("symbol", "basis", "pseudo", "lda", "expected"),
    [
        ("Si", "gth-dzvp", None, True, "gth-pade"),
        ("Ga", "gth-dzvp", None, False, "gth-pbe-q13"),
        ("Mg", FORMER_BASIS, None, False, "gth-pbe-q10"),
        ("Mg", "DZVP-MOLOPT-SR-GTH-q2", None, True, "gth-pade-q2"),
        ("Mg", "DZVP-MOLOPT-SR-GTH-q2", "gth-blyp", True, "gth-blyp-q2"),
        ("Na", FORMER_BASIS, None, False, "gth-pbe"),
        ("Na", FORMER_BASIS, "gth-pbe-q9", False, "gth-pbe"),
        ("Na", FORMER_BASIS, "gth-pbe-q9_new", False, "gth-pbe-q9"),
        ("Si", "DZVP-MOLOPT-PBE-GTH", None, False, "GTH-GGA-q4"),
        ("Si", "DZVP-MOLOPT-PBE0-GTH", None, False, "GTH-PBE0-q4"),
        ("Si", "DZVP-MOLOPT-PBE-GTH", None, True, "gth-pade"),
        ("Ce", FORMER_BASIS, "GTH-LDA", False, "gth-pade-q12"),
        ("H", "gth-szv", "gth-hf-rev", False, "gth-hf-rev"),
        ("O", "gth-szv", "GTH-PBE0", False, "GTH-PBE0-q6"),
    ],
)
def test_gth_potentials_equal_those_of_pyscf(symbol, basis, pseudo, lda, expected):
    electrons, radius, _, coefficients, _, *channels = gto.basis.load_pseudo(expected, symbol)
    core = species(symbol, basis, pseudo, lda).core
    assert isinstance(core, GthPotential)
    assert [list(core.electrons_l), core.local_radius, list(core.local_coefficients)] == [
        electrons,
        radius,
        coefficients,
    ]
    assert [(channel.l, channel.radius, channel.coupling.tolist()) for channel in core.channels] == [
        (l, radius, coupling) for l, (radius, count, coupling) in enumerate(channels) if count
    ]


def parameters(core):
    channels = tuple((channel.l, channel.radius, channel.coupling.tobytes()) for channel in core.channels)
    return core.electrons_l, core.local_radius, core.local_coefficients, channels


@pytest.mark.parametrize(
    ("symbol", "basis", "pseudos", "name", "first_coefficient"),
    [
        # C1 of the local part, from GTH_POTENTIALS of CP2K 2023.1.
        ("Na", FORMER_BASIS, [None, "gth-pbe", "GTH-PBE-q9", "GTH-PBE-q9_old"], "GTH-PBE-q9", 0.29510499),
        ("Na", FORMER_BASIS, ["gth-pade", "GTH-PADE-q9", "gth-lda-q9"], "GTH-PADE-q9", -7.54559253),
        ("U", "DZVP-MOLOPT-GTH", [None, "gth-pbe", "GTH-PBE-q14"], "GTH-PBE-q14", 48.86182633),
    ],
)
def test_refitted_potentials_keep_the_parameters_of_their_basis(symbol, basis, pseudos, name, first_coefficient):
    for pseudo in pseudos:
        core = species(symbol, basis, pseudo).core
        assert (core.name, core.local_coefficients[0]) == (name, first_coefficient)


@pytest.mark.parametrize(
    "symbols", [["Li", "Na", "Si", "U"], pytest.param(chemical_symbols[1:], marks=pytest.mark.slow)], ids=["few", "all"]
)
def test_the_logged_name_of_a_gth_potential_gives_that_potential(symbols):
    for symbol, name in product(symbols, gth_potential_names()):
        try:
            core = gth_potential(name, symbol, None)
        except DataError:  # An entry of POTENTIAL_UZH is cut short.
            continue
        if core:
            assert parameters(gth_potential(core.name, symbol, None)) == parameters(core), (symbol, name)


def test_a_checkpoint_made_with_another_potential_leads_to_the_energy_of_this_one(tmp_path):
    atoms, path = Atoms("NaH", [(0, 0, 0), (0, 0, 1.9)]), tmp_path / "other.h5"
    options = {"xc": "hf", "basis": "SZV-MOLOPT-SR-GTH"}
    other = run_scf(atoms, pseudo={"Na": "GTH-PBE-q9_new"}, checkpoint=path, **options).energy
    fresh = run_scf(atoms, **options).energy
    assert abs(other - fresh) > 0.1
    assert run_scf(atoms, restart=path, **options).energy == pytest.approx(fresh, abs=1e-6)


@pytest.mark.parametrize(
    ("symbol", "basis", "pseudo", "expected"),
    [
        ("Rb", "def2-svp", None, "def2-svp"),
        ("Si", "lanl2dz", None, "lanl2dz"),
        ("Ag", "aug-cc-pVDZ-PP", None, "cc-pvdz-pp"),
        ("Cu", "cc-pwCVDZ-PP", None, "cc-pvdz-pp"),
        ("H", "ccecp-cc-pvdz", None, "ccecp"),
        ("Mg", "ccecp-he-cc-pvdz", None, "ccecp-he"),
        ("C", "bfd-vdz", None, "bfd"),
        ("I", "pob-tzvp-rev2", "def2-tzvp", "def2-tzvp"),
    ],
)
def test_ecps_equal_those_of_pyscf(symbol, basis, pseudo, expected):
    core_electrons, channels = gto.basis.load_ecp(expected, symbol)
    terms = {(l, power, *row) for l, powers in channels for power, rows in enumerate(powers) for row in rows}
    core = species(symbol, basis, pseudo).core
    assert core.core_electrons == core_electrons
    assert {(term.l, term.power, term.exponent, term.coefficient) for term in core.terms} == terms


@pytest.mark.parametrize(
    ("symbol", "basis", "pseudo"),
    [("Kr", "def2-svp", None), ("Li", "sto-3g", "None"), ("O", "lanl2dz", "lanl2dz"), ("C", "SVP-MOLOPT-PBE-ae", None)],
)
def test_all_electron_atoms(symbol, basis, pseudo):
    assert species(symbol, basis, pseudo).core is None


def test_mappings():
    found = resolve_species(["O", "Si", "O", "H"], {"si": "lanl2dz", "H": "sto-3g"}, {"O": "gth-blyp"}, xc="lda")
    summary = [(symbol, one.basis_name, one.charge, one.core and one.core.name) for symbol, one in found.items()]
    assert summary == [
        ("O", "pbcscf-1", 6, "GTH-BLYP-q6"),
        ("Si", "lanl2dz", 4, "lanl2dz"),
        ("H", "sto-3g", 1, None),
    ]
    assert species("C", {"Default": "sto-3g", "H": "unused"}).size == 5


@pytest.mark.parametrize(
    ("symbol", "basis", "pseudo", "message"),
    [
        ("Si", "gth-dzpv", None, "Did you mean.*gth-dzvp"),
        ("Si", "cc-pvdzz", None, "Did you mean cc-pvdz"),
        ("Si", "gth-dzvp", "gth-pbee", "Did you mean gth-pbe"),
        ("Ti", "gth-dzvp", None, "no functions for Ti.*DZVP-MOLOPT-SR-GTH"),
        ("Si", "gth-dzvp", "gth-pbesol", "no entry for Si"),
        ("Si", "gth-dzvp", "def2-svp", "no entry for Si"),
        ("Rb", "pob-tzvp-rev2", None, "28 core electrons"),
        ("Ag", "minao", None, "no functions for the core"),
        ("H", "gth-dzvp", "none", "made for a GTH potential"),
        ("I", "def2-svp", "none", "made for a core potential"),
        ("Mg", FORMER_BASIS, "gth-pbe-q2", r"\(q10\).*leaves 2"),
        ("I", "def2-svp", "lanl2dz", "25 valence electrons.*leaves 7"),
        ("Si", "cc-pvdz", "gth-pbe", "all-electron basis"),
        ("Si", "6-31g", "lanl2dz", "all-electron basis"),
        ("Zn", "bfd-vtz", None, "damaged in PySCF's library"),
        ("Zn", "lanl2dz", "bfd", "damaged in PySCF's library"),
        ("C", "cc-pv5z", None, "limit is g"),
        ("C", "cc-pvdz@2s1p", None, "neither a known name nor a file"),
        ("C", "C S\n1/0 1.0\n", None, "neither a known name nor a file"),
        ("C", "missing.nw", None, "does not exist"),
        ("C", {"Carbon": "sto-3g"}, None, "not an element"),
        ("C", {"C": "sto-3g", "c": "6-31g"}, None, "twice"),
        ("C", {"C": [[0, [1.0, 1.0]]]}, None, "a name or a file"),
        ("X", "sto-3g", None, "not an element"),
    ],
)
def test_refusals(symbol, basis, pseudo, message):
    with pytest.raises(InputError, match=message):
        species(symbol, basis, pseudo)


def test_a_library_set_with_a_spare_column_of_zeros():
    assert species("O", "aug-TZVP-GTH").size == 3 + 9 + 5 + 1 + 3


@pytest.mark.slow
@pytest.mark.parametrize("symbol", chemical_symbols[1:])
def test_every_library_set_gives_functions_or_an_input_error(monkeypatch, symbol):
    monkeypatch.setattr("pbcscf.formats.species.choice.coverage_hint", str)
    for name in [*molecular_names(), *(name for name in gth_basis_names() if "-q" not in name)]:
        with suppress(InputError):
            assert species(symbol, name).size > 0


def test_a_file_named_like_a_library_key_is_not_read_in_its_place(tmp_path, monkeypatch):
    (tmp_path / "sto3g").write_text("H S\n1/0 1.0\n")
    monkeypatch.chdir(tmp_path)
    assert len(species("H", "sto-3g").shells[0].exponents) == 3


def test_gth_sets_load_without_the_slow_periodic_package():
    script = """
import sys
from pbcscf.formats.species.choice import FORMER_BASIS, resolve_species
for name in (FORMER_BASIS, "gth-dzvp"):
    resolve_species(["Si"], name, None, xc="lda")
sys.exit("pyscf.pbc" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
